"""Add every command and flag to api/commands.md, from the program's own help."""

import inspect
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from sphinx.application import Sphinx

from tfield_jax.cli.app import _program

COMMON = ("Reading files", "For every command")


def plain(text: str) -> str:
    escaped = re.sub(r"([|<>*_$\[\]])", r"\\\1", " ".join(text.split()))
    return re.sub(r"--[a-z][\w-]*", r"`\g<0>`", escaped)


def row(parameter: Any) -> str:
    names = [*parameter.opts, *parameter.secondary_opts] if parameter.opts[0][0] == "-" else []
    usage = f"{', '.join(names)} {parameter.metavar or ''}".strip().replace("|", r"\|")
    meaning = plain(parameter.help or "")
    if parameter.required:
        meaning += " Required."
    elif parameter.default not in (None, False, ()):
        meaning += f" The default is `{parameter.default}`."
    return f"| `{usage}` | {meaning} |"


def tables(command: Any) -> dict[str, str]:
    """One for each group of flags, by its title."""
    groups = defaultdict(list)
    for parameter in command.params:
        if not parameter.hidden:
            groups[parameter.rich_help_panel or "Main options"].append(row(parameter))
    return {
        title: "\n".join([f"| {title} | |", "|---|---|", *rows]) for title, rows in groups.items()
    }


def section(name: str, command: Any, common: dict[str, str]) -> Iterator[str]:
    yield f"## tfield {name}"
    for paragraph in inspect.cleandoc(command.help).split("\n\n"):
        words = " ".join(paragraph.split()).strip("`")
        yield f"```bash\n{words}\n```" if words.startswith("tfield ") else plain(paragraph)
    own = tables(command)
    shared = [title for title in common if own.get(title) == common[title]]
    yield from (table for title, table in own.items() if title not in shared)
    if shared:
        titles = " and ".join(f'"{title}"' for title in shared)
        yield f"It also takes the [common flags](#common-flags) under {titles}."


def append(_: Sphinx, page: str, source: list[str]) -> None:
    if page == "api/commands":
        commands = _program().commands
        common = {title: tables(commands["fit"])[title] for title in COMMON}
        parts = [part for each in commands.items() for part in section(*each, common)]
        source[0] = "\n\n".join([source[0], *parts, "## Common flags", *common.values()])


def setup(app: Sphinx) -> None:
    app.connect("source-read", append)
