"""A command's result, and its three forms: terminal text, JSON and a page."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO, final

from tfield_jax import __version__
from tfield_jax.cli.lazy import io
from tfield_jax.cli.run_log import run_log, terminal
from tfield_jax.core.description import TextTable
from tfield_jax.core.errors import NOT_CONVERGED, UNRELIABLE, InputError
from tfield_jax.report.content import Picture, Section

if TYPE_CHECKING:
    import rich.table

_PAGES = (".html", ".htm")
_PICTURES = (*_PAGES, ".png", ".pdf", ".svg")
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


def is_page(path: Path) -> bool:
    return path.suffix.lower() in _PAGES


def is_picture(path: Path) -> bool:
    """Whether it is to be looked at: a page or a figure."""
    return path.suffix.lower() in _PICTURES


def check_output(
    path: Path | None, formats: Sequence[str] = (), inputs: Sequence[Path] = ()
) -> None:
    """Refuse, before the work, a path that can take neither a picture nor one of `formats`."""
    if path:
        io.check_output(path, inputs=inputs, formats=(*formats, *_PICTURES))


def deliver(summary: Summary, path: Path | None, title: str, columns: Any = None) -> Summary:
    """Write the summary's page or picture, or else its `columns`, as the path asks."""
    if path is None:
        return summary
    if is_picture(path):
        write_sections(path, title, summary.sections)
    else:
        io.write_table(path, columns)
    return summary + wrote(path)


def write_sections(path: Path, title: str, sections: Sequence[Section]) -> None:
    """Write a page, or the first picture alone. A page repeats what was said of its model."""
    from tfield_jax.report.page import html_page

    logs = [*run_log().earlier, run_log()]
    warnings = dict.fromkeys(warning for log in logs for warning in log.warnings)
    if is_page(path):
        notes = dict.fromkeys(note for log in logs for note in log.notes)
        commands = [log.command for log in logs if log.command]
        io.write_text(
            path, html_page(title, sections, [*warnings], [*notes], commands, __version__)
        )
        return
    picture = next((picture for section in sections for picture in section.pictures), None)
    if picture is None:
        raise InputError(f"There is no picture to put in {path}. Ask for an .html page.")
    if any(NOT_CONVERGED in warning for warning in warnings):
        picture = Picture.of(picture.caption, "drawing.style:styled", picture.draw, UNRELIABLE)
    with io.atomic(path) as temporary:
        temporary.write_bytes(picture.rendered(path.suffix.lower()[1:]))


def check_folder(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, and this command writes a folder. Rename one.")
