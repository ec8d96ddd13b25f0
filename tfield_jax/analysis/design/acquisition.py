"""What a run at each input would be worth."""

from collections.abc import Callable
from typing import Any, final

import numpy as np
from jaxtyping import Float

from tfield_jax.analysis.design.runs import Runs
from tfield_jax.distributions.improvement import log_sum
from tfield_jax.kernels.standard import FAMILIES, ordinary
from tfield_jax.models.field.kriging import Marginals
from tfield_jax.models.field.observations import FieldTargets
from tfield_jax.models.field.posterior import AnyFieldPosterior
from tfield_jax.numerics import student
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import row_of
from tfield_jax.solvers.dense import DenseFactor
from tfield_jax.solvers.fused import FusedFactors

_FEWEST_DF = 1.5  # with 1 or fewer, every run's expected improvement is infinite
_FUSED_ROWS = 300


@final
class Acquisition:
    """The log of the field's expected improvement, less the share that noise would hide.

    A noisy best run is partly luck. So each member of an average has its own value to beat: the
    best that it predicts at any run so far.

    Attributes:
        ranked_runs: The rows of the data, from the most promising on.
    """

    def __init__(self, posterior: AnyFieldPosterior, maximize: bool) -> None:
        weights, members = posterior.mixture
        self._posterior, self._marginals = posterior, _latent_marginals(posterior)
        self._side, self._log_weights = 1 if maximize else -1, np.log(weights)[:, None]
        self._df = np.asarray(max(float(posterior.df), _FEWEST_DF))
        self._noise = (members.scale * np.sqrt(members.noise))[:, None]
        at_runs = self._side * self._marginals(Runs.made(posterior).targets(posterior))[0]
        self.ranked_runs = np.argsort(-weights @ at_runs)
        self._best = self._side * at_runs.max(axis=1, keepdims=True)
        self._transform = posterior.clipped_transform
        if self._transform is not None and not np.all(self._gain(members.scale[:, None]) > 0):
            self._transform = posterior.transform  # a limit is reached, so look for runs as good

    def __call__(self, runs: Runs) -> Float[np.ndarray, " runs"]:
        loc, scale = self._marginals(runs.targets(self._posterior))
        with np.errstate(all="ignore"):
            scale = np.maximum(scale, 1e-12 * scale.max() + np.finfo(float).tiny ** 0.25)
            z, measured = self._side * (loc - self._best) / scale, np.hypot(self._noise, scale)
            seen = scale**2 / (measured * (measured + self._noise))  # 1 − noise/measured
            logs = student.log_improvement(self._df, z) + np.log(scale * seen)
            return np.asarray(log_sum(self._log_weights + logs + self._log_slope(z, scale)))

    def _log_slope(self, z: Array, scale: Array) -> Array | float:
        """The data's units for each of the model's, over an improvement of the usual size.

        That stands in for a quadrature at a hundredth of its cost, and is finite after a logarithm.
        """
        if self._transform is None:
            return 0.0
        below = np.minimum(z, 0)
        step = scale * (z - below + (self._df + below**2) / (self._df - 1) / (1.25 - below))
        return np.log(np.maximum(self._gain(step) / step, np.finfo(float).tiny))

    def _gain(self, step: Array) -> Array:
        """In the data's units, from a step beyond the best value on the model's scale."""
        assert self._transform is not None
        values = self._transform.inverse(np.hstack([self._best, self._best + self._side * step]))
        return np.minimum(self._side * (values[:, 1:] - values[:, :1]), 1e200)


def _latent_marginals(posterior: AnyFieldPosterior) -> Callable[[FieldTargets], Marginals]:
    """A row for each member. A search calls this often, so what it can is laid out once."""
    members, typical = posterior.mixture[1], posterior.kriging.factor
    standard = type(typical.kernel) in map(type, FAMILIES)
    if standard and typical.runs_on_host and len(posterior.y) <= _FUSED_ROWS:
        assert isinstance(members.factor, DenseFactor)
        kernels = [ordinary(row_of(members.factor.kernel, i)) for i in range(len(members.nugget))]
        fused = FusedFactors.of(members.factor, kernels)  # type: ignore[arg-type]
        return lambda targets: members.marginals_from(fused.project(targets.points), targets, True)

    def marginals(targets: FieldTargets) -> Marginals:
        t: Any = posterior.mixed(lambda member: member.marginals(targets, True, 0.0))
        return np.atleast_2d(t.loc), np.atleast_2d(t.scale)

    return marginals
