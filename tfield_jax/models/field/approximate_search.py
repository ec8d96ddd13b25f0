"""`krige` beyond a few hundred rows, where a search on the exact likelihood would be slow.

Parameters need far less of the data than predictions do. So the search runs on the
nearest-neighbour likelihood, from a sample of its terms, and all rows are conditioned on once.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import final

import numpy as np
from scipy.linalg import qr

from tfield_jax.core.parameters import Domain, parameter
from tfield_jax.fitting.search import Objective
from tfield_jax.kernels import Exponential, Kernel, Matern32, Matern52, Radial, Sum
from tfield_jax.models.field import selection, solver_choice
from tfield_jax.models.field.candidates import Candidates
from tfield_jax.models.field.climbing import climb
from tfield_jax.models.field.model import Field
from tfield_jax.models.field.observations import Observations
from tfield_jax.models.field.posterior import FieldPosterior
from tfield_jax.models.field.selection import Choice
from tfield_jax.numerics.arrays import Array
from tfield_jax.solvers.vecchia import Vecchia

# Rows that are searched on the exact likelihood. In many dimensions neighbours screen less.
EXACT_SEARCH_UP_TO = {"map": 800, "many inputs": 1500}
SEARCH_NEIGHBOURS = 20
SEARCH_TERMS = 5000
TOLERANCE = 0.02  # in log evidence

_LAYERS = (Matern52(), Matern32(), Exponential())


@final
class _Nested(Radial):
    """Three scales of variation that share one anisotropy, smooth at the shortest.

    Dense data pin a single kernel to the spacing of the rows, and it then cannot bridge a gap.
    """

    ratios: Array = parameter(
        Domain(log=True, starts=(2, 50), limits=(1, 1e4)), default=(6.0, 6.0), kw_only=True
    )
    odds: Array = parameter(
        Domain(log=True, starts=(0.1, 10), limits=(1e-6, 1e6)), default=(2.0, 2.0), kw_only=True
    )

    def profile(self, r: Array) -> Array:
        short, middle, long = (layer.profile for layer in _LAYERS)
        wide = self.odds[0] * middle(r / self.ratios[0]) + self.odds[1] * long(
            r / self.ratios.prod()
        )
        return (short(r) + wide) / (1 + self.odds.sum())

    def as_sum(self) -> Sum:
        short, middle, long = (
            dataclasses.replace(layer, length_scale=self.length_scale * factor, **self.angles)
            for layer, factor in zip(_LAYERS, np.cumprod([1, *self.ratios]), strict=True)
        )
        wide = Sum(middle, long, weight=self.odds[0] / self.odds.sum())
        return Sum(short, wide, weight=1 / (1 + self.odds.sum()))


def applies(field: Field, data: Observations) -> bool:
    """Whether the search for this field's mode should run on the nearest-neighbour likelihood."""
    most = EXACT_SEARCH_UP_TO["map" if len(data.extent.ravel()) <= 3 else "many inputs"]
    return field.neighbours is not None or (field.kernel.stationary and len(data.y) > most)


def at_mode(
    field: Field, data: Observations, fixed: Sequence[str], open_solver: bool
) -> FieldPosterior:
    """As `selection.at_mode`. Where the family is open, large data may get a sum of three."""
    # A first fit tells which points are near each other.
    field = rough_mode(field, data, fixed, starts=4)
    data, rough = _laid_out(field, data)

    choice = selection.choose(_objective(field, data, rough, fixed), TOLERANCE)
    if _may_nest(field.kernel, data):
        nested = _objective(_nested_from(field, choice.field), data, rough, fixed)
        choice = _better(choice, selection.choose(nested, TOLERANCE))
    notes = (*choice.notes, _search_note(rough, data))
    field = choice.field
    if open_solver:
        field, data = solver_choice.with_enough_neighbours(field, data)
    return choice._replace(field=field, notes=notes).posterior_given(data)


def rough_mode(field: Field, data: Observations, fixed: Sequence[str], starts: int) -> Field:
    """After one loose climb, in the first family. One start is the field's own values."""
    if applies(field, data):
        objective = _objective(field, *_laid_out(field, data), fixed)
    else:
        objective = selection.objective_for(field, data, fixed)
    top = climb(objective, objective.space.starts(starts), 10 * TOLERANCE).position
    return objective.space.build(np.asarray(top, float))


def resolved(field: Field) -> Field:
    """With an ordinary kernel, of the first family if that is still open."""
    kernel = field.kernel.resolved(0) if isinstance(field.kernel, Candidates) else field.kernel
    return dataclasses.replace(field, kernel=kernel)


def _laid_out(field: Field, data: Observations) -> tuple[Observations, Vecchia]:
    """The data as suits the field's kernel, and the solver that the search uses."""
    kernel = resolved(field).kernel
    data = data.suited_to(kernel)
    if isinstance(data.solver, Vecchia):
        solver = data.solver.thinned(SEARCH_NEIGHBOURS)
    else:
        solver = Vecchia.of(kernel, data.points, SEARCH_NEIGHBOURS)
    # Without these rows the sample might miss a rare category, and leave the trend singular.
    spanning = qr(data.basis.T, mode="r", pivoting=True)[1][: data.trend.size]
    return data, solver.sampled(SEARCH_TERMS, including=spanning)


def _objective(
    field: Field, data: Observations, solver: Vecchia, fixed: Sequence[str]
) -> Objective:
    whole = selection.objective_for(field, dataclasses.replace(data, solver=solver), fixed)
    return dataclasses.replace(whole, share=np.asarray(1 / solver.weights.max()))


def _may_nest(kernel: Kernel, data: Observations) -> bool:
    open_family = isinstance(kernel, Candidates) and len(kernel.families) > 1
    return open_family and len(data.y) > solver_choice.DENSE_UP_TO and len(data.extent) <= 3


def _nested_from(pilot: Field, single: Field) -> Field:
    """A start with the pilot's anisotropy, whose two shorter scales flank the single kernel's."""
    assert isinstance(pilot.kernel, Candidates)
    assert isinstance(single.kernel, Radial)
    ratios = single.kernel.length_scale / pilot.kernel.resolved(0).length_scale
    change = np.exp(np.mean(np.log(ratios)))
    size = pilot.kernel.size * change / 2
    kernel = dataclasses.replace(pilot.kernel, families=(_Nested(),), size=size)
    return dataclasses.replace(single, kernel=kernel)


def _better(single: Choice, nested: Choice) -> Choice:
    gain, price = single.loss - nested.loss, 2 * math.log(SEARCH_TERMS)
    if not gain > price:
        verdict = "Nested structures did not fit clearly better, so the covariance model has one."
        return single._replace(notes=(*single.notes, verdict))
    assert isinstance(nested.field.kernel, _Nested)
    field = dataclasses.replace(nested.field, kernel=nested.field.kernel.as_sum())
    intervals = {name: ends for name, ends in nested.intervals.items() if name == "nugget"}
    verdict = "The values vary at several scales, so the covariance model nests three structures."
    return Choice(field, nested.loss, intervals, (*nested.notes, verdict))


def _search_note(solver: Vecchia, data: Observations) -> str:
    share = (
        f", at a sample of {len(solver.sets):,} points" if len(solver.sets) < len(data.y) else ""
    )
    return (
        f"To save time, the covariance model was fitted on each point's {solver.neighbours} "
        f"nearest neighbours{share}."
    )
