"""The little that a model needs from the matrix R = K + diag(noise)."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int, Shaped

from tfield_jax.core.module import Module
from tfield_jax.kernels import Kernel
from tfield_jax.numerics.arrays import Array, Scalar
from tfield_jax.numerics.backend import stop_gradient, xp
from tfield_jax.solvers.stack import KernelStack


class Factor(Module):
    """R, factorised once and applied to some columns Z, ready for any number of predictions.

    Attributes:
        log_det: log|R|.
        gram: Z′R⁻¹Z.
        jitter: What had to be added to R's diagonal; usually 0.
    """

    kernel: Kernel
    points: Shaped[Array, "rows ..."]
    log_det: Float[Array, ""]
    gram: Float[Array, "columns columns"]
    jitter: Float[Array, ""]

    @abc.abstractmethod
    def project(self, targets: Array) -> tuple[Array, Array]:
        """k′R⁻¹Z and k(x, x) − k′R⁻¹k ≥ 0 at each of a batch of targets x."""

    @abc.abstractmethod
    def joint(self, targets: Array) -> tuple[Array, Array]:
        """As `project`, with the whole covariance matrix of the targets."""

    @abc.abstractmethod
    def map_exact(self, function: Callable[..., Any], targets: Array, *rows: Array) -> Any:
        """Stack `function(factor, *row)`, with an exact factor of the data each target sees."""

    @abc.abstractmethod
    def inverse_parts(self) -> tuple[Array, Array]:
        """R⁻¹Z and the diagonal of R⁻¹, from which leaving one out follows."""

    @abc.abstractmethod
    def inverse_at(self, columns: Int[np.ndarray, "rows few"]) -> Float[np.ndarray, "rows few"]:
        """A few entries of each row of R⁻¹, on the host."""

    @abc.abstractmethod
    def applied_to(self, columns: Float[Array, "rows columns"]) -> Self:
        """The same factorisation, for other columns Z."""

    @property
    @abc.abstractmethod
    def amplification(self) -> Float[Array, ""]:
        """Roughly how many times over one rounding error shows in a prediction."""

    @abc.abstractmethod
    def project_many(self, targets: Array, tolerance: float, noise: Scalar) -> tuple[Array, Array]:
        """`project` for any number of targets, by the fastest path. See `projection.project`."""

    @abc.abstractmethod
    def has_shortcut(self, targets: Array, tolerance: float) -> bool:
        """Whether `project_many` has a faster way, on the host, than batches of `project`."""

    def kriged(self, columns: Float[Array, "rows columns"], targets: Array) -> Array:
        """k′R⁻¹·columns at any number of targets, with no variances."""
        return self.applied_to(columns).project_many(targets, 0.0, 0.0)[0]

    @property
    def runs_on_host(self) -> bool:
        """Whether this call's work falls to NumPy and LAPACK, with nothing to compile."""
        return False

    def readied(self, targets: int) -> Self:
        """This factor, with whatever is worth working out once for so many targets."""
        return self


class CholeskyFactor(Factor):
    """R = U′U, with `whitened` = U′⁻¹Z. Row-major U is LAPACK's lower factor, with no copy.

    Attributes:
        leading: U, or its upper left corner if there is a border.
        border: The columns of U for rows that were added later. Kept apart, they spare a copy of
            the corner, which would take longer than finding them.
    """

    leading: Float[Array, "first first"]
    whitened: Float[Array, "rows columns"]
    border: Float[Array, "rows later"] | None = eqx.field(default=None, kw_only=True)

    @property
    def size(self) -> int:
        return self.whitened.shape[-2]

    @property
    def upper(self) -> Float[Array, "rows rows"]:
        if self.border is None:
            return self.leading
        below = xp.zeros_like(self.border[: self.leading.shape[-1]].T)
        return xp.block([[self.leading, self.border[: below.shape[1]]], [below, self.corner]])

    @property
    def corner(self) -> Float[Array, "later later"]:
        """The lower right of U, below the rest of the border."""
        assert self.border is not None
        return self.border[self.leading.shape[-1] :]

    def joined(self) -> Self:
        """The same factor, with U in one array."""
        if self.border is None:
            return self
        return dataclasses.replace(self, leading=self.upper, border=None)


class Reduction(NamedTuple):
    """All that a likelihood needs: log|R|, Z′R⁻¹Z, and the `amplification` of rounding in them."""

    log_det: Float[Array, ""]
    gram: Float[Array, "columns columns"]
    amplification: Float[Array, ""]


def amplification(size: int, least_variance: Scalar) -> Any:
    """The least pivot stands in for the least eigenvalue, and size/10 for the greatest."""
    return size / 10 / xp.maximum(stop_gradient(least_variance), 1e-30)


class Solver(Module):
    """A way to factorise R."""

    @abc.abstractmethod
    def reduce(self, kernel: Kernel, points: Array, noise: Array, columns: Array) -> Reduction:
        """What a likelihood needs of R, with cheap derivatives."""

    @abc.abstractmethod
    def reduce_stack(
        self, kernels: KernelStack, points: Array, noise: Array, columns: Array
    ) -> tuple[Array, Array]:
        """log|R| and Z′R⁻¹Z on the host, for kernels that may each have their own noise and Z."""

    @abc.abstractmethod
    def factorise(self, kernel: Kernel, points: Array, noise: Array, columns: Array) -> Factor:
        """The factor to keep for prediction."""

    def runs_on_host(self, kernel: Kernel, points: Array) -> bool:
        """As `Factor.runs_on_host`."""
        return False

    def suited_to(self, kernel: Kernel, points: Array) -> Self:
        """This solver, or a new one if it was laid out for a kernel of another shape."""
        return self
