"""How the library speaks: errors the user can mend, warnings, and notes on what it decided."""

import difflib
import logging
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

logger = logging.getLogger("tfield_jax")

NOT_CONVERGED = "Not converged"  # how every such note begins
UNRELIABLE = "The fit did not converge, so this answer may be far off."

_INNER_PACKAGES = ("tfield_jax", "equinox")
_row_labels: ContextVar[Sequence[Any] | None] = ContextVar("row labels", default=None)
_collected: ContextVar[list[str] | None] = ContextVar("notes", default=None)


class InputError(ValueError):
    """An error in the data or the arguments. Its message names the cause and the remedy."""


class TFieldWarning(UserWarning):
    """A warning that the result can be used, but that you should know something about it."""


def warn(message: str) -> None:
    """Issue a `TFieldWarning` that points at the caller's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _INNER_PACKAGES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, TFieldWarning, stacklevel=level)


def note(message: str) -> None:
    """Say what was decided for the user. The command line prints it; Python logs it at INFO."""
    logger.info(message)
    if (said := _collected.get()) is not None:
        said.append(message)


@contextmanager
def collecting_notes() -> Iterator[list[str]]:
    """Gather the notes made inside this block, for a posterior to keep."""
    said: list[str] = []
    token = _collected.set(said)
    try:
        yield said
    finally:
        _collected.reset(token)


def suggest(name: str, known: Iterable[str]) -> str:
    """The remedy for a name that was not found: the nearest known one, or else all of them."""
    names = list(known)
    folded = {candidate.casefold(): candidate for candidate in names}
    if close := difflib.get_close_matches(name.casefold(), folded, n=1):
        return f"Did you mean {folded[close[0]]!r}?"
    return f"Choose from: {listing(names, most=20)}."


def check_choice(name: object, known: Collection[str], what: str) -> None:
    """Refuse a name that is not one of the `known`."""
    if not isinstance(name, str) or name not in known:
        raise InputError(f"There is no {what} {name!r}. {suggest(str(name), known)}")


def listing(items: Iterable[object], most: int = 5) -> str:
    """Items joined for a message, with a long list cut short."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def row_name(index: Any) -> str:
    """How a message names the row at a position: from 0, unless `rows_labelled` says otherwise."""
    labels = _row_labels.get()
    return f"row {labels[index] if labels is not None and index < len(labels) else index}"


def rows_named(indices: Any) -> str:
    """A few rows by name, and the count of the rest."""
    return listing([*map(row_name, indices[:5]), *indices[5:]])


@contextmanager
def rows_labelled(labels: Any) -> Iterator[None]:
    """Make messages inside this block name rows by these labels, such as a file's line numbers."""
    token = _row_labels.set(labels)
    try:
        yield
    finally:
        _row_labels.reset(token)
