"""From prepared data to a closed-form posterior: its kernel, its warp and its stand-ins."""

import dataclasses
from dataclasses import dataclass
from typing import final

import numpy as np

from tfield_jax.core.parameters import find_parameters
from tfield_jax.distributions.transforms import Transform
from tfield_jax.distributions.warp import Warp
from tfield_jax.models.field import approximate_search, censoring, selection, tuning
from tfield_jax.models.field.model import Field
from tfield_jax.models.field.observations import Observations
from tfield_jax.models.field.posterior import AnyFieldPosterior, FieldPosterior
from tfield_jax.numerics.arrays import Intervals


@final
@dataclass(frozen=True)
class FieldSearch:
    """What `krige` was asked for.

    Attributes:
        field: Its form. The parameters not `fixed` are searched.
        warp: Choose a warp, if the data call for one.
        floor: Below a detection limit, values still lie above this.
        open_solver: The number of neighbours was not the user's, and may be raised.
    """

    field: Field
    fixed: tuple[str, ...]
    average: bool
    warp: bool
    floor: float
    open_solver: bool
    seed: int

    def posterior(self, data: Observations) -> AnyFieldPosterior:
        field, readings = self.field, data.readings
        if self.warp:
            field = dataclasses.replace(field, transform=self._no_warp(data))
        if readings is not None and readings.need_scale:
            field = dataclasses.replace(field, scale=field.spread(data))
        if readings is not None and readings.censored.any():
            return self._censored(field, censoring.first_stand_ins(field, data))
        if not self.average:
            posterior = self._at_mode(field, data)
            if not self.warp or _is_skewed(posterior.transform, posterior.intervals, data):
                return posterior
            return _unwarped(posterior)
        if not find_parameters(field.transform):
            return self._averaged(field, data, {})
        typical, intervals = self._typical(field, data)
        if self.warp and not _is_skewed(typical.transform, intervals, data):
            return self._averaged(dataclasses.replace(field, transform=None), data, {})
        field = dataclasses.replace(field, transform=typical.transform)
        return self._averaged(field, data, intervals)

    def _censored(self, field: Field, data: Observations) -> AnyFieldPosterior:
        """The parameters and the stand-ins depend on each other, so they are fitted in turn."""
        if not self.average:
            return self._censored_at_mode(field, data)
        for _ in range(tuning.ROUNDS):
            typical, intervals = self._typical(field, data)
            data = censoring.with_stand_ins(typical, data)
        field = dataclasses.replace(field, transform=typical.transform)
        return self._averaged(field, data, intervals)

    def _censored_at_mode(self, field: Field, data: Observations) -> FieldPosterior:
        """Each round climbs on from the last. Only the final one weighs all the families."""
        for round in range(tuning.ROUNDS):
            field = approximate_search.rough_mode(field, data, self.fixed, 1 if round else 4)
            data = censoring.with_stand_ins(approximate_search.resolved(field), data, sweeps=3)
        best = self._at_mode(field, data)
        assert isinstance(best.model, Field)
        data = censoring.with_stand_ins(best.model, best.data, sweeps=3)
        posterior = best.model.posterior_given(data)
        return dataclasses.replace(posterior, intervals=best.intervals, notes=best.notes)

    def _typical(self, field: Field, data: Observations) -> tuple[Field, Intervals]:
        if self.warp or not find_parameters(field.transform):
            return selection.typical_field(field, data, self.fixed, self.seed)
        posterior = self._at_mode(field, data)
        assert isinstance(posterior.model, Field)
        return posterior.model, posterior.intervals

    def _at_mode(self, field: Field, data: Observations) -> FieldPosterior:
        objective = selection.objective_for(field, data, self.fixed)
        if objective.space.size == 0:
            return field.posterior_given(data)
        if approximate_search.applies(field, data):
            return approximate_search.at_mode(field, data, self.fixed, self.open_solver)
        return selection.at_mode(objective)

    def _averaged(self, field: Field, data: Observations, earlier: Intervals) -> AnyFieldPosterior:
        """With the transform as it stands, and its intervals from an `earlier` search."""
        kernel_alone = dataclasses.replace(field, transform=None)
        if selection.objective_for(kernel_alone, data, self.fixed).space.size == 0:
            return field.posterior_given(data)
        warped = isinstance(field.transform, Warp)
        tempering = tuning.WARPED_TEMPERING if warped else tuning.TEMPERING
        posterior = selection.averaged(field, data, self.fixed, tempering, self.seed)
        own = {name: earlier[name] for name in ("skew", "curve") if warped and name in earlier}
        return dataclasses.replace(posterior, intervals=posterior.intervals | own)

    def _no_warp(self, data: Observations) -> Warp:
        values = data.y[data.counted]
        lowest = values.min()
        if data.readings is not None and np.isfinite(self.floor) and self.floor < lowest:
            below = (data.readings.side < 0).any()
            values = np.append(values, [self.floor + (lowest - self.floor) / 4] * int(below))
        return Warp.spanning(values, float(np.median(data.y[data.measured])))


def _is_skewed(warp: Transform | None, intervals: Intervals, data: Observations) -> bool:
    assert isinstance(warp, Warp)
    skew, (low, high) = abs(float(warp.skew)), intervals.get("skew", (0, 0))
    widths = tuning.SKEW_EVIDENCE * min(len(data.y) / tuning.SKEW_ROWS, 1)
    return bool(skew > max(widths * float(high - low), tuning.LEAST_SKEW))


def _unwarped(posterior: FieldPosterior) -> FieldPosterior:
    """So slight a warp leaves the kernel as it would be without."""
    plain = dataclasses.replace(posterior.model, transform=None).posterior_given(posterior.data)
    intervals = {k: ends for k, ends in posterior.intervals.items() if k not in ("skew", "curve")}
    return dataclasses.replace(plain, intervals=intervals, notes=posterior.notes)
