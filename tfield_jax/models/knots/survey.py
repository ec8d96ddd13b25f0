"""A survey's rows, checked and arranged by time slice."""

import dataclasses
from typing import Any, NamedTuple, Self, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from tfield_jax.core import formulas, inputs, suspects
from tfield_jax.core.errors import InputError, note, row_name
from tfield_jax.core.formulas import Design, RawColumns
from tfield_jax.core.geometry import Frame, check_lonlat
from tfield_jax.core.trends import Trend
from tfield_jax.models.knots.covariates import Covariates, Numbers
from tfield_jax.models.knots.random_terms import Formula
from tfield_jax.models.knots.response import Family
from tfield_jax.models.knots.shared_effects import CoefficientPrior
from tfield_jax.numerics.arrays import Array, Data
from tfield_jax.numerics.backend import is_concrete, segment_sum, take, xp

_LARGEST_LOG_OFFSET = 40


class Samples(NamedTuple):
    """Where, when and how a response is measured: a row for each datum or target."""

    x: Float[Array, "rows axes"]
    time: Float[Array, " *rows"]  # targets may share a single one
    design: Float[Array, "rows terms"]
    offset: Float[Array, " rows"]
    trials: Float[Array, " rows"]
    random: Float[Array, "rows columns"]  # of the smooths and the groups

    @classmethod
    def of(cls, family: Family, x: Array, time: Data, offset: Data, trials: Data) -> "Samples":
        """Checked columns, with no terms yet. Useless trials and unlogged effort are refused."""

        def column(values: Data, what: str, default: float) -> Array:
            values = default if values is None else values
            if np.ndim(values) == 0:
                return xp.full(x.shape[:1], inputs.as_numbers(values, what))
            return inputs.as_vector(values, what, x.shape[0])

        counts, shift = column(trials, "trials", 1), column(offset, "offset", 0)
        if (row := _first((counts < 0) | (counts > xp.floor(counts)))) is not None:
            raise InputError(
                f"{inputs.label(trials, 'trials')} is {counts[row]:g} in {row_name(row)}, but "
                "trials are whole numbers from 0."
            )
        if (
            family.link_function
            and (row := _first(xp.abs(shift) > _LARGEST_LOG_OFFSET)) is not None
        ):
            raise InputError(
                f"{inputs.label(offset, 'The offset')} is {shift[row]:g} in {row_name(row)}, but "
                f"an offset is on the {family.link_name} scale. For effort, give its log; on the "
                "command line, use --exposure."
            )
        if trials is not None and not family.has_trials:
            raise InputError(
                f"Only the binomial family has trials, and this model's is {family.name}. For "
                "effort, give its log as the offset."
            )
        when = column(time, "time", 0) if np.ndim(time) else inputs.as_numbers(time, "time")
        return cls(x, when, x[:, :0], shift, counts, x[:, :0])

    def select(self, rows: Any) -> "Samples":
        return Samples(*(take(column, rows) if column.ndim else column for column in self))

    def filled(self, x: Array, time: Array) -> "Samples":
        """With harmless values in place of NaN, which would reach gradients even at no weight."""
        pairs = zip(self, (x, time, 0, 0, 1, 0), strict=True)
        return Samples(*(xp.where(xp.isnan(column), fill, column) for column, fill in pairs))


class Blocks(NamedTuple):
    """The rows in short blocks, each within one slice, so that unequal slices need little padding.

    The shapes depend only on the numbers of rows and slices, so like surveys compile once.
    """

    rows: Int[Array, "blocks length"]  # padding repeats a row
    included: Float[Array, "blocks length"]  # 0 for padding, and for a row that is missing
    slice: Int[Array, " blocks"]

    @classmethod
    def of(cls, time: Array, times: Array) -> "Blocks":
        slices = np.searchsorted(times, time)
        counts = np.bincount(slices, minlength=len(times))
        length = max(len(slices) // (4 * len(counts)), 4)
        shape = len(slices) // length + len(counts), length
        padding = -counts % length
        places = np.arange(len(slices)) + np.repeat(np.cumsum(padding) - padding, counts)
        rows, included = np.zeros(shape, dtype=int), np.zeros(shape)
        rows.flat[places], included.flat[places] = np.argsort(slices, kind="stable"), 1
        rows = np.where(included, rows, rows[:, :1])
        return cls(rows, included, slices[rows[:, 0]])

    def without(self, missing: Array, times: Array) -> tuple["Blocks", Array]:
        """Traced rows cannot be dropped, so they lose their weight.

        A slice that is left empty goes last, with a time of NaN, where it changes nothing.
        """
        included = self.included * ~missing[self.rows]
        empty = segment_sum(included.sum(axis=1), self.slice, len(times)) == 0
        order = xp.argsort(empty, stable=True)
        blocks = Blocks(self.rows, included, xp.argsort(order)[self.slice])
        return blocks, xp.where(empty, np.nan, times)[order]


@final
@dataclasses.dataclass(frozen=True)
class Names:
    """What the user's columns are called. A change of `roles` alone compiles nothing again."""

    coordinates: inputs.Names
    roles: tuple[tuple[str, str], ...] = dataclasses.field(default=(), compare=False)
    crs: str | None = dataclasses.field(default=None, compare=False)


class SearchAid(NamedTuple):
    """What a fit knows of one linear predictor, beyond its data."""

    prior: CoefficientPrior
    unit: Float[Array, "terms terms"]  # changes of the coefficients that move the link alike
    steps: Float[Array, "terms terms"]  # changes that move the likelihood alike
    centre: Array | None = None  # where Laplace's method starts
    own_prior: Any = None  # the user's, on the coefficients
    fits_coefficients: bool = True


@final
class Survey(eqx.Module):
    """Prepared data. `y` is NaN in any row that was found to be incomplete only when traced.

    Only a fit's own copy has `aids`, one for each linear predictor, and the names of the `fitted`.
    """

    samples: Samples
    y: Float[Array, " rows"]
    columns: RawColumns
    frame: Frame
    knots: Float[Array, "knots axes"]  # in the frame
    blocks: Blocks
    times: Float[Array, " slices"]
    covariates: Covariates
    names: Names = eqx.field(static=True)
    aids: tuple[SearchAid, ...] = ()
    fitted: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def design(self) -> Design:
        return self.covariates.design

    @property
    def numbers(self) -> Numbers:
        """The covariates, for the host. A model of format 1 may not have kept them."""
        table = self.columns.by_name()
        kept = table.keys() >= set(self.covariates.columns)
        return self.covariates.numbers(table, len(self.y)) if kept else {}

    def dated(self) -> Self:
        """Knowing which covariates only restate the time."""
        blank = np.full(len(self.y), np.nan)
        columns = jax.tree.map(lambda each: each if is_concrete(each) else blank, self.columns)
        numbers = dataclasses.replace(self, columns=columns).numbers
        covariates = self.covariates.following(numbers, self.samples.time)
        return dataclasses.replace(self, covariates=covariates)

    def explaining(self, y: Array) -> Self:
        """With other values in the same rows. Where one is NaN, its row has no weight."""
        rows, included, slices = self.blocks
        blocks = Blocks(rows, included * take(~xp.isnan(y), rows), slices)
        return dataclasses.replace(self, y=y, blocks=blocks)

    @property
    def points(self) -> Float[Array, "rows axes"]:
        return self.frame.embed(self.samples.x)

    @property
    def time_step(self) -> Array:
        """The unit of time for AR(1) and the walk: 1 for years and the like, else the usual gap."""
        usual = xp.nanmedian(xp.diff(self.times)) if len(self.times) > 1 else 1.0
        return xp.where((usual < 0.5) | (usual > 10), usual, 1.0)

    def responses(self) -> tuple[Array, Array]:
        """`y`, with a possible value in each missing row; and which rows are observed."""
        observed = ~xp.isnan(self.y)
        return xp.where(observed, self.y, self.samples.trials.clip(max=1)), observed

    def orthogonal_terms(self) -> tuple[Array, Array]:
        """Combinations of the terms with mean square 1, and the coefficients that give them."""
        matrix, terms = self.samples.design, self.design.terms
        kind, first = ("constant", 1) if terms[:1] == (formulas.INTERCEPT,) else ("zero", 0)
        trend = Trend.of(kind, matrix[:, :0], matrix[:, first:], terms, ~xp.isnan(self.y))
        return trend.basis(matrix[:, :0], matrix[:, first:]), trend.to_terms()

    def select(self, rows: Array) -> Self:
        """Only these rows. A slice that loses all of its rows stays, so the model is the same."""
        rows, times = rows[~np.isnan(self.y[rows])], self.times[~np.isnan(self.times)]
        whole = {"samples": self.samples, "y": self.y, "columns": self.columns}
        parts = jax.tree.map(lambda column: column[rows], whole)
        blocks = Blocks.of(parts["samples"].time, times)
        return dataclasses.replace(self, blocks=blocks, times=times, **parts)

    def without_redundant_terms(self) -> Self:
        """Leave out, with a warning, the design's columns that the earlier ones imply."""
        if not is_concrete(self.samples.design):
            return self
        needed = dataclasses.replace(self, y=np.ones(len(self.y))).orthogonal_terms()[1].any(axis=1)
        terms = tuple(self.design.terms[column] for column in np.flatnonzero(needed))
        samples = self.samples._replace(design=self.samples.design[:, needed])
        design = dataclasses.replace(self.design, terms=terms)
        covariates = dataclasses.replace(self.covariates, design=design)
        return dataclasses.replace(self, samples=samples, covariates=covariates)

    def targets(
        self, family: Family, x: Data, time: Data, covariates: Data, offset: Data, trials: Data
    ) -> Samples:
        """New rows, read as the survey's were. Covariates may be columns of the data frame `x`."""
        points, times = inputs.as_targets(x, self.samples.x, self.names.coordinates), self.times
        if self.frame.lonlat:
            check_lonlat(points, self.names.coordinates)
        if time is None and len(times) > 1:
            span = f" from {times[0]:g} to {times[-1]:g}" if is_concrete(times) else ""
            raise InputError(
                f"Give `time`: one value, or one for each target. The model was fitted to "
                f"{len(times)} times{span}."
            )
        if offset is None and _first(self.samples.offset != 0) is not None:
            note("No offset was given for the targets, so it is 0: one unit of effort.")
        source = x if covariates is None and inputs.column_names(x) else covariates
        targets = Samples.of(family, points, times[0] if time is None else time, offset, trials)
        # Rounded as the fitted times were, a time that was seen is still known for one.
        time, rows = xp.asarray(targets.time, times.dtype), points.shape[0]
        numbers = self.covariates.at_targets(source, rows, time)
        design, random = self.covariates.matrices(numbers, rows)
        if self.design.columns and is_concrete(design, self.samples.design) and rows:
            known = self.samples.design
            suspects.warn_of_extrapolated_covariates(design, self.design.terms, beside=known)
        return targets._replace(time=time, design=design, random=random)

    def average_terms(self, time: float) -> tuple[Array, Array]:
        """The fixed and the random terms' means over the rows, had they all this fitted time."""
        covariates, rows = self.covariates, len(self.y)
        terms = self.samples.design, self.samples.random
        if covariates.dated:
            at = covariates.times.index(time)
            dated = {name: np.full(rows, by_slice[at]) for name, by_slice in covariates.dated}
            terms = covariates.matrices(self.numbers | dated, rows)
        return terms[0].mean(axis=0), terms[1].mean(axis=0)

    def filled(self, targets: Samples) -> Samples:
        return targets.filled(self.samples.x[0], self.times[0])


def read_covariates(
    formula: str | None, given: Data, rows: Samples, y: Array
) -> tuple[Covariates, Samples, RawColumns, Array]:
    """How they are read, and the rows with their terms; then the rows with no known gap, twice:
    their covariates, and their positions."""
    count, parsed = len(y), Formula.parse(formula)
    table = formulas.as_columns(given, count, parsed.columns)
    gaps = np.where(formulas.incomplete(table, count), np.nan, 0)
    kept = inputs.complete_rows(gaps, *filter(is_concrete, [*rows, y]))
    if not kept.size:
        raise InputError(
            "There are no complete rows: every one lacks a value that the model needs."
        )
    covariates = Covariates.of(parsed, table, kept)
    # A category seen only in rows that are left out must not count as an unseen one.
    stand_in = np.where(np.isin(np.arange(count), kept), np.arange(count), kept[0])
    numbers = covariates.numbers({name: xp.asarray(table[name])[stand_in] for name in table}, count)
    design, random = covariates.matrices(numbers, count)
    rows = rows._replace(design=design + gaps[:, None], random=random)
    return covariates, rows, RawColumns.of(table, kept), kept


def _first(flags: Array) -> int | None:
    """The first row that is flagged, if the host can tell."""
    return int(np.argmax(flags)) if is_concrete(flags) and flags.any() else None
