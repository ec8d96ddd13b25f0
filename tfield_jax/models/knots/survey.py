"""A survey's rows, checked and arranged by time slice."""

import dataclasses
from typing import Any, NamedTuple, Self, final

import equinox as eqx
import jax
import numpy as np

from tfield_jax.core import inputs
from tfield_jax.core.errors import InputError, note, row_name
from tfield_jax.core.geometry import Frame, check_lonlat
from tfield_jax.core.trends import Trend
from tfield_jax.models.knots import formulas
from tfield_jax.models.knots.families import Binomial, Family
from tfield_jax.models.knots.formulas import INTERCEPT, Design, RawColumns
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import is_concrete

_LARGEST_LOG_OFFSET = 40


class Samples(NamedTuple):
    """Where, when and how a response is measured: a row for each datum or target."""

    x: Array
    time: Array
    design: Array
    offset: Array
    trials: Array

    def select(self, rows: Any) -> "Samples":
        return Samples(*(column[rows] for column in self))


class Blocks(NamedTuple):
    """The rows in short blocks, each within one slice, so that unequal slices need little padding.

    The shapes depend only on the numbers of rows and slices, so like surveys compile once.
    """

    rows: Array  # (blocks, length); padding repeats a row
    included: Array  # 0 for padding, and for a row that is held out
    slice: Array  # (blocks,)

    @classmethod
    def of(cls, slices: Array, count: int) -> "Blocks":
        counts = np.bincount(slices, minlength=count)
        length = max(len(slices) // (4 * len(counts)), 4)
        shape = len(slices) // length + len(counts), length
        padding = -counts % length
        places = np.arange(len(slices)) + np.repeat(np.cumsum(padding) - padding, counts)
        rows, included = np.zeros(shape, dtype=int), np.zeros(shape)
        rows.flat[places], included.flat[places] = np.argsort(slices, kind="stable"), 1
        rows = np.where(included, rows, rows[:, :1])
        return cls(rows, included, slices[rows[:, 0]])


@final
class Survey(eqx.Module):
    """Prepared data. `points` and `knots` are in the frame; `steps` count from the first slice."""

    samples: Samples
    y: Array
    columns: RawColumns
    blocks: Blocks
    frame: Frame
    points: Array
    knots: Array
    times: Array
    time_step: Array
    steps: Array
    design: Design = eqx.field(static=True)
    coordinates: inputs.Names = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        samples: Samples,
        y: Array,
        knots: Array,
        design: Design,
        coordinates: inputs.Names,
        lonlat: bool,
        columns: RawColumns,
        times: Array | None = None,
    ) -> Self:
        frame = Frame.around(samples.x, lonlat=lonlat)
        times = np.unique(samples.time) if times is None else times
        slices = np.searchsorted(times, samples.time)
        step = _time_step(times)
        places = frame.embed(samples.x), frame.embed(knots)
        blocks, steps = Blocks.of(slices, len(times)), (times - times[0]) / step
        return cls(
            samples, y, columns, blocks, frame, *places, times, step, steps, design, coordinates
        )

    def select(self, rows: Array) -> Self:
        """Only these rows. A slice that loses all of its rows stays, so the model is the same."""
        whole = {name: getattr(self, name) for name in ("samples", "y", "columns", "points")}
        parts = jax.tree.map(lambda column: column[rows], whole)
        slices = np.searchsorted(self.times, parts["samples"].time)
        return dataclasses.replace(self, blocks=Blocks.of(slices, len(self.times)), **parts)

    def in_steps(self, time: Array) -> Array:
        return (time - self.times[0]) / self.time_step

    def targets(self, x: Any, time: Any, covariates: Any, offset: Any, trials: Any) -> Samples:
        """New rows, read as the survey's were. Covariates may be columns of the data frame `x`."""
        require_concrete(x, time, covariates, offset, trials)
        points = inputs.as_targets(x, self.samples.x, self.coordinates)
        if self.frame.lonlat:
            check_lonlat(points, self.coordinates)
        if time is None and len(self.times) > 1:
            raise InputError(
                f"Give `time`: one value, or one for each target. The model was fitted to times "
                f"from {self.times[0]:g} to {self.times[-1]:g}."
            )
        if offset is None and np.any(self.samples.offset):
            note("No offset was given for the targets, so it is 0: one unit of effort.")
        source = x if covariates is None and inputs.column_names(x) else covariates
        table = formulas.as_columns(source, len(points), self.design.columns)
        design = self.design.matrix(table, len(points))
        return _samples(points, self.times[0] if time is None else time, design, offset, trials)


def read_samples(
    x: Any,
    time: Any,
    covariates: Any,
    offset: Any,
    trials: Any,
    formula: str | None,
    y: Array | None = None,
) -> tuple[Samples, Design, Array, RawColumns]:
    """The complete rows, the design that they give, and their positions."""
    require_concrete(x, time, covariates, offset, trials)
    points = inputs.as_table(x, "x")
    if points.ndim != 2:
        raise InputError(f"x has shape {points.shape}, but needs a row of coordinates per sample.")
    count, wanted = len(points), None if formula is None else formulas.columns_of(formula)
    table = formulas.as_columns(covariates, count, wanted)
    gaps = np.where(formulas.incomplete(table, count), np.nan, 0)
    samples = _samples(points, 0.0 if time is None else time, gaps, offset, trials)
    kept = inputs.complete_rows(*samples, *([] if y is None else [y]))
    if not kept.size:
        raise InputError(
            "There are no complete rows: every one lacks a value that the model needs."
        )
    design = Design.of(formula, table, kept)
    # A category seen only in rows that are left out must not count as an unseen one.
    stand_in = np.where(np.isin(np.arange(count), kept), np.arange(count), kept[0])
    matrix = design.matrix({name: np.asarray(table[name])[stand_in] for name in table}, count)
    return samples._replace(design=matrix), design, kept, RawColumns.of(table, kept)


def without_redundant_terms(samples: Samples, design: Design) -> tuple[Samples, Design]:
    """Leave out, with a warning, the design's columns that the earlier ones imply."""
    needed = np.any(whitening(samples.design, design) != 0, axis=1)
    terms = tuple(term for term, keep in zip(design.terms, needed, strict=True) if keep)
    matrix = samples.design[:, needed]
    return samples._replace(design=matrix), dataclasses.replace(design, terms=terms)


def whitening(matrix: Array, design: Design) -> Array:
    """The coefficients of orthogonal combinations of the terms, each with mean square 1."""
    if not design.terms:
        return np.zeros((0, 0))
    kind, first = ("constant", 1) if design.terms[0] == INTERCEPT else ("zero", 0)
    return Trend.of(kind, matrix[:, :0], matrix[:, first:], design.terms).to_terms()


def check_effort(family: Family, samples: Samples, offset: Any, trials: Any) -> None:
    """Refuse trials that the family has no use for, and effort given in place of its log."""
    huge = np.flatnonzero(np.abs(samples.offset) > _LARGEST_LOG_OFFSET)
    if family.link_function is not None and huge.size:
        raise InputError(
            f"{inputs.label(offset, 'The offset')} is {samples.offset[huge[0]]:g} in "
            f"{row_name(huge[0])}, but an offset is on the {family.link_name} scale. For effort, "
            "give its log; on the command line, use --exposure."
        )
    if trials is not None and not isinstance(family, Binomial):
        raise InputError(
            f"Only the binomial family has trials, and this model's is {family.name}. For effort, "
            "give its log as the offset."
        )


def require_concrete(*data: Any) -> None:
    if not is_concrete(data):
        raise InputError(
            "A KnotField sorts its data on the host, so they cannot be traced: close over them, "
            "and let jit, grad and vmap see the model's parameters."
        )


def _samples(x: Array, time: Any, design: Array, offset: Any, trials: Any) -> Samples:
    def column(values: Any, what: str) -> Array:
        values = [values] * len(x) if np.ndim(values) == 0 else values
        return inputs.as_vector(values, what, len(x))

    counts = column(1.0 if trials is None else trials, "trials")
    if (bad := np.flatnonzero((counts < 0) | (counts > np.floor(counts)))).size:
        raise InputError(
            f"{inputs.label(trials, 'trials')} is {counts[bad[0]]:g} in {row_name(bad[0])}, but "
            "trials are whole numbers from 0."
        )
    offset = column(0.0 if offset is None else offset, "offset")
    return Samples(x, column(time, "time"), design, offset, counts)


def _time_step(times: Array) -> Array:
    """The unit of time for AR(1) and the walk: 1 for years and the like, else the usual gap."""
    usual = np.median(np.diff(times)) if len(times) > 1 else 1.0
    return np.asarray(1.0 if 0.5 <= usual <= 10 else usual)
