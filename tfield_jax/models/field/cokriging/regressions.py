"""Each output as a regression on those before it, which is how an inverse Wishart factors.

    y_j = h′β_j + Σ_k θ_jk·y_k + σ_j·e_j,   θ_jk ~ N(0, σ_j²/νψ_k),   σ_j² ~ νψ_j/χ²(ν + links).

Where the regressors are measured, β, θ and σ integrate out exactly. Elsewhere a regressor is its
kriged mean, and its error joins the residual's covariance, at the θ and σ that the data favour.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float

from tfield_jax.models.field.cokriging.samples import Samples
from tfield_jax.models.field.cokriging.structures import Loading, Structures, combined
from tfield_jax.models.field.prior import log_gamma_integral
from tfield_jax.numerics.arrays import Array, Scalar
from tfield_jax.numerics.backend import either, segment_sum, take, under_transform, xp
from tfield_jax.numerics.cholesky import cholesky, invert_lower
from tfield_jax.numerics.linalg import inverse_and_log_det, least_jitter_cholesky, log_determinant

T = TypeVar("T")

# A regressor is an output's measurement, its field without the noise, or its long-range part.
MEASUREMENT, FIELD, LONG_RANGE = range(3)
STRUCTURES_OF = np.triu(np.ones((3, 3)))
ROUNDS = 6  # of estimating θ and σ, and then the error that they carry over
_SETTLED = 1e-9
_DOUBT = 2.0  # the mean of σ² on n degrees of freedom is about 1 + 2/n times its estimate


class Prior(NamedTuple):
    """The inverse Wishart, and which regressors each output has."""

    df: Scalar
    scale: Float[Array, " outputs"]
    links: Bool[Array, "outputs kinds outputs"]

    @property
    def precision(self) -> Float[Array, " regressors"]:
        """Of θ/σ."""
        return xp.tile(self.df * self.scale**2, 3)


class Cells(NamedTuple):
    """The data on the model's scale, with the variances of any known errors."""

    values: Float[Array, "rows outputs"]
    known: Float[Array, "rows outputs"]


class Reduced(NamedTuple):
    """One output's likelihood, with only the prior left to choose.

    Attributes:
        gram: Z′V⁻¹Z for the regressors and the values, with the trend taken out.
        log_det: log|V| + log|H′V⁻¹H|.
        free: The number of values, less the trend's terms.
    """

    output: Array
    linked: Array
    gram: Float[Array, "regressors+1 regressors+1"]
    log_det: Array
    free: Array

    def coefficients(self, prior: Prior) -> tuple[Array, Array]:
        """θ̂, and log|I + Λ⁻¹M′PM|."""
        sd = prior.precision**-0.5
        inverse, log_det = inverse_and_log_det(
            self.gram[:-1, :-1] * xp.outer(sd, sd) + np.eye(len(sd))
        )
        return sd * (inverse @ (sd * self.gram[:-1, -1])), log_det

    def log_evidence(self, prior: Prior) -> Array:
        coefficients, log_det = self.coefficients(prior)
        df, squares = prior.df + self.linked, prior.df * take(prior.scale, self.output) ** 2
        left = self.gram[-1, -1] - coefficients @ self.gram[:-1, -1]
        evidence = log_gamma_integral(df + self.free, squares + xp.maximum(left, 0))
        evidence -= log_gamma_integral(df, squares)
        return evidence - (self.free * math.log(2 * math.pi) + self.log_det + log_det) / 2


class Step(NamedTuple):
    """One output, given those before it.

    Attributes:
        means: The regressors, as kriged from the earlier outputs.
        duals: With these, the correlations with the sites give such means anywhere.
        carried: The covariance of the error that the regressors and the known errors bring.
        whitener: Z, where Z′Z is the residuals' precision with the trend taken out.
        explained: The whitened covariances of the earlier cells with this output's.
    """

    coefficients: Float[Array, " regressors"]
    variance: Array
    reduced: Reduced
    means: Float[Array, "cells regressors"]
    duals: Float[Array, "parts rows regressors"]
    carried: Float[Array, "cells cells"]
    whitener: Float[Array, "cells cells"]
    explained: Float[Array, "earlier cells"]


class Chain(NamedTuple):
    """The outputs that have been regressed so far. `extended` adds the next in the data's order.

    Attributes:
        whitener: As for a `Step`, over all their cells.
    """

    data: Samples
    cells: Cells
    loadings: Float[Array, "outputs structures outputs"]
    whitener: Float[Array, "cells cells"]
    steps: tuple[Step, ...]

    @classmethod
    def empty(cls, data: Samples, cells: Cells) -> "Chain":
        outputs = len(data.names)
        return cls(data, cells, np.zeros((outputs, 3, outputs)), np.zeros((0, 0)), ())

    def extended(self, structures: Structures, correlations: Array, prior: Prior) -> "Chain":
        at = len(self.steps)
        output, links = self.data.order[at], self.links(prior)
        step, own = self._step(structures, correlations, prior), self._own()
        loading = xp.tensordot(step.coefficients, self.regressors(links), axes=1)
        loading = loading + xp.sqrt(step.variance) * own
        loadings = (
            self.loadings + (np.arange(len(self.loadings)) == output)[:, None, None] * loading
        )
        whitener = self.whitener
        if at + 1 < len(self.loadings):
            lower = -(step.whitener @ step.explained.T) @ whitener
            above = xp.hstack([whitener, np.zeros(step.explained.shape)])
            whitener = xp.vstack([above, xp.hstack([lower, step.whitener])])
        return Chain(self.data, self.cells, loadings, whitener, (*self.steps, step))

    def links(self, prior: Prior) -> Bool[Array, "kinds outputs"]:
        return _links(self.data, prior, len(self.steps))

    def regressors(self, links: Array) -> Loading:
        """Those that are not linked are 0."""
        each = STRUCTURES_OF[:, None, :, None] * self.loadings * links[..., None, None]
        return each.reshape(-1, *self.loadings.shape[1:])

    def duals(self, structures: Structures, regressors: Loading) -> Array:
        data, done = self.data, len(self.steps)
        duals = np.zeros((structures.shares.shape[-1], len(data.y), len(regressors)))
        if not done:
            return duals
        values = xp.concatenate(data.cells(self.cells.values)[:done])
        weighted = self.whitener.T @ (self.whitener @ values)
        ends = np.cumsum([len(rows) for rows in data.rows[:done]])
        for at, part in enumerate(xp.split(weighted, ends[:-1].tolist())):
            weights = structures.weights(regressors, take(self.loadings, data.order[at]))
            at_sites = segment_sum(part, data.rows[at], len(data.y))
            duals = duals + weights.T[:, None] * at_sites[:, None]
        return duals

    def means(self, structures: Structures) -> Float[Array, "cells regressors"]:
        """Every regressor that the next output could have, at its rows."""
        sites, rows = self.data.sites, self.data.rows[len(self.steps)]
        duals = self.duals(structures, self.regressors(np.ones((3, len(self.loadings)))))
        correlations = structures.correlations(sites.points[rows], sites.points)
        return regressor_means(duals, correlations, np.diag(sites.error_variances)[rows])

    def _own(self) -> Loading:
        return np.ones((3, 1)) * (np.arange(len(self.loadings)) == self.data.order[len(self.steps)])

    def _step(self, structures: Structures, correlations: Array, prior: Prior) -> Step:
        data, at = self.data, len(self.steps)
        output, rows, counted = data.order[at], data.rows[at], data.cells(data.counted)
        links, used = self.links(prior), counted[at]
        regressors = self.regressors(links)
        duals = self.duals(structures, regressors)
        correlations = take(correlations, (slice(None), slice(None), rows)) * used
        noise = take(xp.diag(data.sites.error_variances), (slice(None), rows)) * used
        means = regressor_means(duals, correlations.mT, noise.T)

        def covariance(a: Loading, b: Loading, earlier: int) -> Array:
            whole = combined(structures.weights(a, b), correlations, noise)
            return take(whole, data.rows[earlier]) * counted[earlier][:, None]

        residual = covariance(self._own(), self._own(), at) + xp.diag(1.0 * ~used)
        known = xp.diag(data.cells(self.cells.known)[at] * used)
        values = data.cells(self.cells.values)[at] * used
        squares = prior.df * take(prior.scale, output) ** 2

        def improved(coefficients: Array, variance: Array) -> Step:
            carried, explained = known, np.zeros((0, len(rows)))
            if at:
                loading = xp.tensordot(coefficients, regressors, axes=1)
                cross = [
                    covariance(take(self.loadings, data.order[earlier]), loading, earlier)
                    for earlier in range(at)
                ]
                explained = self.whitener @ xp.concatenate(cross)
                carried = known + covariance(loading, loading, at) - explained.T @ explained
            matrix = residual + carried / variance
            whitener, reduced = _reduced(data, at, links, matrix, means, values)
            coefficients = reduced.coefficients(prior)[0]
            # MacKay's update: the residual's own sum of squares, over its share of the values.
            weighted = whitener.T @ (whitener @ (values - means @ coefficients))
            total = squares + prior.precision @ coefficients**2 + weighted @ residual @ weighted
            count = prior.df + xp.sum((whitener @ residual) * whitener)
            # Carried errors hide σ, and what is less sure must be allowed to be larger.
            doubt = (1 + _DOUBT / count) / (1 + _DOUBT / (prior.df + reduced.free))
            whitener = whitener / xp.sqrt(variance)
            rest = reduced, means, duals, carried, whitener, explained
            return Step(coefficients, doubt * total / count, *rest)

        start = np.zeros(len(regressors)), take(prior.scale, output) ** 2
        if at or data.readings is not None:
            return _settled(improved, start)
        step = improved(*start)
        return step._replace(whitener=step.whitener * xp.sqrt(start[1] / step.variance))


def regressed(
    structures: Structures, correlations: Array, prior: Prior, data: Samples, cells: Cells
) -> Chain:
    """The whole chain, for any pattern of gaps."""
    chain = Chain.empty(data, cells)
    for _ in data.names:
        chain = chain.extended(structures, correlations, prior)
    return chain


def nested_likelihoods(
    structures: Structures, prior: Prior, data: Samples, values: Array
) -> list[Reduced]:
    """The same where every regressor is a measurement, so that each output stands by itself."""
    correlations, each = structures.correlations(data.sites.points, data.sites.points), []
    for at, rows in enumerate(data.rows):
        own = np.ones((3, 1)) * (np.arange(len(data.names)) == data.order[at])
        noise, links = xp.diag(data.sites.error_variances), _links(data, prior, at)
        matrix = take(combined(structures.weights(own, own), correlations, noise), rows)
        means = xp.tile(take(values, rows), 3) * links.ravel()
        matrix = take(matrix, (slice(None), rows))
        each.append(_reduced(data, at, links, matrix, means, data.cells(values)[at])[1])
    return each


def regressor_means(
    duals: Array, correlations: Float[Array, "kernels targets rows"], noise: Array
) -> Float[Array, "targets regressors"]:
    return (correlations @ duals[:-1]).sum(axis=0) + noise @ duals[-1]


def inverse_factor(matrix: Array) -> tuple[Array, Array]:
    """L⁻¹ and log|LL′|, with whatever jitter rounding calls for."""
    lower = either(lambda matrix: least_jitter_cholesky(matrix)[0], cholesky)(matrix)
    return invert_lower(lower), log_determinant(lower)


def _links(data: Samples, prior: Prior, at: int) -> Bool[Array, "kinds outputs"]:
    return take(prior.links, data.order[at]) & (xp.argsort(data.order) < at)


def _reduced(
    data: Samples, at: int, links: Array, matrix: Array, means: Array, values: Array
) -> tuple[Array, Reduced]:
    used, trend = data.cells(data.counted)[at], data.sites.trend
    inverse, log_det = inverse_factor(matrix)
    basis = inverse @ (take(data.sites.basis, data.rows[at]) * used[:, None])
    covariance, trend_log_det = inverse_and_log_det(basis.T @ basis + xp.diag(trend.redundant))
    whitener = (inverse - basis @ (covariance @ (basis.T @ inverse))) * used
    columns = whitener @ xp.column_stack([means, values])
    log_det = log_det + trend_log_det - 2 * trend.log_volume
    free, linked = xp.sum(used) - xp.sum(~trend.redundant), xp.sum(links.any(axis=0))
    return whitener, Reduced(data.order[at], linked, columns.T @ columns, log_det, free)


def _settled(improved: Callable[[Array, Array], Step], start: tuple[Array, Array]) -> Step:
    """After `ROUNDS`. The host stops sooner if nothing is left to change."""
    if under_transform():
        rounds = jax.lax.scan(lambda at, _: (improved(*at)[:2], None), start, length=ROUNDS - 1)
        return improved(*rounds[0])
    for _ in range(ROUNDS):
        step = improved(*start)
        if all(np.allclose(old, new, _SETTLED, 0) for old, new in zip(start, step, strict=False)):
            break
        start = step.coefficients, step.variance
    return step
