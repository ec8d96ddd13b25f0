"""The closed form for one kernel and nugget. Everything here is on the model's scale, and pure."""

import dataclasses
from typing import NamedTuple, Self, final

import numpy as np
from jaxtyping import Float

from tfield_jax.core.module import Module
from tfield_jax.core.precision import precise
from tfield_jax.distributions import MultivariateT, StudentT
from tfield_jax.kernels import Kernel
from tfield_jax.models.field.observations import FieldTargets, Observations
from tfield_jax.numerics.arrays import Array, Key, Scalar
from tfield_jax.numerics.backend import is_concrete, take, xp
from tfield_jax.numerics.dispatch import compiled_unless
from tfield_jax.numerics.linalg import safe_sqrt
from tfield_jax.solvers import devices
from tfield_jax.solvers.base import Factor
from tfield_jax.solvers.dense import DenseFactor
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

    def mean_from(self, projected: Array, basis: Array) -> tuple[Array, Array]:
        """loc and u, given k′R⁻¹[H, residuals] and h. A stack of regressions gives a row each."""
        unexplained = basis - projected[..., :-1]
        loc = self.least_squares @ basis.T + projected[..., -1]
        return loc + (unexplained * self.correction[..., None, :]).sum(axis=-1), unexplained

    def predicted(self, projected: Array, variance: Array, basis: Array) -> tuple[Array, Array]:
        """loc and C(x, x), given what `Factor.project` found."""
        loc, unexplained = self.mean_from(projected, basis)
        return loc, variance + ((unexplained @ self.covariance) * unexplained).sum(axis=-1)


class KnownNoise(NamedTuple):
    """Error variances beside the nugget, as shares of σ²."""

    rows: Float[Array, " rows"] | float
    typical: Float[Array, ""]  # a new measurement's


class Tails(NamedTuple):
    """How errors depart from the closed form's.

    Attributes:
        df: In place of the regression's.
        widening: A factor on every error.
        span: The median and the end of the values' long tail. Between them an error grows in
            that all points share, up to `shared` times each one's own.
    """

    df: Float[Array, ""]
    widening: Float[Array, ""]
    span: Float[Array, " 2"]
    shared: Float[Array, ""]

    def shared_at(self, loc: Array) -> Array:
        median, end = self.span[..., :1], self.span[..., 1:]
        return self.shared[..., None] * xp.clip((loc - median) / (end - median), 0, 1)


@final
class Kriging(Module):
    """Any set of new points is multivariate t, with scale matrix (S/df)·C:

    loc(x) = h′β̂ + k′R⁻¹(y − Hβ̂),  C(x, x′) = k(x, x′) − k′R⁻¹k′ + u′G⁻¹u′,  u = h − H′R⁻¹k.

    `tails`, and the targets' `spread`, `bump` and `mean`, change that t as `adapted` says.
    """

    factor: Factor
    regression: Regression
    nugget: Float[Array, ""]
    known: KnownNoise | None = None
    tails: Tails | None = None

    @property
    def df(self) -> Float[Array, ""]:
        """Of predictions."""
        return self.regression.df if self.tails is None else self.tails.df

    @property
    def noise(self) -> Float[Array, ""]:
        """A new measurement's error variance, as a share of σ²."""
        return self.nugget if self.known is None else self.nugget + self.known.typical

    @property
    def scale(self) -> Float[Array, ""]:
        """The estimate √(S/df) of σ."""
        return safe_sqrt(self.regression.squares / self.regression.df)

    def noise_at(self, data: Observations) -> Float[Array, " rows"]:
        """Each row's own error variance, as a share of σ²."""
        return self.nugget * data.error_variances + (self.known.rows if self.known else 0)

    def with_kernel(self, kernel: Kernel) -> Self:
        """The same, with its kernel in another form."""
        return dataclasses.replace(self, factor=dataclasses.replace(self.factor, kernel=kernel))

    def marginals(self, targets: FieldTargets, latent: bool, tolerance: float) -> Marginals:
        """At any number of targets, by the factor's fastest path."""
        projection = project(self.factor, targets.points, tolerance, 0 if latent else self.noise)
        return self.marginals_from(projection, targets, latent)

    def marginals_from(
        self, projection: tuple[Array, Array], targets: FieldTargets, latent: bool
    ) -> Marginals:
        """Given what `Factor.project` found. A stack of closed forms gives a row each."""
        loc, share = self.regression.predicted(*projection, targets.basis)
        scale = self.scale[..., None] * safe_sqrt(share + (0 if latent else self.noise[..., None]))
        loc, scale = self.adapted_marginals(loc, scale, targets)
        return targets.blanked(loc), targets.blanked(scale)

    def adapted(
        self, loc: Array, scale: Array, targets: FieldTargets
    ) -> tuple[Array, Scalar, list[Array]]:
        """The location, a factor for each target's error, and errors that all targets share."""
        spread, shared = 1.0 if targets.spread is None else targets.spread, []
        if self.tails is not None:
            spread = spread * self.tails.widening[..., None]
            shared.append(spread * scale * self.tails.shared_at(loc))
        if targets.bump is not None:  # a wild value may be real, or a slip
            loc = loc + targets.bump
            shared.append(targets.bump / 2)
        return loc if targets.mean is None else loc + targets.mean, spread, shared

    def adapted_marginals(self, loc: Array, scale: Array, targets: FieldTargets) -> Marginals:
        loc, spread, shared = self.adapted(loc, scale, targets)
        if not shared:
            return loc, spread * scale
        return loc, safe_sqrt((spread * scale) ** 2 + sum(error**2 for error in shared))

    @precise
    @compiled_unless(lambda self, targets, latent: self.factor.runs_on_host)
    def joint(self, targets: FieldTargets, latent: bool) -> MultivariateT:
        """An incomplete target counts as known, so that it has no bearing on the others."""
        projected, covariance = self.factor.joint(targets.points)
        loc, unexplained = self.regression.mean_from(projected, targets.basis)
        covariance += unexplained @ self.regression.covariance @ unexplained.T
        # The first term lifts a variance that rounding has left just below zero.
        extra = xp.maximum(-xp.diagonal(covariance), 0) + (0 if latent else self.noise)
        matrix = self.scale**2 * (covariance + xp.diag(extra))
        loc, spread, shared = self.adapted(loc, safe_sqrt(xp.diagonal(matrix)), targets)
        matrix *= xp.outer(spread, spread)
        for error in shared:
            matrix += xp.outer(error, error)
        used = ~targets.incomplete[:, None] & ~targets.incomplete
        return MultivariateT(self.df, loc, used * matrix)

    def draws(self, key: Key, count: int, targets: FieldTargets, latent: bool) -> Array:
        return self.joint(targets, latent).sample(key, count)

    def left_out(self, values: Float[Array, " rows"], data: Observations) -> StudentT:
        """Residual (Py)ᵢ/Pᵢᵢ, C = 1/Pᵢᵢ, S − (Py)ᵢ²/Pᵢᵢ and df − 1; not `adapted`."""
        if data.slopes is not None:
            return self._left_out_with_slopes(values, *data.slopes.beside_rows(len(values)))
        _, weighted, precision = self.precision_parts()
        df, variance = self.regression.df - 1, 1 / precision
        # Where all the other values are equal, rounding would leave no scale at all.
        squares = self.regression.squares
        squares = xp.maximum(squares - weighted**2 / precision, 1e-14 * squares)
        if self.known is not None and data.readings is not None:  # σ is a parameter, and stays
            squares, variance = (
                df * self.scale**2,
                variance - data.readings.variance / self.scale**2,
            )
        loc, scale = values - weighted / precision, safe_sqrt(squares / df * variance)
        wild = np.zeros(1, bool) if data.readings is None else data.readings.wild
        if is_concrete(wild) and not wild.any():
            return StudentT(df, loc, scale)
        return StudentT(df, *xp.where(wild, self._at_wild_rows(data, wild), xp.stack([loc, scale])))

    def _left_out_with_slopes(self, values: Array, blocks: Array, seen: Array) -> StudentT:
        """A row takes its gradient along, so the same formulas hold for blocks of P."""
        assert isinstance(self.factor, DenseFactor)
        basis, weighted, _ = self.precision_parts()
        roots, basis = take(self.factor.upper_inverse, blocks), take(basis, blocks)
        precision = roots @ roots.mT - basis @ self.regression.covariance @ basis.mT
        padding = np.eye(seen.shape[1]) * (~seen + 1e-12)[:, None]
        covariance = xp.linalg.inv(precision * (seen[:, None] & seen[..., None]) + padding)
        weighted = seen * take(weighted, blocks)
        residuals = (covariance @ weighted[..., None])[..., 0]
        df, squares = self.regression.df - seen.sum(axis=1), self.regression.squares
        squares = xp.maximum(squares - (weighted * residuals).sum(axis=1), 1e-14 * squares)
        return StudentT(df, values - residuals[:, 0], safe_sqrt(squares / df * covariance[:, 0, 0]))

    def _at_wild_rows(self, data: Observations, wild: Array) -> Float[Array, "2 rows"]:
        """They had no say, so they are predicted as new points are. The host skips the others."""
        wanted = wild if is_concrete(wild) else np.ones(wild.shape, bool)
        plain, slot = dataclasses.replace(self, tails=None), np.cumsum(wanted) - 1
        loc, scale = plain.marginals(data.as_targets.select(np.flatnonzero(wanted)), True, 0.0)
        variance = scale[slot] ** 2 + self.noise_at(data) * self.scale**2
        return xp.stack([loc[slot], safe_sqrt(variance)])

    def precision_parts(self) -> tuple[Array, Array, Array]:
        """R⁻¹H, Py, and the diagonal of P = R⁻¹ − R⁻¹HG⁻¹H′R⁻¹."""
        fitted = self.regression
        solved, inverse_diagonal = _inverse_parts(self.factor)
        basis = solved[:, :-1]
        precision = inverse_diagonal - ((basis @ fitted.covariance) * basis).sum(axis=1)
        # A row that alone determines a coefficient has precision 0: nothing else predicts it.
        # A row with no value has next to none, which float32 could not differentiate through.
        precision = xp.maximum(precision, 1e-12 * xp.maximum(inverse_diagonal, 1e3))
        return basis, solved[:, -1] - basis @ fitted.correction, precision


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
@compiled_unless(lambda factor: factor.runs_on_host)
def _inverse_parts(factor: Factor) -> tuple[Array, Array]:
    return factor.inverse_parts()
