"""The closed form for one kernel and nugget. Everything here is on the model's scale, and pure."""

import dataclasses
from typing import NamedTuple, Self, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Float

from tfield_jax.core.module import Module
from tfield_jax.core.precision import precise
from tfield_jax.distributions import MultivariateT, StudentT
from tfield_jax.kernels import Kernel
from tfield_jax.models.field.observations import FieldTargets
from tfield_jax.numerics.arrays import Array, Key
from tfield_jax.numerics.backend import xp
from tfield_jax.numerics.linalg import safe_sqrt
from tfield_jax.solvers import devices
from tfield_jax.solvers.base import Factor
from tfield_jax.solvers.projection import project

Marginals = tuple[Float[Array, " targets"], Float[Array, " targets"]]  # location and scale


class Regression(NamedTuple):
    """The posterior of the trend's coefficients, in its orthogonal basis, and of the scale."""

    least_squares: Float[Array, " terms"]
    correction: Float[Array, " terms"]  # β̂ is least_squares + correction
    covariance: Float[Array, "terms terms"]  # G⁻¹
    squares: Float[Array, ""]  # S
    df: Float[Array, ""]
    log_evidence: Float[Array, ""]


@final
class Kriging(Module):
    """Any set of new points is multivariate t, with scale matrix (S/df)·C:

    loc(x) = h′β̂ + k′R⁻¹(y − Hβ̂),  C(x, x′) = k(x, x′) − k′R⁻¹k′ + u′G⁻¹u′,  u = h − H′R⁻¹k.
    """

    factor: Factor
    regression: Regression
    nugget: Float[Array, ""]

    @property
    def df(self) -> Float[Array, ""]:
        return self.regression.df

    @property
    def scale(self) -> Float[Array, ""]:
        """The estimate √(S/df) of σ."""
        return safe_sqrt(self.regression.squares / self.df)

    def with_kernel(self, kernel: Kernel) -> Self:
        """The same, with its kernel in another form."""
        return dataclasses.replace(self, factor=dataclasses.replace(self.factor, kernel=kernel))

    def marginals(self, targets: FieldTargets, latent: bool, tolerance: float) -> Marginals:
        """At any number of targets, by the factor's fastest path."""
        projection = project(self.factor, targets.points, tolerance, 0 if latent else self.nugget)
        return self.marginals_from(projection, targets, latent)

    def marginals_from(
        self, projection: tuple[Array, Array], targets: FieldTargets, latent: bool
    ) -> Marginals:
        """Given what `Factor.project` found."""
        loc, unexplained = self.mean_from(projection[0], targets.basis)
        of_trend = ((unexplained @ self.regression.covariance) * unexplained).sum(axis=1)
        scale = self.scale * safe_sqrt(projection[1] + of_trend + (0 if latent else self.nugget))
        return targets.blanked(loc), targets.blanked(scale)

    def mean_from(self, projected: Array, basis: Array) -> tuple[Array, Array]:
        """loc and u, given k′R⁻¹[H, residuals] and h."""
        fitted, unexplained = self.regression, basis - projected[:, :-1]
        loc = basis @ fitted.least_squares + projected[:, -1] + unexplained @ fitted.correction
        return loc, unexplained

    @precise
    @eqx.filter_jit
    def joint(self, targets: FieldTargets, latent: bool) -> MultivariateT:
        """An incomplete target counts as known, so that it has no bearing on the others."""
        projected, covariance = self.factor.joint(targets.points)
        loc, unexplained = self.mean_from(projected, targets.basis)
        covariance += unexplained @ self.regression.covariance @ unexplained.T
        # The first term lifts a variance that rounding has left just below zero.
        extra = jnp.maximum(-jnp.diagonal(covariance), 0) + (0 if latent else self.nugget)
        used = ~targets.incomplete[:, None] & ~targets.incomplete
        return MultivariateT(self.df, loc, used * self.scale**2 * (covariance + jnp.diag(extra)))

    def draws(self, key: Key, count: int, targets: FieldTargets, latent: bool) -> Array:
        return self.joint(targets, latent).sample(key, count)

    def left_out(self, values: Float[Array, " rows"]) -> StudentT:
        """Residual (Py)ᵢ/Pᵢᵢ, C = 1/Pᵢᵢ, S − (Py)ᵢ²/Pᵢᵢ and df − 1."""
        fitted = self.regression
        solved, inverse_diagonal = _inverse_parts(self.factor)
        basis = solved[:, :-1]
        weighted = solved[:, -1] - basis @ fitted.correction
        precision = inverse_diagonal - ((basis @ fitted.covariance) * basis).sum(axis=1)
        # A row that alone determines a coefficient has precision 0: nothing else predicts it.
        # A row with no value has next to none, which float32 could not differentiate through.
        precision = xp.maximum(precision, 1e-12 * xp.maximum(inverse_diagonal, 1e3))
        squares = fitted.squares - weighted**2 / precision
        scale = safe_sqrt(squares / (self.df - 1) / precision)
        return StudentT(self.df - 1, values - weighted / precision, scale)


def marginals_of_each(
    shared: tuple[Kriging, bool], targets: FieldTargets
) -> tuple[Float[Array, "targets members"], Float[Array, "targets members"]]:
    """For a stack of members at one batch of targets: a program that does not grow with them."""
    members, latent = shared

    def marginals(member: Kriging) -> Marginals:
        return member.marginals_from(member.factor.project(targets.points), targets, latent)

    loc, scale = devices.each(marginals, members)
    return loc.T, scale.T


@precise
@eqx.filter_jit
def _inverse_parts(factor: Factor) -> tuple[Array, Array]:
    return factor.inverse_parts()
