"""A command's result, and its three forms: terminal text, JSON and a page."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO, final

from tfield_jax.cli.run_log import journal, terminal
from tfield_jax.core.description import TextTable
from tfield_jax.core.errors import InputError
from tfield_jax.report.content import Section

if TYPE_CHECKING:
    import rich.table

PAGE_FORMATS = (".html", ".htm")
FIGURE_FORMATS = (".png", ".pdf", ".svg")
_WRAPPED = 30  # characters of an explanation that may run on to a second line


@final
@dataclass(frozen=True)
class Summary:
    """`sections` are for people and `values` for `--json`."""

    sections: Sequence[Section] = ()
    values: Mapping[str, Any] = field(default_factory=dict)

    def __add__(self, other: "Summary") -> "Summary":
        return Summary([*self.sections, *other.sections], {**self.values, **other.values})


def wrote(*paths: Path) -> Summary:
    """The closing line of a command that made files."""
    files = [str(path) for path in paths]
    return Summary([Section("", [f"Wrote {', '.join(files)}"])], {"files": files})


def print_json(values: Mapping[str, Any]) -> None:
    print(json.dumps(_strict(values), indent=2, allow_nan=False))


def _strict(value: Any) -> Any:
    """Plain JSON types, with null for the numbers that JSON lacks."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def print_sections(sections: Sequence[Section], stream: TextIO) -> None:
    console = terminal(stream)
    for index, section in enumerate(s for s in sections if s.paragraphs or s.tables):
        if index:
            console.print()
        if section.title:
            console.print(section.title, style="bold cyan")
        for paragraph in section.paragraphs:
            console.print(paragraph)
        for table in section.tables:
            console.print()
            if table.caption:
                console.print(table.caption, style="italic")
            with console.capture() as drawn:
                console.print(_terminal_table(table, console.width), soft_wrap=False)
            print(*map(str.rstrip, drawn.get().splitlines()), sep="\n", file=stream)
        if section.conclusion:
            console.print(f"\n{section.conclusion}", style="bold")


def _terminal_table(table: TextTable, width: int) -> "rich.table.Table":
    """A last column of explanations is left to the page if it would not fit beside the rest."""
    import rich.box
    import rich.table

    rows, header = table.cells(), list(table.header)
    needed = sum(max(map(len, column)) + 3 for column in zip(header, *rows, strict=True))
    if header[-1] == "meaning" and needed > width + _WRAPPED:
        header.pop()
    drawn = rich.table.Table(box=rich.box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for name, numeric in zip(header, table.numeric(), strict=False):
        drawn.add_column(name, justify="right" if numeric else "left", overflow="fold")
    for row in rows:
        drawn.add_row(*row[: len(header)])
    return drawn


def write_sections(
    path: Path, title: str, sections: Sequence[Section], *, command_first: str = ""
) -> None:
    """Write a page, or the first picture alone. `command_first` made this command's input."""
    from tfield_jax import io
    from tfield_jax.report.page import html_page

    io.check_output(path, formats=PAGE_FORMATS + FIGURE_FORMATS)
    suffix = path.suffix.lower()
    if suffix in PAGE_FORMATS:
        said = journal()
        commands = [line for line in (command_first, said.command) if line]
        page = html_page(
            title, sections, warnings=said.warnings, notes=said.notes, commands=commands
        )
        io.write_text(path, page)
        return
    picture = next((picture for section in sections for picture in section.pictures), None)
    if picture is None:
        raise InputError(f"There is no picture to put in {path}. Ask for an .html page.")
    with io.atomic(path) as temporary:
        temporary.write_bytes(picture.png if suffix == ".png" else picture.rendered(suffix[1:]))


def check_folder(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, and this command writes a folder. Rename one.")
