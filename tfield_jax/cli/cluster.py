"""One command shared among several processes, each started by the user with its own rank."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

from typer import Option

from tfield_jax.core.errors import InputError, note

_PANEL = "On several machines"
Coordinator = Annotated[
    str | None,
    Option(
        metavar="HOST:PORT", help="Where the process of rank 0 listens.", rich_help_panel=_PANEL
    ),
]
Processes = Annotated[
    int | None, Option(min=1, help="How many run this same command.", rich_help_panel=_PANEL)
]
Rank = Annotated[
    int | None, Option(min=0, help="This one's number. Only 0 writes.", rich_help_panel=_PANEL)
]


@contextmanager
def joined(
    output: Path, coordinator: str | None, processes: int | None, rank: int | None
) -> Iterator[Path]:
    """Join the other processes, if there are any, and yield the path that this one writes.

    All must make the same calls in the same order, so the others write too: to a passing folder.
    """
    if coordinator is not None and processes is not None and rank is not None:
        from tfield_jax.solvers.devices import join_processes

        join_processes(coordinator, processes, rank)
    elif (coordinator, processes, rank) != (None, None, None):
        raise InputError("--coordinator, --processes and --rank go together. Give all three.")
    if not rank:
        yield output
        return
    note(f"The process of rank 0 writes {output}.")
    with tempfile.TemporaryDirectory(prefix="tfield-") as folder:
        yield Path(folder, f"unused{output.suffix or '.csv'}")
