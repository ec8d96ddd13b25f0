"""One command shared among several processes, each started by the user with its own rank."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, final

import tfield_jax as tj
from tfield_jax.cli.options import flag
from tfield_jax.core.errors import InputError, note

_flag = partial(flag, rich_help_panel="On several machines")


@final
@dataclass(frozen=True, kw_only=True)
class Cluster:
    coordinator: Annotated[
        str | None, _flag("HOST:PORT", "The address at which the process of rank 0 listens.")
    ] = None
    processes: Annotated[
        int | None, _flag("N", "How many processes run this same command.", min=1)
    ] = None
    rank: Annotated[
        int | None,
        _flag("N", "This process's number, from 0. Only rank 0 writes the output.", min=0),
    ] = None

    @contextmanager
    def joined(self, output: Path) -> Iterator[Path]:
        """Join the other processes, if there are any, and yield the path that this one writes.

        All must make the same calls in the same order, so the others write to a passing folder.
        """
        if self.coordinator is not None and self.processes is not None and self.rank is not None:
            tj.join_processes(self.coordinator, self.processes, self.rank)
        elif self != Cluster():
            raise InputError("--coordinator, --processes and --rank go together. Give all three.")
        if not self.rank:
            yield output
            return
        note(f"The process of rank 0 writes {output}.")
        with tempfile.TemporaryDirectory(prefix="tfield-") as folder:
            yield Path(folder, f"unused{output.suffix or '.csv'}")
