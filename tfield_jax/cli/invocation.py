"""A parsed command, and what surrounds it when it is performed."""

import functools
import shlex
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, final

from tfield_jax.cli.flags import arguments_for, flags_of, parameters_of, with_flags
from tfield_jax.cli.lazy import io
from tfield_jax.cli.options import flag
from tfield_jax.cli.output import Summary, print_sections
from tfield_jax.cli.reading import reading
from tfield_jax.cli.run_log import recording
from tfield_jax.core.errors import InputError

_flag = functools.partial(flag, rich_help_panel="For every command")
Json = Annotated[bool, _flag("--json", "Print the result as one JSON object.")]
Quiet = Annotated[bool, _flag("--quiet -q", "Leave out notes and progress.")]
Float32 = Annotated[bool, _flag("--float32", "Compute in single precision, for GPUs.")]

_READING_NO_TABLE = {"demo", "example", "report"}


@final
@dataclass(frozen=True, kw_only=True)
class Invocation:
    command: Callable[..., Summary]
    values: Mapping[str, Any]
    json: Json = False
    quiet: Quiet = False
    float32: Float32 = False

    def perform(self, words: Sequence[str]) -> Summary:
        """Run the command, typed as `words`, and print its sections unless JSON is wanted."""
        from tfield_jax.core.precision import precision

        piped = self.values.get("output") == Path("-")
        if piped and self.json:
            raise InputError("--json and `-o -` both want standard output. Leave one out.")
        with (
            recording(shlex.join(["tfield", *words]), quiet=self.quiet) as log,
            precision("float32" if self.float32 else "float64"),
            io.protecting_inputs(),
            reading(**arguments_for(reading, self.values)),
        ):
            summary = self.command(**arguments_for(self.command, self.values))
        if not self.json:
            print_sections(summary.sections, sys.stderr if piped else sys.stdout)
        return summary + Summary(values={"notes": log.notes, "warnings": log.warnings})


def deferred(name: str, command: Callable[..., Summary]) -> Callable[..., Invocation]:
    """The function that typer calls: it takes the common flags too, and only records them."""
    switches = [flags_of(Invocation)[key] for key in ("json", "quiet", "float32")]
    read = {} if name in _READING_NO_TABLE else flags_of(reading)

    @functools.wraps(command)
    def record(**values: Any) -> Invocation:
        return Invocation(command=command, values=values, **arguments_for(Invocation, values))

    return with_flags(record, parameters_of(command), [*read.values(), *switches])
