"""Jobs: TOML files whose steps are turned into command lines, so that one parser reads both."""

import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, get_args

from tfield_jax.core.errors import InputError, suggest

VERSION = 1
_OF_THE_WHOLE_JOB = {"json", "quiet"}


def read_job(config: Path, commands: Mapping[str, Any]) -> list[list[str]]:
    """The command line of each step. `commands` maps names to typer's parsed commands."""
    from tfield_jax.io.settings import read_toml

    job = read_toml(config)
    for key in job.keys() - {"version", "step"}:
        raise InputError(f"{config} has the key {key!r} outside a [[step]]. Move it into one.")
    if "version" not in job:
        raise InputError(f"{config} does not give its format. Start it with: version = {VERSION}")
    if job["version"] != VERSION:
        raise InputError(
            f"{config} has version = {job['version']!r}, and this tfield reads version {VERSION}. "
            "Upgrade tfield-jax if the job is newer."
        )
    steps = job.get("step")
    if not (steps and isinstance(steps, list) and all(isinstance(step, dict) for step in steps)):
        raise InputError(f'{config} has no steps. Begin each with [[step]] and command = "...".')
    lines = []
    for position, step in enumerate(steps, start=1):
        try:
            lines.append(_command_line(step, commands, config.parent))
        except InputError as reason:
            raise InputError(f"{config}, step {position}: {reason}") from None
    return lines


def _command_line(step: dict[str, Any], commands: Mapping[str, Any], folder: Path) -> list[str]:
    name = str(step.get("command", ""))
    if name not in commands:
        fault = f"there is no command {name!r}" if name else 'it needs command = "..."'
        raise InputError(f"{fault}. {suggest(name, commands)}")
    command = commands[name]
    parameters = {_key(parameter): parameter for parameter in command.params}
    known = [key for key in parameters if key not in _OF_THE_WHOLE_JOB]
    given = {key.replace("_", "-"): value for key, value in step.items() if key != "command"}
    for key in given.keys() - known:
        raise InputError(f"{name} has no key {key!r}. {suggest(key, known)}")
    words = [name]
    for key, parameter in parameters.items():
        if key in given:
            is_path = _holds_paths(command.callback, parameter.name)
            words += _words(key, given[key], parameter, folder if is_path else None)
        elif parameter.required:
            raise InputError(f"{name} needs the key {key!r}.")
    return words


def _key(parameter: Any) -> str:
    """The long flag without its dashes, or the name of an argument."""
    return max(parameter.opts, key=len).removeprefix("--").lower().replace("_", "-")


def _words(key: str, value: Any, parameter: Any, folder: Path | None) -> list[str]:
    if getattr(parameter, "is_flag", False):
        if not isinstance(value, bool):
            raise InputError(f"{key} takes true or false, not {value!r}.")
        return list(parameter.opts if value else parameter.secondary_opts)[:1]
    items = value if isinstance(value, list) else [value]
    if any(isinstance(item, bool | list | dict) for item in items):
        raise InputError(f"{key} takes text, a number or a list of them, not {value!r}.")
    texts = [str(folder / Path(str(item)).expanduser() if folder else item) for item in items]
    if not parameter.multiple:
        texts = [("x" if key == "grid" else ",").join(texts)]
    if parameter.param_type_name == "argument":
        return texts
    return [word for text in texts for word in (f"--{key}", text)]


def _holds_paths(function: Callable[..., Any], name: str) -> bool:
    def mentions_path(annotation: Any) -> bool:
        return annotation is Path or any(map(mentions_path, get_args(annotation)))

    return mentions_path(inspect.signature(function).parameters[name].annotation)
