"""The little that a model needs from the matrix R = K + diag(noise)."""

import abc
from typing import Self

import equinox as eqx
import numpy as np

from tfield_jax.core.errors import warn
from tfield_jax.kernels import Kernel
from tfield_jax.numerics.arrays import Array


class Factor(eqx.Module):
    """R, factorised once and applied to some columns Z, ready for any number of predictions.

    Attributes:
        log_det: log|R|.
        gram: Z′R⁻¹Z.
        jitter: What had to be added to R's diagonal; usually 0.
    """

    kernel: Kernel
    points: Array
    log_det: Array
    gram: Array
    jitter: Array

    @abc.abstractmethod
    def project(self, targets: Array) -> tuple[Array, Array]:
        """k′R⁻¹Z and k(x, x) − k′R⁻¹k ≥ 0 at each of a batch of targets x."""

    @abc.abstractmethod
    def joint(self, targets: Array) -> tuple[Array, Array]:
        """As `project`, with the whole covariance matrix of the targets."""

    @abc.abstractmethod
    def inverse_parts(self) -> tuple[Array, Array]:
        """R⁻¹Z and the diagonal of R⁻¹, from which leaving one out follows."""

    @abc.abstractmethod
    def amplification(self) -> float:
        """Roughly how many times over one rounding error shows in a prediction."""

    def warn_if_imprecise(self) -> None:
        """Say so if float32 may move predictions by more than 1% of their scale."""
        if self.log_det.dtype != np.float32:
            return
        if not self.amplification() * np.finfo(np.float32).eps < 0.01:
            warn(
                "The correlation matrix is too ill-conditioned for float32: predictions may be "
                "off by more than 1% of their scale. Use float64, or a larger nugget."
            )


class Solver(eqx.Module):
    """A way to factorise R."""

    @abc.abstractmethod
    def reduce(
        self, kernel: Kernel, points: Array, noise: Array, columns: Array
    ) -> tuple[Array, Array]:
        """log|R| and Z′R⁻¹Z, with cheap derivatives: all that a likelihood needs."""

    @abc.abstractmethod
    def factorise(self, kernel: Kernel, points: Array, noise: Array, columns: Array) -> Factor:
        """The factor to keep for prediction."""

    def suited_to(self, kernel: Kernel, points: Array) -> Self:
        """This solver, or a new one if it was laid out for a kernel of another shape."""
        return self
