"""What a user can tell the readers when a file does not speak for itself."""

from dataclasses import dataclass

from tfield_jax.core.errors import InputError


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """Overrides for what the readers otherwise work out.

    Attributes:
        missing: Further codes for a missing value, such as "-999".
        sheet: A workbook's sheet, by name or by number from 1.
        encoding: A text file's encoding, by any name that Python knows.
        separator: One character, "tab" or "space".
        decimal: The decimal mark, "." or ",".
        dates: Whether 01/02/2024 has the day first ("dmy") or the month ("mdy").
        layer: A raster's band, or a NetCDF step by value or by number from 1. Several dimensions
            go by name: "time=2020-06,depth=10".
    """

    missing: tuple[str, ...] = ()
    sheet: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    dates: str | None = None
    layer: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal takes '.' or ',', not {self.decimal!r}.")
        if self.dates not in (None, "dmy", "mdy"):
            raise InputError(f"--dates takes dmy or mdy, not {self.dates!r}.")


DEFAULTS = ReadOptions()
