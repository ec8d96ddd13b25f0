"""Which columns of a user's table play which part in a `KnotField`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, final

from tfield_jax.core.errors import InputError, note

if TYPE_CHECKING:
    import numpy as np

    from tfield_jax import io


@final
@dataclass(frozen=True)
class Roles:
    """Column names. A model file keeps them, so that targets are read as the data were."""

    covariates: Sequence[str]
    text: Sequence[str]  # the covariates that hold words, though a chunk may hold only digits
    time: str | None = None
    offset: str | None = None
    exposure: str | None = None
    trials: str | None = None

    @property
    def columns(self) -> list[str]:
        named = (*self.covariates, self.time, self.offset, self.exposure, self.trials)
        return list(dict.fromkeys(filter(None, named)))

    def arguments(
        self, table: "io.Table", year: float | None = None, usual: Mapping[str, Any] | None = None
    ) -> dict[str, Any]:
        """The table as the library's keywords. `year` takes the place of its time column.

        Effort that the table lacks is the median of that column of `usual`, or else one unit.
        """
        import numpy as np

        given = {self.time: np.full(len(table), year)} if self.time and year is not None else {}
        read = table.frame([name for name in self.covariates if name not in given], self.text)
        return {
            "time": table.times(self.time) if self.time and year is None else year,
            "covariates": given | {name: read[name] for name in read} if self.covariates else None,
            "offset": self._offset(table, usual or {}),
            "trials": _numbers(table, self.trials, 1.0, usual or {}) if self.trials else None,
        }

    def _offset(self, table: "io.Table", usual: Mapping[str, Any]) -> "np.ndarray":
        import numpy as np

        effort = _numbers(table, self.exposure, 1.0, usual)
        if (bad := np.flatnonzero(effort <= 0)).size:
            raise InputError(
                f"{table.where(bad[0], self.exposure or '')} is {effort[bad[0]]:g}, but an "
                "exposure must be positive. Leave out the rows with no effort."
            )
        return _numbers(table, self.offset, 0.0, usual) + np.log(effort)


def _numbers(
    table: "io.Table", name: str | None, unit: float, usual: Mapping[str, Any]
) -> "np.ndarray":
    import numpy as np

    if name and table.has(name):
        return table.numbers(name)
    value, source = unit, "one unit of effort"
    if name and name in usual:
        value, source = np.nanquantile(usual[name], 0.5, method="lower"), "the data's median"
    if name:
        note(f"The targets have no column {name!r}, so it is taken as {value:g}, {source}.")
    return np.full(len(table), value, dtype=float)
