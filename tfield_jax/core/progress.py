"""Long work reports its progress here. A notebook or a terminal shows it, or a front end does."""

import importlib
import itertools
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import final

Advance = Callable[[int], None]
Display = Callable[[str, int | None], AbstractContextManager[Advance]]

PATIENCE = 2.0  # seconds, within which work ends unannounced
_REFRESH = 0.25


@final
class _Line:
    """A line for the outermost task. It is rewritten as work goes on, and wiped when that ends."""

    def __init__(self) -> None:
        self._outermost: Advance | None = None

    @contextmanager
    def display(self, description: str, total: int | None) -> Iterator[Advance]:
        if (outermost := self._outermost) or not (write := _line_writer()):
            yield lambda _: outermost(0) if outermost else None  # its clock still runs
            return
        started, done = time.monotonic(), 0
        due = started + PATIENCE

        def advance(steps: int) -> None:
            nonlocal done, due
            done += steps
            if (now := time.monotonic()) >= due:
                share = f"{done / total:.0%}, " if total and done else ""
                write(f"{description}: {share}{now - started:.0f} s")
                due = now + _REFRESH

        self._outermost = advance
        try:
            yield advance
        finally:
            self._outermost = None
            if due > started + PATIENCE:
                write("")


def _line_writer() -> Callable[[str], None] | None:
    """None where nobody is watching, as in a script whose output goes to a file."""
    if os.environ.get("TFIELD_PROGRESS") == "0":
        return None
    ipython = sys.modules.get("IPython")
    if ipython and hasattr(ipython.get_ipython(), "kernel"):
        handle = importlib.import_module("IPython.display").DisplayHandle()
        ways = itertools.chain([handle.display], itertools.repeat(handle.update))
        return lambda line: next(ways)({"text/plain": line}, raw=True)
    if sys.stderr is not None and sys.stderr.isatty():
        return lambda line: print(f"\r{line:<50}\r", end="", file=sys.stderr, flush=True)
    return None


_LINE = _Line()
_display: ContextVar[Display | None] = ContextVar("progress display", default=_LINE.display)


@contextmanager
def task(description: str, total: int | None = None) -> Iterator[Advance]:
    """Announce `total` steps of work, and yield the function that counts finished ones."""
    display = _display.get()
    if display is None:
        yield lambda steps: None
    else:
        with display(description, total) as advance:
            yield advance


@contextmanager
def shown_by(display: Display | None) -> Iterator[None]:
    """Send the tasks started inside this block to `display`."""
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)
