"""Add every command and flag to api/commands.md, from the program's own help."""

import inspect
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from sphinx.application import Sphinx

from tfield_jax.cli.app import _program


def plain(text: str) -> str:
    return re.sub(r"([|<>*_$\[\]])", r"\\\1", " ".join(text.split()))


def row(parameter: Any) -> str:
    names = [*parameter.opts, *parameter.secondary_opts] if parameter.opts[0][0] == "-" else []
    usage = f"{', '.join(names)} {parameter.metavar or ''}".strip().replace("|", r"\|")
    meaning = plain(parameter.help or "")
    if parameter.required:
        meaning += " Required."
    elif parameter.default not in (None, False, ()):
        meaning += f" The default is `{parameter.default}`."
    return f"| `{usage}` | {meaning} |"


def section(name: str, command: Any) -> Iterator[str]:
    yield f"## tfield {name}"
    for paragraph in inspect.cleandoc(command.help).split("\n\n"):
        words = " ".join(paragraph.split()).strip("`")
        yield f"```bash\n{words}\n```" if words.startswith("tfield ") else paragraph
    groups = defaultdict(list)
    for parameter in command.params:
        if not parameter.hidden:
            groups[parameter.rich_help_panel or "Arguments and options"].append(row(parameter))
    for title, rows in groups.items():
        yield "\n".join([f"| {title} | |", "|---|---|", *rows])


def append(_: Sphinx, page: str, source: list[str]) -> None:
    if page == "api/commands":
        parts = [part for each in _program().commands.items() for part in section(*each)]
        source[0] = "\n\n".join([source[0], *parts])


def setup(app: Sphinx) -> None:
    app.connect("source-read", append)
