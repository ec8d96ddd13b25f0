"""Stand-ins for censored values, by expectation propagation.

Each is the Gaussian measurement that would move a row's leave-one-out prediction just as knowing
its side of the limit does. With them the t formulas hold as for any other data.
"""

import numpy as np
from scipy import special

from tfield_jax.models.field.model import Field
from tfield_jax.models.field.observations import Observations

STEP = 0.7  # all rows move at once, which overshoots unless it is damped
_LEAST_SHRINKAGE = 1e-3  # keeps a stand-in's variance within what float32 can take away again


def first_stand_ins(field: Field, data: Observations) -> Observations:
    """A little beyond each limit, before anything is known of the field."""
    assert data.readings is not None
    spread, side = field.spread(data), data.readings.side
    return data.with_readings(offset=0.5 * side * spread, variance=0.25 * side**2 * spread**2)


def with_stand_ins(field: Field, data: Observations, sweeps: int = 8) -> Observations:
    """The stand-ins that suit a field with these parameters."""
    assert data.readings is not None
    rows = np.flatnonzero(data.readings.censored)
    side, offset, variance = data.readings.side[rows], *np.zeros((2, len(data.y)))
    offset[rows], variance[rows] = data.readings.offset[rows], data.readings.variance[rows]
    data = data.suited_to(field.kernel)
    for _ in range(sweeps):
        values = field.values(data)
        cavity = field.kriging_given(data).left_out(values, data)[rows]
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
