"""From a table of covariates to the columns of the fixed and the random terms."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self, final

import equinox as eqx
import numpy as np

from tfield_jax.core import formulas, inputs
from tfield_jax.core.errors import InputError, note
from tfield_jax.core.formulas import Design
from tfield_jax.models.knots.random_terms import TYPICAL, Formula, RandomTerms
from tfield_jax.numerics.arrays import Array, Data
from tfield_jax.numerics.backend import is_concrete, take, xp

Numbers = dict[str, Array]  # by the name of a column or, for a group, of its term


@final
class Covariates(eqx.Module):
    """How a survey's covariates are read.

    Attributes:
        dated: The covariates that only restate the time, such as the year of C(year), each with
            its number at each of the `times`. At a target they follow the time that is asked for.
    """

    design: Design = eqx.field(static=True)
    random: RandomTerms
    dated: tuple[tuple[str, tuple[float, ...]], ...] = eqx.field(static=True, default=())
    times: tuple[float, ...] = eqx.field(static=True, default=())

    @classmethod
    def of(cls, formula: Formula, table: Mapping[str, Any], rows: Array) -> Self:
        """For these rows of the table."""
        wanted = formula.fixed_columns
        fixed = table if wanted is None else {name: table[name] for name in wanted}
        return cls(Design.of(formula.fixed, fixed, rows), RandomTerms.of(formula, table, rows))

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self._sources.values()))

    @property
    def needed(self) -> tuple[str, ...]:
        """Those that every target must have: neither a group nor a `dated` one."""
        return tuple(name for name in self.design.columns if name not in dict(self.dated))

    @property
    def _sources(self) -> dict[str, str]:
        """The column behind each entry of `numbers`."""
        groups = {group.name: group.column for group in self.random.groups}
        return {name: name for name in self.design.columns} | groups

    def numbers(self, table: Mapping[str, Any], rows: int, used: Array | None = None) -> Numbers:
        """With NaN for a missing value and in the rows not `used`. A word is its position."""
        design = self.design
        fixed = design.numbers(table, rows, used).T if design.columns else ()
        groups = {g.name: g.positions(table[g.column], used) for g in self.random.groups}
        return dict(zip(design.columns, fixed, strict=True)) | groups

    def matrices(self, numbers: Numbers, rows: int) -> tuple[Array, Array]:
        """The columns of the fixed terms, and those of the random ones."""
        fixed = [numbers[name] for name in self.design.columns]
        design = self.design.terms_at(xp.column_stack(fixed)) if fixed else None
        design = self.design.matrix({}, rows) if design is None else design
        return design, self.random.matrix(numbers, rows)

    def levels(self, numbers: Numbers) -> dict[str, Array]:
        """For each category of the fixed terms, as in "year 2003", which rows are in it."""
        return {
            f"{name} {label}": numbers[name] == mark
            for name, labels in self.design.categories.items()
            for label, mark in zip(labels, formulas.marks_of(labels), strict=True)
        }

    def following(self, numbers: Numbers, time: Array) -> Self:
        """Knowing which of the data's `numbers` label the slices, or are linear in time."""
        times, first = np.unique(time, return_index=True)
        if len(times) < 2:
            return self
        dated = {}
        for name, column in numbers.items():
            by_slice = column[first]
            if len(set(by_slice)) < len(first) or any(by_slice[times.searchsorted(time)] != column):
                continue
            labels = name in self.design.categories or name not in self.design.columns
            straight = np.allclose(_line(by_slice, times, times), by_slice, rtol=1e-9)
            if labels or (straight and len(times) > 2) or np.array_equal(by_slice, times):
                dated[name] = tuple(by_slice.tolist())
        known = tuple(times.tolist()) if dated else ()
        return dataclasses.replace(self, dated=tuple(dated.items()), times=known)

    def at_targets(self, source: Data, rows: int, time: Array) -> Numbers:
        """A group or a `dated` covariate may be left out."""
        dated, sources, times = dict(self.dated), self._sources, np.array(self.times, time.dtype)
        given = () if source is None else inputs.covariate_names(source) or self.columns
        wanted = tuple(name for name in self.columns if name in self.needed or name in given)
        table = formulas.as_columns(source, rows, wanted)
        blanks = {name: np.full(rows, np.nan) for name in self.columns if name not in table}
        numbers = self.numbers(blanks | table, rows)
        for group in self.random.groups:
            if group.column not in table and group.name not in dated:
                note(f"The targets have no {group.column!r}, so they are for a typical one.")
                numbers[group.name] = xp.full(rows, TYPICAL)
        for name, by_slice in dated.items():
            place = xp.sum(times[None] < xp.reshape(time, (-1, 1)), axis=1).clip(max=len(times) - 1)
            seen, own = take(times, place) == time, take(np.array(by_slice), place)
            if sources[name] not in table:
                numbers[name] = self._unseen(name, time, times, seen) + xp.zeros(rows)
            elif is_concrete(seen, numbers[name]) and np.any(seen & (numbers[name] != own)):
                note(f"{sources[name]!r} stands for the time, so it follows the time asked for.")
            numbers[name] = xp.where(seen, own, numbers[name])
        return numbers

    def _unseen(self, name: str, time: Array, times: Array, seen: Array) -> Array:
        """A `dated` covariate at a time that was not fitted."""
        for group in self.random.groups:
            if group.name == name:
                return np.asarray(len(group.levels))
        if name not in self.design.categories:
            return _line(np.array(dict(self.dated)[name]), times, time)
        if is_concrete(seen) and (unseen := np.extract(~seen & ~np.isnan(time), time)).size:
            raise InputError(
                f"The model has a term for each {name!r}, and none for the time {unseen[0]:g}. To "
                f"borrow one, give the targets that {name!r}. To forecast, fit with "
                "time_effect='walk' in place of the term."
            )
        return 0 * time + np.inf  # which is no category, as the running program will say


def _line(by_slice: Array, times: Array, time: Array) -> Array:
    """Through the values in the first two slices."""
    return by_slice[0] + (time - times[0]) * (by_slice[1] - by_slice[0]) / (times[1] - times[0])
