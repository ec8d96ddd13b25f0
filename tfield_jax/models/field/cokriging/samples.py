"""The data of several outputs: a row is one sample, and a cell is one output measured in it."""

import dataclasses
import itertools
from typing import Any, NamedTuple, Self, final

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from tfield_jax.core import inputs, limits, suspects
from tfield_jax.core.errors import InputError, listing
from tfield_jax.core.trends import Trend
from tfield_jax.models.field.observations import FieldTargets, Observations
from tfield_jax.models.field.preparation import observe
from tfield_jax.models.field.prior import FieldPrior
from tfield_jax.models.field.readings import Readings
from tfield_jax.numerics.arrays import Array, Data
from tfield_jax.numerics.backend import is_concrete, stop_gradient, take, xp

NO_SAMPLE = -1


def has_several_outputs(y: Data) -> bool:
    """Whether y is a table of more than one column."""
    shape = getattr(y, "shape", None)
    if shape is None and (names := inputs.column_names(y)):
        return len(names) > 1
    if shape is None and isinstance(y, list | tuple) and y:
        shape = (len(y), *np.shape(y[0]))
    return shape is not None and len(shape) == 2 and shape[1] > 1


def as_outputs(
    y: Data, rows: int, names: inputs.Names = None, what: str = "y"
) -> tuple[Array, tuple[str, ...]]:
    """A column for each output, and their names. With `names`, a frame may lack some of them."""
    present = inputs.column_names(y)
    if names and present and not set(names) & set(present):
        raise InputError(f"{what} has none of the outputs {listing(names)} among its columns.")
    if names and present:
        y = {name: y[name] if name in present else np.full(rows, np.nan) for name in names}
    table = inputs.as_table(y, what)
    if table.ndim != 2 or len(table) != rows or (names and table.shape[1] != len(names)):
        count = f"the {len(names)} outputs" if names else "the outputs"
        raise InputError(
            f"{what} has shape {table.shape}, but needs a row for each of the {rows} rows of x, "
            f"and a column for each of {count}."
        )
    return table, names or tuple(inputs.default_names(present, "y", table.shape[1]))


class CoTargets(NamedTuple):
    """New inputs, for all outputs.

    Attributes:
        each: The same places for each output, with its own local scale and bumps.
        sample: The row of the data in whose sample each output is wanted, or `NO_SAMPLE`.
    """

    each: tuple[FieldTargets, ...]
    sample: Int[Array, "targets outputs"]

    @property
    def places(self) -> FieldTargets:
        return self.each[0]


@final
class Samples(eqx.Module):
    """The rows in use, and the order in which the outputs explain each other.

    Attributes:
        sites: The inputs as the algebra needs them. Their `y` is a placeholder.
        readings: With a column for each output; None if every cell is an ordinary measurement.
        order: The outputs, from the most measured to the least.
        rows: For each of those, the rows that count; or all rows, if the pattern is traced.
        nested: Each output is known to be measured only where all before it are.
    """

    sites: Observations
    y: Float[Array, "rows outputs"]
    readings: Readings | None
    order: Int[Array, " outputs"]
    rows: tuple[Int[Array, " cells"], ...]
    names: tuple[str, ...] = eqx.field(static=True)
    nested: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        sites: Observations,
        y: Array,
        names: tuple[str, ...],
        readings: Readings | None = None,
        order: Array | None = None,
    ) -> Self:
        sites = dataclasses.replace(sites, readings=None)
        if sites.mask is not None:
            y = xp.where(sites.mask[:, None], y, np.nan)
        counted = ~xp.isnan(y) if readings is None else ~xp.isnan(y) & ~readings.wild
        if order is None:
            order = xp.argsort(-xp.sum(counted, axis=0), stable=True)
        if not is_concrete(counted):
            return cls(sites, y, readings, order, (np.arange(len(y)),) * len(names), names, False)
        limits.COKRIGED_CELLS.check(counted.sum(), "y")
        rows = tuple(np.flatnonzero(counted[:, output]) for output in order)
        nested = all(np.isin(later, earlier).all() for earlier, later in itertools.pairwise(rows))
        samples = cls(sites, y, readings, order, rows, names, nested)
        if is_concrete(sites.basis):
            samples._require_trends()
        return samples

    @property
    def observed(self) -> Bool[Array, "rows outputs"]:
        return ~xp.isnan(self.y)

    @property
    def counted(self) -> Bool[Array, "rows outputs"]:
        return self.observed if self.readings is None else self.observed & ~self.readings.wild

    def cells(self, table: Array) -> list[Array]:
        """A table's entries at the cells that count, output by output in their `order`."""
        return [take(table, (rows, self.order[at])) for at, rows in enumerate(self.rows)]

    def column(self, output: int) -> Observations:
        """One output at every row. An empty cell holds another's value, and is masked."""
        observed, y = self.observed[:, output], self.y[:, output]
        filled = xp.where(observed, y, stop_gradient(take(y, observed.argmax())))
        readings = self.readings and self.readings.select((slice(None), output))
        return dataclasses.replace(self.sites, y=filled, mask=observed, readings=readings)

    def alone(
        self, output: int, field: FieldPrior, rows: Array, regressors: Array | None = None
    ) -> Observations:
        """One output at some `rows`, as a field of its own with any more terms in its mean."""
        column = self.column(output)
        terms = column.basis[rows]
        terms = terms if regressors is None else np.column_stack([terms, regressors])
        trend, points = Trend.of("zero", terms[:, :0], terms), column.points[rows]
        return dataclasses.replace(
            column,
            x=column.x[rows],
            y=column.y[rows],
            covariates=terms,
            error_variances=column.error_variances[rows],
            mask=None,
            points=points,
            basis=trend.basis(terms[:, :0], terms),
            trend=trend,
            solver=field.solver_for(points, None),
            covariate_names=None,
            encoding=dataclasses.replace(column.encoding, design=None),
            term_names=tuple(inputs.default_names(None, "term", terms.shape[1])),
            readings=column.readings and column.readings.select(rows),
        )

    def sample_at(self, targets: FieldTargets) -> Int[Array, "targets outputs"]:
        """The first row at each target's very place in which an output was not measured."""
        known = self.sites.points.reshape(len(self.y), -1)
        points = stop_gradient(targets.points.reshape(-1, known.shape[1]))
        size = xp.maximum(xp.abs(known).max(), xp.abs(self.sites.x).max())
        rounding = 4 * xp.finfo(np.result_type(points.dtype, 1.0)).eps * stop_gradient(size)
        same = ~targets.incomplete[:, None]
        for axis in range(known.shape[1]):
            same = same & (xp.abs(points[:, axis, None] - known[:, axis]) <= rounding)
        wanted = (
            same & empty for empty in (~self.observed & xp.any(self.observed, axis=1)[:, None]).T
        )
        rows = [xp.where(each.any(axis=1), each.argmax(axis=1), NO_SAMPLE) for each in wanted]
        return xp.stack(rows, axis=1)

    def record(self, rows: Any = slice(None)) -> dict[str, Any]:
        """The user's own columns, from which all else can be laid out again."""
        record = {"sites": self.sites.record(rows), "y": self.y[rows], "names": list(self.names)}
        readings = self.readings and vars(self.readings.select(rows))
        return record | {"readings": readings, "order": self.order}

    @classmethod
    def from_record(cls, field: FieldPrior, record: dict[str, Any]) -> Self:
        sites = _frame_of(field).prepare_record(record["sites"])[1]
        readings = record["readings"] and Readings(**record["readings"])
        return cls.of(sites, record["y"], tuple(record["names"]), readings, record["order"])

    def _require_trends(self) -> None:
        terms = self.sites.trend.size
        for output, rows in zip(self.order, self.rows, strict=True):
            basis = self.sites.basis[rows]  # older NumPy has no rank for an empty matrix
            if len(rows) < max(terms, 1) or (terms and np.linalg.matrix_rank(basis) < terms):
                raise InputError(
                    f"Output {self.names[output]!r} is measured in {len(rows)} rows, which cannot "
                    f"settle the {terms} terms of its mean. Add data, with some in every category; "
                    "or use a simpler trend; or leave that output out."
                )


def located(
    field: FieldPrior, x: Data, y: Data, covariates: Data, error_variances: Data, *, distinct: bool
) -> tuple[Observations, Array, Array, tuple[str, ...]]:
    """The sites in use, their rows in the user's table, the whole of y, and the outputs' names.

    With `distinct`, exact copies of a row count once.
    """
    rows = len(inputs.as_table(y, "y"))
    table, names = as_outputs(y, rows)
    labels = np.arange(rows)
    if is_concrete(table):
        for name, column in zip(names, table.T, strict=True):
            suspects.warn_of_missing_codes(column, f"Output {name!r}")
        if distinct:
            labels = np.unique(np.nan_to_num(table, nan=np.inf), axis=0, return_inverse=True)[1]
        labels = np.where(np.isnan(table).all(axis=1), np.nan, labels.ravel())
    # Fractions stand in for the values, as none of them looks like a code for a missing one.
    sites = observe(
        _frame_of(field), x, labels / rows, covariates, error_variances, Readings.plain(rows)
    )
    assert sites.readings is not None
    return sites, sites.readings.position, table, names


def _frame_of(field: FieldPrior) -> FieldPrior:
    """The field's view of the inputs, with no demands on the values."""
    return dataclasses.replace(
        field, nugget=1.0, transform=None, scale_prior=(4.0, 1.0), scale=None, neighbours=None
    )
