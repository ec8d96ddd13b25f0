"""What a running command says on standard error: notes, warnings and progress."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TextIO, final

from tfield_jax.cli import compile_cache
from tfield_jax.core import errors, progress

if TYPE_CHECKING:
    from rich.console import Console

_PROSE_WIDTH, _UNWRAPPED_WIDTH = 110, 240


@final
@dataclass(frozen=True)
class RunLog:
    """The command and all that it has said so far, for its model file and its report.

    `earlier` has the same for the command that made its model.
    """

    command: str
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    earlier: list["RunLog"] = field(default_factory=list)


_run_log: ContextVar[RunLog] = ContextVar("run log")


def run_log() -> RunLog:
    return _run_log.get()


def terminal(stream: TextIO) -> "Console":
    """A console that never reads users' text as markup, and leaves a pipe's lines whole."""
    from rich.console import Console

    console = Console(file=stream, markup=False, emoji=False, highlight=False)
    console.soft_wrap = not console.is_terminal
    console.width = min(console.width, _PROSE_WIDTH) if console.is_terminal else _UNWRAPPED_WIDTH
    return console


def say(console: "Console", label: str, message: str) -> None:
    from rich.text import Text

    style = {"Note": "dim", "Warning": "bold yellow", "Error": "bold red"}[label]
    console.print(Text.assemble((f"{label}: ", style), message))


@contextmanager
def recording(command: str, *, quiet: bool) -> Iterator[RunLog]:
    """Show and record what the library says inside this block. Each thing is said once."""
    console, log = terminal(sys.stderr), RunLog(command)

    def on_note(record: logging.LogRecord) -> bool:
        if (message := record.getMessage()) not in (*log.notes, *log.warnings):
            log.notes.append(message)
            if not quiet:
                say(console, "Note", message)
        return False

    def on_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        if not compile_cache.mended(str(message)) and str(message) not in log.warnings:
            log.warnings.append(str(message))
            say(console, "Warning", str(message))

    with ExitStack() as stack:
        stack.callback(_run_log.reset, _run_log.set(log))
        stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("always", errors.TFieldWarning)
        warnings.showwarning = on_warning
        stack.callback(errors.logger.setLevel, errors.logger.level)
        errors.logger.setLevel(logging.INFO)
        errors.logger.addFilter(on_note)
        stack.callback(errors.logger.removeFilter, on_note)
        bars = _progress_bars(console) if console.is_terminal and not quiet else None
        stack.enter_context(progress.shown_by(bars))
        yield log


def _progress_bars(console: "Console") -> progress.Display:
    from rich import progress as columns

    bars = columns.Progress(
        columns.TextColumn("{task.description}", markup=False),
        columns.BarColumn(),
        columns.TaskProgressColumn(),
        columns.TimeElapsedColumn(),
        console=console,
        transient=True,
        redirect_stdout=False,
    )

    @contextmanager
    def display(description: str, total: int | None) -> Iterator[progress.Advance]:
        task = bars.add_task(description, total=total)
        bars.start()
        try:
            yield lambda steps: bars.advance(task, steps)
        finally:
            bars.remove_task(task)
            if not bars.tasks:
                bars.stop()

    return display
