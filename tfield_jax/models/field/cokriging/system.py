"""Kriging from all cells at once, for one set of kernels. All is on the model's scale, and pure."""

from collections.abc import Iterator, Sequence
from typing import Self, final

import equinox as eqx
import numpy as np
from jaxtyping import Float

from tfield_jax.models.field.cokriging.regressions import (
    Cells,
    Prior,
    inverse_factor,
    regressed,
    regressor_means,
)
from tfield_jax.models.field.cokriging.samples import NO_SAMPLE, Samples
from tfield_jax.models.field.cokriging.structures import SHORT, Structures, combined
from tfield_jax.models.field.observations import FieldTargets
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import either, take, xp
from tfield_jax.numerics.linalg import inverse_and_log_det, lower_product, safe_sqrt

_whitened = either(lower_product, lambda lower, columns: lower @ columns)


@final
class Loadings(eqx.Module):
    """The linear model of coregionalisation that the regressions amount to.

    Attributes:
        each: Each output's loading.
        duals: Of every output's regressors, side by side.
        passed_on: How much of a change in one output's regressors reaches each output.
    """

    structures: Structures
    each: Float[Array, "outputs structures outputs"]
    duals: Float[Array, "parts rows regressors"]
    passed_on: Float[Array, "outputs regressors"]

    def weights(self, a: Array | int, b: Array | int) -> Float[Array, " parts"]:
        return self.structures.weights(take(self.each, a), take(self.each, b))

    def with_cells(self, data: Samples, output: Array | int, kernels: Array, noise: Array) -> Array:
        """An output's covariances with the cells, given its correlations with the sites."""
        blocks = (
            combined(self.weights(output, data.order[at]), kernels, noise)
            for at in range(len(data.rows))
        )
        cells = zip(blocks, data.rows, data.cells(data.counted), strict=True)
        return xp.hstack([take(block, (slice(None), rows)) * used for block, rows, used in cells])

    def design(self, output: Array | int, basis: Array, kernels: Array, noise: Array) -> Array:
        """The slopes of an output's mean in every β and θ."""
        own = [basis * (output == other) for other in range(len(self.each))]
        means = regressor_means(self.duals, kernels, noise)
        return xp.hstack([*own, means * take(self.passed_on, output)])


@final
class Cokriging(eqx.Module):
    """Universal kriging with the cells' covariance K = LL′, where θ's errors join the trend's.

    Attributes:
        whitener: L⁻¹.
        design: L⁻¹X.
        residuals: L⁻¹(y − Xγ̂).
        coefficients, covariance, precision: γ̂, its covariance, and its prior's precision.
        df: Of each output's predictions.
        errors, known: The variances of known errors: each cell's, and a new measurement's.
    """

    loadings: Loadings
    whitener: Float[Array, "cells cells"]
    design: Float[Array, "cells terms"]
    residuals: Float[Array, " cells"]
    coefficients: Float[Array, " terms"]
    covariance: Float[Array, "terms terms"]
    precision: Float[Array, " terms"]
    df: Float[Array, " outputs"]
    errors: Float[Array, " cells"]
    known: Float[Array, " outputs"]
    log_evidence: Float[Array, ""]

    @classmethod
    def of(
        cls, structures: Structures, prior: Prior, data: Samples, cells: Cells, known: Array
    ) -> Self:
        sites = data.sites
        kernels = structures.correlations(sites.points, sites.points)
        chain = regressed(structures, kernels, prior, data, cells)
        steps, count = chain.steps, len(prior.precision)
        variances = xp.stack([step.variance for step in steps])
        passed_on = take(chain.loadings[:, SHORT], (slice(None), data.order)) / xp.sqrt(variances)
        duals = xp.concatenate([step.duals for step in steps], axis=-1)
        loadings = Loadings(structures, chain.loadings, duals, xp.repeat(passed_on, count, axis=1))

        blocks, designs = [], []
        for at, rows in enumerate(data.rows):
            near = take(kernels, (slice(None), rows)), take(xp.diag(sites.error_variances), rows)
            blocks.append(loadings.with_cells(data, data.order[at], *near))
            designs.append(loadings.design(data.order[at], take(sites.basis, rows), *near))
        used, values, errors = (xp.concatenate(data.cells(each)) for each in (data.counted, *cells))
        matrix = xp.vstack(blocks) * used[:, None]
        # Outputs may differ in size by any factor, which would mislead the search for a jitter.
        sd = xp.sqrt(xp.where(used, xp.diagonal(matrix) + errors, 1))
        matrix = matrix + xp.diag(xp.where(used, errors, 1))
        whitener = inverse_factor(matrix / xp.outer(sd, sd))[0] * (used / sd)
        design, whitened = whitener @ xp.vstack(designs), whitener @ values

        trends = xp.tile(1.0 * sites.trend.redundant, len(steps))
        precision = xp.concatenate([trends, xp.outer(1 / variances, prior.precision).ravel()])
        centre = xp.concatenate([0 * trends, *(-step.coefficients for step in steps)])
        gram = design.T @ design + xp.diag(precision)
        units = xp.outer(*[xp.diagonal(gram) ** -0.5] * 2)
        covariance = inverse_and_log_det(gram * units)[0] * units
        coefficients = covariance @ (design.T @ whitened + precision * centre)
        free = take(xp.stack([step.reduced.free for step in steps]), xp.argsort(data.order))
        return cls(
            loadings,
            whitener,
            design,
            whitened - design @ coefficients,
            coefficients,
            covariance,
            precision,
            prior.df + free,
            errors,
            known,
            sum((step.reduced.log_evidence(prior) for step in steps), np.zeros(())),
        )

    def projections(
        self,
        data: Samples,
        targets: FieldTargets,
        sample: Array,
        latent: bool,
        outputs: Sequence[int],
    ) -> Iterator[tuple[Array, Array, Array]]:
        """For each output: its location, L⁻¹k, and u = x − X′K⁻¹k, with a row for each target."""
        kernels = self.loadings.structures.correlations(targets.points, data.sites.points)
        for output in outputs:
            same = (sample[:, output, None] == np.arange(len(data.y))) & (not latent)
            near = kernels, same * data.sites.error_variances
            whitened = _whitened(self.whitener, self.loadings.with_cells(data, output, *near).T).T
            design = self.loadings.design(output, targets.basis, *near)
            loc = design @ self.coefficients + whitened @ self.residuals
            yield loc, whitened, design - whitened @ self.design

    def marginals(
        self,
        data: Samples,
        targets: FieldTargets,
        sample: Array,
        latent: bool,
        outputs: Sequence[int],
    ) -> tuple[Float[Array, "targets outputs"], Float[Array, "targets outputs"]]:
        """Location and scale."""
        diagonals = self.loadings.structures.diagonals(targets.points)
        noise, locs, variances = noise_of(data, sample, latent), [], []
        parts = self.projections(data, targets, sample, latent, outputs)
        for output, (loc, whitened, unexplained) in zip(outputs, parts, strict=True):
            whole = combined(self.loadings.weights(output, output), diagonals, noise[:, output])
            left = whole - xp.einsum("ij,ij->i", whitened, whitened)
            of_mean = ((unexplained @ self.covariance) * unexplained).sum(axis=1)
            locs.append(loc)
            variances.append(xp.maximum(left, 0) + of_mean + self.known[output] * (not latent))
        return xp.stack(locs, axis=1), safe_sqrt(xp.stack(variances, axis=1))

    def at_each(
        self,
        data: Samples,
        targets: FieldTargets,
        sample: Array,
        latent: bool,
        outputs: Sequence[int],
    ) -> Float[Array, "targets outputs outputs"]:
        """The scale matrix of the outputs at each target alone."""
        diagonals = self.loadings.structures.diagonals(targets.points)
        noise = noise_of(data, sample, latent)
        parts = zip(*self.projections(data, targets, sample, latent, outputs), strict=True)
        _, whitened, unexplained = (xp.stack(part, axis=1) for part in parts)

        def whole(a: int, b: int) -> Array:
            shared = (sample[:, a] == sample[:, b]) * noise[:, b]
            known = self.known[a] * (a == b and not latent)
            return combined(self.loadings.weights(a, b), diagonals, shared) + known

        matrices = xp.stack([xp.stack([whole(a, b) for b in outputs], 1) for a in outputs], 1)
        return matrices - whitened @ whitened.mT + unexplained @ self.covariance @ unexplained.mT

    def joint(
        self,
        data: Samples,
        targets: FieldTargets,
        sample: Array,
        latent: bool,
        outputs: Sequence[int],
    ) -> Float[Array, "entries entries"]:
        """The scale matrix, output after output."""
        count, known = len(sample), take(self.known, np.array(outputs))
        kernels = self.loadings.structures.correlations(targets.points, targets.points)
        noise = noise_of(data, sample, latent)
        label = xp.where(sample == NO_SAMPLE, NO_SAMPLE - np.arange(count)[:, None], sample)

        def block(a: int, b: int) -> Array:
            shared = (label[:, a, None] == label[:, b]) * noise[:, b]
            return combined(self.loadings.weights(a, b), kernels, shared)

        parts = zip(*self.projections(data, targets, sample, latent, outputs), strict=True)
        _, whitened, unexplained = map(xp.concatenate, parts)
        matrix = xp.block([[block(a, b) for b in outputs] for a in outputs]) - whitened @ whitened.T
        # The first term lifts a variance that rounding has left just below zero.
        extra = xp.maximum(-xp.diagonal(matrix), 0) + xp.repeat(known, count) * (not latent)
        return matrix + xp.diag(extra) + unexplained @ self.covariance @ unexplained.T

    def precision_parts(self) -> tuple[Array, Array]:
        """P = K⁻¹ − K⁻¹XG⁻¹X′K⁻¹, and Py, from which leaving cells out follows."""
        solved = self.whitener.T @ self.design
        precision = self.whitener.T @ self.whitener - solved @ self.covariance @ solved.T
        return precision, self.whitener.T @ self.residuals


def noise_of(data: Samples, sample: Array, latent: bool) -> Float[Array, "targets outputs"]:
    """Each wanted value's error variance, relative to a new measurement's."""
    return xp.where(sample == NO_SAMPLE, 1, take(data.sites.error_variances, sample)) * (not latent)
