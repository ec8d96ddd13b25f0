"""The program: parse a command line, perform it, print the result or one message."""

import functools
import os
import sys
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer

import tfield_jax as tj
from tfield_jax.cli import preview, process, validation, verbs
from tfield_jax.cli.adapter import commands_of
from tfield_jax.cli.invocation import Invocation, Json, Quiet, deferred
from tfield_jax.cli.jobs import read_job
from tfield_jax.cli.options import flag
from tfield_jax.cli.output import print_json
from tfield_jax.cli.polygons import polygons
from tfield_jax.cli.run_log import say, terminal
from tfield_jax.cli.simulate import simulate
from tfield_jax.cli.suggest import suggest
from tfield_jax.cli.variogram import variogram
from tfield_jax.core.errors import InputError
from tfield_jax.core.registry import MODELS
from tfield_jax.report.painter import painter

BAD_INPUT, INTERRUPTED = 2, 130

# The commands, grouped and ordered as `tfield --help` lists them.
_PANELS: dict[str, list[Any]] = {
    "Start here": [verbs.demo, verbs.map_],
    "Step by step": [
        variogram,
        verbs.fit,
        verbs.validate,
        verbs.predict,
        polygons,
        simulate,
        verbs.report,
    ],
    "What to measure next": [suggest],
    "Risks and extremes": [verb for model in MODELS for verb in commands_of(model).verbs],
    "Jobs": [verbs.example],
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run `tfield` and return its exit status. With no `arguments`, the process is ours."""
    if arguments is None:
        process.prepare()
    words = [str(word) for word in (sys.argv[1:] if arguments is None else arguments)] or ["--help"]
    try:
        parsed = _parse(words)
        if not isinstance(parsed, Invocation):
            return parsed or 0  # help, the version, or a job: done already
        painted = arguments is None and parsed.command is verbs.map_
        with painter(preview.MAPS, validation.FIGURE) if painted else nullcontext():
            summary = parsed.perform(words)
        if parsed.json:
            print_json(summary.values)
        sys.stdout.flush()
    except BrokenPipeError:  # as under `| head`; Python would complain again on exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (InputError, OSError, MemoryError) as error:
        say(terminal(sys.stderr), "Error", _message(error))
        return BAD_INPUT
    except KeyboardInterrupt:
        return INTERRUPTED
    return 0


def _message(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "There is not enough memory. Try fewer rows, draws or grid cells."
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    return str(error)


def _parse(words: list[str]) -> Any:
    try:
        return _program().main(words, prog_name="tfield", standalone_mode=False)
    except typer.TyperException as error:
        context = getattr(error, "ctx", None)
        usage = context.command_path if context else "tfield"
        raise InputError(f"{error.format_message()} (See `{usage} --help`.)") from None


def run(
    config: Annotated[Path, typer.Argument(metavar="CONFIG", help="The job, a TOML file.")],
    *,
    json: Json = False,
    quiet: Quiet = False,
) -> None:
    """Run the steps of a TOML job in order.

    Each step names a command and gives its flags as keys. Paths are relative to the job's file.
    """
    commands = {name: each for name, each in _program().commands.items() if name != "run"}
    steps = []
    for position, words in enumerate(read_job(config, commands), start=1):
        words += ["--json"] * json + ["--quiet"] * quiet
        try:  # a slip in the last step should not wait for the first to finish
            steps.append((words, _parse(words)))
        except InputError as reason:
            raise InputError(f"{config}, step {position}: {reason}") from None
    results = []
    for position, (words, step) in enumerate(steps, start=1):
        if not quiet:
            heading = f"\nStep {position} of {len(steps)}: tfield {words[0]}"
            terminal(sys.stderr).print(heading, style="bold")
        results.append({"command": words[0], **step.perform(words).values})
    if json:
        print_json({"steps": results})


def _print_version(asked: bool) -> None:
    if asked:
        print(f"tfield-jax {tj.__version__}")
        raise typer.Exit


Version = Annotated[bool, flag("--version", "The version.", callback=_print_version, is_eager=True)]


def _tfield(version: Version = False) -> None:
    """Student-t random fields: maps, extremes and failure risks, with intervals that hold."""


@functools.cache
def _program() -> Any:
    settings: dict[str, Any] = {"help_option_names": ["-h", "--help"]}
    app = typer.Typer(callback=_tfield, rich_markup_mode="markdown", context_settings=settings)
    for panel, commands in _PANELS.items():
        for function in commands:
            name = function.__name__.strip("_").replace("_", "-")
            app.command(name, rich_help_panel=panel)(deferred(name, function))
    app.command(rich_help_panel="Jobs")(run)
    program: Any = typer.main.get_command(app)
    for command in (program, *program.commands.values()):
        for parameter in command.get_params(typer.Context(command, **settings)):
            if getattr(parameter, "is_flag", False):
                parameter.metavar = ""  # typer's own "<bool>" reads as if a switch took a value
    return program
