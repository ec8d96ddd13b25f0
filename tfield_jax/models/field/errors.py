"""A field's kriging errors, for the design of a network."""

from collections.abc import Sequence

import jax
import numpy as np

from tfield_jax.core.kriging_errors import KrigingErrors, MemberErrors
from tfield_jax.distributions.transforms import Transform
from tfield_jax.models.field.kriging import Kriging
from tfield_jax.models.field.observations import FieldTargets
from tfield_jax.solvers.error_covariance import ErrorCovariance
from tfield_jax.solvers.projection import DEFAULT_TOLERANCE


def field_errors(
    members: Sequence[tuple[float, Kriging]],
    parts: Sequence[FieldTargets],
    transform: Transform | None,
) -> KrigingErrors:
    """A local scale widens a place's error and its noise alike, so it changes only `importance`."""
    targets = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
    errors = [
        MemberErrors(
            float(weight * form.scale**2),
            float(form.noise),
            ErrorCovariance(form.factor, targets.points, targets.basis, form.regression.covariance),
        )
        for weight, form in members
    ]
    factor = np.ones(len(targets.points)) if targets.spread is None else targets.spread
    if transform is not None:
        factor = factor * _slopes(max(members, key=lambda pair: pair[0])[1], targets, transform)
    importance = np.where(targets.incomplete, 0, factor**2)
    return KrigingErrors(errors, importance, targets.incomplete, "the field's variance")


def _slopes(form: Kriging, targets: FieldTargets, transform: Transform) -> np.ndarray:
    """Of the way back to the data's units, across a scale either side of each prediction.

    The tangent at the median would be 0 wherever that lies on a floor, however unsure it is.
    """
    loc, scale = form.marginals(targets, False, DEFAULT_TOLERANCE)
    step = np.maximum(scale, 1e-6 * form.scale) + np.finfo(float).tiny
    return np.asarray(transform.inverse(loc + step) - transform.inverse(loc - step)) / (2 * step)
