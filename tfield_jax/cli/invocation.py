"""A parsed command, and what surrounds it when it is performed."""

import functools
import shlex
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, final

from typer import Option

from tfield_jax.cli.flags import flags_of, with_flags
from tfield_jax.cli.output import Summary, print_sections
from tfield_jax.cli.reading import reading
from tfield_jax.cli.run_log import recording
from tfield_jax.core.errors import InputError

_PANEL = "For every command"
Json = Annotated[
    bool, Option("--json", help="Print the result as one JSON object.", rich_help_panel=_PANEL)
]
Quiet = Annotated[
    bool, Option("--quiet", "-q", help="Leave out notes and progress.", rich_help_panel=_PANEL)
]
Float32 = Annotated[
    bool,
    Option("--float32", help="Compute in single precision, for GPUs.", rich_help_panel=_PANEL),
]

_READING_NO_TABLE = {"demo", "example", "report", "exceedance"}


@final
@dataclass(frozen=True, kw_only=True)
class Invocation:
    command: Callable[..., Summary]
    arguments: Mapping[str, Any]
    read_flags: Mapping[str, Any]
    json: Json = False
    quiet: Quiet = False
    float32: Float32 = False

    def perform(self, words: Sequence[str]) -> Summary:
        """Run the command, typed as `words`, and print its sections unless JSON is wanted."""
        from tfield_jax import io
        from tfield_jax.core.precision import precision

        piped = self.arguments.get("output") == Path("-")
        if piped and self.json:
            raise InputError("--json and `-o -` both want standard output. Leave one out.")
        with (
            recording(shlex.join(["tfield", *words]), quiet=self.quiet) as said,
            precision("float32" if self.float32 else "float64"),
            io.protecting_inputs(),
            reading(**self.read_flags),
        ):
            summary = self.command(**self.arguments)
        if not self.json:
            print_sections(summary.sections, sys.stderr if piped else sys.stdout)
        return summary + Summary(values={"notes": said.notes, "warnings": said.warnings})


def deferred(name: str, command: Callable[..., Summary]) -> Callable[..., Invocation]:
    """The function that typer calls: it takes the common flags too, and only records them."""
    common = {key: flags_of(Invocation)[key] for key in ("json", "quiet", "float32")}
    read = {} if name in _READING_NO_TABLE else flags_of(reading)

    @functools.wraps(command)
    def record(**arguments: Any) -> Invocation:
        switches = {key: arguments.pop(key) for key in common}
        read_flags = {key: arguments.pop(key) for key in read}
        return Invocation(command=command, arguments=arguments, read_flags=read_flags, **switches)

    return with_flags(record, [*read.values(), *common.values()])
