"""An average's members at many targets, in single precision wherever that is close enough."""

import dataclasses

import numpy as np

from tfield_jax.core.threads import one_blas_thread
from tfield_jax.kernels.standard import FAMILIES, ordinary
from tfield_jax.models.field.kriging import Kriging, Marginals
from tfield_jax.models.field.observations import FieldTargets
from tfield_jax.numerics.backend import row_of
from tfield_jax.solvers.batching import in_threads
from tfield_jax.solvers.dense import TARGETS_PER_ROW, DenseFactor
from tfield_jax.solvers.fused import FusedFactors

SAMPLE = 256  # targets on which single precision is compared with double
_FEWEST_ROUNDED = 8 * SAMPLE
_BEYOND_SAMPLE = 4  # the worst rounding may be this many times the worst in the sample
_NEARLY_ALL = 0.98  # of the sample must tolerate the rounding, as the rest is done twice
_CHUNK = 8192


def can_fuse(typical: Kriging, targets: FieldTargets) -> bool:
    factor = typical.factor
    standard = type(factor.kernel) in map(type, FAMILIES)
    many = factor.runs_on_host and len(targets.points) >= TARGETS_PER_ROW * len(factor.points)
    return standard and many


@one_blas_thread()
def fused_marginals(
    members: Kriging, targets: FieldTargets, latent: bool, tolerance: float
) -> Marginals:
    """A row for each member, within `tolerance` of its scale."""
    assert isinstance(members.factor, DenseFactor)
    kernels = [ordinary(row_of(members.factor.kernel, i)) for i in range(len(members.nugget))]
    double = FusedFactors.of(members.factor, kernels)  # type: ignore[arg-type]
    plain = dataclasses.replace(members, tails=None)

    def closed_form(factors: FusedFactors, some: FieldTargets) -> np.ndarray:
        bare = FieldTargets(some.points, some.basis, np.zeros(len(some.points), bool))
        with np.errstate(all="ignore"):
            return np.array(plain.marginals_from(factors.project(some.points), bare, latent))

    rounded, least = np.zeros(len(kernels), bool), np.zeros((len(kernels), 1))
    if tolerance > 0 and len(targets.points) >= _FEWEST_ROUNDED:
        sample = targets.select(np.random.default_rng(0).choice(len(targets.points), SAMPLE))
        exact = closed_form(double, sample)
        least = _least_scales(closed_form(double.rounded(~rounded), sample), exact, tolerance)
        rounded = (exact[1] >= least).mean(axis=1) > _NEARLY_ALL
    mixed = double.rounded(rounded)

    def marginals(some: FieldTargets) -> Marginals:
        loc, scale = answers = closed_form(mixed, some)
        if (doubtful := ~(scale >= least)[rounded].all(axis=0)).any():
            answers[..., doubtful] = closed_form(double, some.select(doubtful))
        loc, scale = members.adapted_marginals(loc, scale, some)
        return some.blanked(loc).T, some.blanked(scale).T

    loc, scale = in_threads(marginals, targets, size=_CHUNK)
    return loc.T, scale.T


def _least_scales(rounded: np.ndarray, exact: np.ndarray, tolerance: float) -> np.ndarray:
    """For each member, the scale above which rounding is tolerable."""
    errors = np.abs([rounded[0] - exact[0], rounded[1] ** 2 - exact[1] ** 2])
    in_loc, in_variance = _BEYOND_SAMPLE * errors.max(axis=-1, keepdims=True) / tolerance
    return np.maximum(in_loc, np.sqrt(in_variance / 2))
