"""The solver for a field whose user has left it open."""

import dataclasses

import numpy as np
from scipy.spatial import KDTree

from tfield_jax.core import limits
from tfield_jax.models.field.model import Field
from tfield_jax.models.field.observations import Observations
from tfield_jax.models.field.prior import FieldPrior
from tfield_jax.solvers.dense import Dense
from tfield_jax.solvers.metric import metric_of

DENSE_UP_TO = 6000  # rows
NEIGHBOURS = 30
_PROBES = 16
_WORTHWHILE = 1.05  # the error with that many neighbours, over the error with twice as many


def neighbours_for(rows: int) -> int | None:
    """Before anything is known of the kernel."""
    return NEIGHBOURS if rows > DENSE_UP_TO else None


def with_enough_neighbours(field: Field, data: Observations) -> tuple[Field, Observations]:
    """Twice as many for a smooth, noisy field, where even distant rows help to cancel the noise."""
    count = field.neighbours or 0
    affordable = 0 < 2 * count * len(data.y) <= limits.NEIGHBOUR_PAIRS.most
    if not (affordable and field.kernel.stationary):
        return field, data
    if _error(field, data, 3 * count) <= _WORTHWHILE * _error(field, data, 6 * count):
        return field, data
    field = dataclasses.replace(field, neighbours=2 * count)
    return field, dataclasses.replace(data, solver=field.solver_for(data.points, data.mask))


def _error(field: Field, data: Observations, count: int) -> float:
    """Of the field at some rows, if each is kriged from so many of the nearest others."""
    places = data.points @ metric_of(field.kernel, data.points.shape[1])
    probes = np.random.default_rng(0).choice(places, _PROBES)
    noise = np.full(count, field.nugget * np.median(data.error_variances))

    def variance(rows: np.ndarray) -> float:
        factor = Dense().factorise(field.kernel, data.points[rows[1:]], noise, noise[:, None])
        return float(factor.project(data.points[rows[:1]])[1][0])

    nearest = KDTree(places).query(probes, count + 1)[1]
    return float(np.sqrt(np.mean([variance(rows) for rows in nearest])))


def solver_notes(field: FieldPrior, data: Observations) -> list[str]:
    if field.neighbours is None:
        return []
    return [
        f"These {len(data.y):,} rows are kriged with the nearest-neighbour (Vecchia) "
        f"approximation, using {field.neighbours} neighbours."
    ]
