"""Stand-ins for censored values, by expectation propagation.

Each is the Gaussian measurement that would move a row's leave-one-out prediction just as knowing
its side of the limit does. With them the t formulas hold as for any other data.
"""

import numpy as np
from scipy import special

from tfield_jax.models.field.observations import Observations
from tfield_jax.models.field.prior import FieldPrior
from tfield_jax.numerics.backend import to_host

STEP = 0.7  # all rows move at once, which overshoots unless it is damped
_LEAST_SHRINKAGE = 1e-3  # keeps a stand-in's variance within what float32 can take away again


def first_stand_ins(field: FieldPrior, data: Observations, first: int = 0) -> Observations:
    """A little beyond each limit from row `first` on, before anything is known of the field."""
    assert data.readings is not None
    readings, later = data.readings, np.arange(len(data.y)) >= first
    step = 0.5 * readings.side * field.spread(data)
    offset, variance = np.where(later, [step, step**2], [readings.offset, readings.variance])
    return data.with_readings(offset=offset, variance=variance)


def with_stand_ins(
    field: FieldPrior, data: Observations, sweeps: int = 8, first: int = 0
) -> Observations:
    """The stand-ins that suit a field with these parameters. Rows before `first` keep theirs."""
    assert data.readings is not None
    rows = first + np.flatnonzero(data.readings.censored[first:])
    side = data.readings.side[rows]
    offset, variance = np.array([data.readings.offset, data.readings.variance], float)
    data = data.suited_to(field.kernel)
    for _ in range(sweeps):
        values = field.values(data)
        cavity = to_host(field.closed_form(data)).left_out(values, data)[rows]
        scale = np.maximum(cavity.scale, 1e-6 * np.asarray(field.scale))
        beyond = side * (cavity.loc - (values - offset)[rows]) / scale
        hazard = np.sqrt(2 / np.pi) / special.erfcx(np.maximum(-beyond, -30) / np.sqrt(2))
        shrinkage = np.clip(hazard * (hazard + beyond), _LEAST_SHRINKAGE, 1 - 1e-6)
        precision = STEP * shrinkage / (1 - shrinkage) / scale**2
        pull = precision * side * scale * (beyond + hazard / shrinkage)
        kept = (1 - STEP) / variance[rows]
        offset[rows] = (kept * offset[rows] + pull) / (kept + precision)
        variance[rows] = 1 / (kept + precision)
        data = data.with_readings(offset=offset.copy(), variance=variance.copy())
    return data
