"""A field's data, checked and laid out for the algebra."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Shaped

from tfield_jax.core import inputs, suspects
from tfield_jax.core.encoding import Encoding, Inputs
from tfield_jax.core.geometry import Frame, check_lonlat
from tfield_jax.core.module import Module
from tfield_jax.core.schema import Schema
from tfield_jax.core.trends import Trend
from tfield_jax.kernels import Kernel
from tfield_jax.models.field.readings import Readings
from tfield_jax.models.field.slopes import Gradients, Slopes
from tfield_jax.numerics.arrays import Array, Data
from tfield_jax.numerics.backend import is_concrete, take, xp
from tfield_jax.solvers.base import Solver


class FieldTargets(NamedTuple):
    """New inputs as the algebra needs them. An `incomplete` one is a stand-in, with no answer.

    Attributes:
        spread: The local scale over the stationary one, if they differ.
        bump: What wild values add to the location, if there are any.
        mean: The model's mean function, if it has one.
    """

    points: Shaped[Array, "targets ..."]
    basis: Float[Array, "targets terms"]
    incomplete: Bool[Array, " targets"]
    spread: Float[Array, " targets"] | None = None
    bump: Float[Array, " targets"] | None = None
    mean: Float[Array, " targets"] | None = None

    def select(self, rows: Any) -> "FieldTargets":
        return jax.tree.map(lambda part: part[rows], self)

    def blanked(self, answers: Float[Array, "*draws targets"]) -> Float[Array, "*draws targets"]:
        if is_concrete(self.incomplete) and not self.incomplete.any():
            return answers
        return xp.where(self.incomplete, np.nan, answers)


@final
class Observations(Module):
    """The rows in use, as the user gave them and as the algebra needs them.

    Attributes:
        x, covariates: As numbers, by the `encoding`: days for a time, and a position for a word.
        points: What the kernel sees.
        basis: The trend's basis H.
        mask: For traced data, whose rows with a NaN cannot be dropped, which rows hold a value.
        readings: None if every row is an ordinary measurement.
        slopes: Observed gradients, if there are any.
    """

    x: Shaped[Array, "rows ..."]
    y: Float[Array, " rows"]
    covariates: Float[Array, "rows covariates"]
    error_variances: Float[Array, " rows"]
    mask: Bool[Array, " rows"] | None
    points: Shaped[Array, "rows ..."]
    basis: Float[Array, "rows terms"]
    frame: Frame | None  # None when the kernel must see the inputs as they are
    trend: Trend
    solver: Solver
    coordinate_names: inputs.Names = eqx.field(static=True)
    covariate_names: inputs.Names = eqx.field(static=True)
    term_names: tuple[str, ...] = eqx.field(static=True)
    readings: Readings | None = None
    encoding: Encoding = eqx.field(static=True, default=Encoding())
    slopes: Slopes | None = None

    @property
    def observed(self) -> Bool[Array, " rows"]:
        return np.ones(self.y.shape, bool) if self.mask is None else self.mask

    @property
    def counted(self) -> Bool[Array, " rows"]:
        """The rows that shape the field."""
        return self.observed if self.readings is None else self.observed & ~self.readings.wild

    @property
    def measured(self) -> Bool[Array, " rows"]:
        """Those of them whose value is not just a limit."""
        return self.counted if self.readings is None else self.counted & ~self.readings.censored

    @property
    def as_targets(self) -> FieldTargets:
        return FieldTargets(self.points, self.basis, np.zeros(self.y.shape, bool))

    def with_readings(self, **changes: Array) -> "Observations":
        readings = self.readings or Readings.plain(len(self.y))
        return dataclasses.replace(self, readings=dataclasses.replace(readings, **changes))

    def with_gradients(self, gradients: Gradients) -> "Observations":
        def place(x: Array) -> tuple[Array, Array]:
            held = xp.repeat(self.covariates[:1], len(x), axis=0)  # any will do
            return self.place(x, held, np.zeros(1, bool))[:2]

        return dataclasses.replace(self, slopes=Slopes.of(gradients, place))

    def schema(self, lonlat: bool) -> Schema:
        axes = math.prod(self.x.shape[1:])
        return self.encoding.described(Schema.of(axes, self.coordinate_names, self._names, lonlat))

    @property
    def lonlat(self) -> bool:
        return self.frame is not None and self.frame.lonlat

    @property
    def columns(self) -> dict[str, Array]:
        return self.by_name(self.covariates)

    def by_name(self, covariates: Array) -> dict[str, Array]:
        """Rows of covariates as named columns, with words as words."""
        columns = dict(zip(self._names, covariates.T, strict=True))
        design = self.encoding.design if is_concrete(covariates) else None
        words = design.words if design else {}
        return columns | {n: np.array(words[n])[columns[n].astype(int)] for n in words}

    @property
    def _names(self) -> Sequence[str]:
        return inputs.default_names(self.covariate_names, "covariate", self.covariates.shape[-1])

    def record(self, rows: Any = slice(None)) -> dict[str, Any]:
        """The user's own columns, from which all else can be laid out again."""
        readings = {} if self.readings is None else {"readings": vars(self.readings.select(rows))}
        encoding = {} if self.encoding == Encoding() else {"encoding": self.encoding.record()}
        kept = np.arange(len(self.y))[rows]
        gradients = {"gradients": self.slopes.observed.only(kept)._asdict()} if self.slopes else {}
        return {
            **readings,
            **gradients,
            **encoding,
            "x": self.x[rows],
            "y": np.where(self.observed, self.y, np.nan)[rows],
            "covariates": self.covariates[rows],
            "error_variances": self.error_variances[rows],
            "coordinate_names": list(self.coordinate_names or ()),
            "covariate_names": list(self.covariate_names or ()),
        }

    def read(self, x: Data, covariates: Data = None, crs: str | None = None) -> tuple[Array, Array]:
        """New rows as numbers, like `x` and `covariates`. Points are brought into the `crs`."""
        names = self.coordinate_names, self.covariate_names
        own = Inputs(self.x, self.covariates, *names, self.encoding, self.lonlat)
        targets, covariates = own.read(x, covariates, crs)
        if self.lonlat:
            check_lonlat(targets, self.coordinate_names, further=True)
        return targets, covariates

    def locate(
        self, x: Data, covariates: Data = None, *, wary: bool = False, crs: str | None = None
    ) -> FieldTargets:
        return self.place(*self.checked(x, covariates, wary=wary, crs=crs))

    def checked(
        self, x: Data, covariates: Data, *, wary: bool, crs: str | None
    ) -> tuple[Array, Array, Bool[Array, " targets"]]:
        """What `read` gives, with stand-ins for incomplete rows, and which rows those are.

        With `wary`, a warning names the targets that look like slips.
        """
        targets, covariates = self.read(x, covariates, crs)
        if wary and self.frame and is_concrete(targets, covariates, self.x, self.covariates):
            suspects.warn_of_coded_columns(covariates, self._names, beside=self.covariates)
            # A date beyond the data's is a forecast, and meant.
            dated = np.isin(range(len(self._names)), [*dict(self.encoding.covariate_times)])
            suspects.warn_of_extrapolated_covariates(
                np.where(dated, np.nan, covariates),
                self._names,
                beside=self.covariates,
                design=self.trend.design,
            )
            suspects.warn_of_stray_targets(targets, self.x, self.frame.lonlat)
        incomplete = inputs.incomplete_rows(targets, covariates)
        if not is_concrete(incomplete) or incomplete.any():
            targets = xp.where(incomplete, self.x[:1].T, targets.T).T
            covariates = xp.where(incomplete[:, None], self.covariates[:1], covariates)
        return targets, covariates, incomplete

    def place(self, x: Array, covariates: Array, incomplete: Array) -> FieldTargets:
        points = x if self.frame is None else self.frame.embed(x)
        basis = self.trend.basis(coordinates_of(self.frame, points), covariates)
        return FieldTargets(points, basis, incomplete)

    def suited_to(self, kernel: Kernel) -> "Observations":
        """The same data, with the solver that `observe` would lay out for this kernel."""
        solver = self.solver.suited_to(kernel, self.points)
        return self if solver is self.solver else dataclasses.replace(self, solver=solver)

    @property
    def extent(self) -> Array:
        """The range of the data along each coordinate."""
        if self.points.ndim != 2:
            return np.ones(())
        used = self.observed if self.readings is None else self.observed & ~self.readings.stray
        points = xp.where(used[:, None], self.points, take(self.points, used.argmax()))
        return (self.frame or Frame(np.zeros(()))).extent(points)


def recorded_inputs(record: dict[str, Any]) -> Inputs:
    """The inputs in an `Observations.record`. `observe` takes them as its x."""
    names = (tuple(record[key]) or None for key in ("coordinate_names", "covariate_names"))
    encoding = Encoding.from_record(record.get("encoding", {}))
    return Inputs(record["x"], record["covariates"], next(names), next(names), encoding)


def coordinates_of(frame: Frame | None, points: Array) -> Array:
    """What a polynomial trend is a polynomial of."""
    if frame is not None:
        return frame.horizontal(points)
    return points if points.ndim == 2 else xp.zeros((points.shape[0], 0))
