"""Gaps that form a staircase, as when stations open one after another: all is in closed form.

Sort the years and the sites from the fullest to the emptiest, and whiten both ways by Cholesky
factors. A cell then depends only on those above it and to its left, so what was seen becomes a
corner of a standard matrix t. Each row of that is a conjugate regression on the rows before it.
Masks stand in for ragged blocks, so the pattern itself may be traced.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from tfield_jax.models.wishart.matrix_t import MatrixT, Record, log_normaliser, log_pivots
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import map_rows, take, xp
from tfield_jax.numerics.chi_square import mean_square_quantile
from tfield_jax.numerics.cholesky import cholesky, invert_lower


def fullest_first(counts: Array) -> Array:
    return xp.argsort(-counts, stable=True)


def is_staircase(seen: Bool[Array, "years responses sites"]) -> Array:
    """Whether each site's years lie within those of every longer record, for all responses."""
    rank = xp.argsort(fullest_first(seen[:, 0].sum(axis=0)))
    return xp.all(seen == (rank < seen[:, :1].sum(axis=2, keepdims=True)))


class Staircase(NamedTuple):
    """A sorted and whitened record. Its rows are years, or sites if there are fewer of those."""

    prior: MatrixT
    years: Array  # the order of sorting
    sites: Array
    roots: tuple[Array, Array, Array]  # of A, C and Φ
    white: Float[Array, "rows columns"]
    seen: Bool[Array, "rows columns"]
    step: Int[Array, " rows"]
    grams: Float[Array, "steps rows rows"]  # of the columns that each step has

    @classmethod
    def of(cls, prior: MatrixT, records: Record, steps: int | None) -> Self:
        """`steps` is the number of different lengths of record, if the host knows it."""
        seen = ~xp.isnan(records)
        years, sites = fullest_first(seen.sum(axis=(1, 2))), fullest_first(seen.sum(axis=(0, 1)))
        over_years = take(take(prior.year_covariance(), years).T, years)
        over_sites = prior.site_covariance(take(prior.points, sites))
        roots = cholesky(over_years), cholesky(prior.correlation), cholesky(over_sites)
        residuals = _reordered(prior.standardised(records), years, sites)
        seen = _as_matrix(_reordered(seen, years, sites))
        white = seen * _as_matrix(_multiplied(residuals, *map(invert_lower, roots)))
        widths = seen.sum(axis=1)
        step = xp.cumsum(xp.diff(widths, prepend=widths[:1]) != 0)
        first = xp.argmax(step == np.arange(steps or len(step))[:, None], axis=1)
        grams = map_rows(lambda columns: (white * columns) @ white.T, take(seen, first))
        return cls(prior, years, sites, roots, white, seen, step, grams)

    @property
    def df(self) -> Float[Array, " rows"]:
        """Of each row's variance, given what was seen of it."""
        return self.prior.df + np.arange(len(self.seen)) + self.seen.sum(axis=1)

    def log_density(self) -> Array:
        """log p(what was seen)."""
        logs = take(map_rows(log_pivots, self.grams), self.step)
        misfit = xp.sum(xp.tril(logs, -1)) + self.df @ xp.diagonal(logs)
        years, responses, sites = (xp.log(xp.diagonal(root)) for root in self.roots)
        volume = years[:, None, None] + (responses + xp.log(self.prior.scales))[:, None] + sites
        normaliser = log_normaliser(self.prior.df, self.seen)
        return normaliser - misfit / 2 - xp.sum(self.seen * _as_matrix(volume))

    def completions(self, draws: int, random: np.random.Generator) -> Record:
        """Exact and independent draws of the whole record, which are smooth in all else."""
        rows = len(self.seen)
        factors = cholesky(np.eye(rows) + self.grams)
        pivots = xp.diagonal(take(xp.diagonal(factors, axis1=1, axis2=2), self.step))
        squares = self.df * mean_square_quantile(self.df, random.standard_normal((draws, rows)))
        spreads = (pivots / xp.sqrt(squares))[..., None]
        weights = xp.diag(pivots) + spreads * np.tril(
            random.standard_normal((draws, rows, rows)), -1
        )
        # Each row of `contrasts` takes from a row of the record its regression on those before.
        contrasts = (weights.swapaxes(0, 1) @ take(invert_lower(factors), self.step)).swapaxes(0, 1)
        noise = spreads * random.standard_normal((draws, *self.seen.shape))
        white = invert_lower(contrasts) @ xp.where(self.seen, contrasts @ self.white, noise)
        white = white if rows == len(self.years) else white.mT
        white = white.reshape(draws, len(self.years), len(self.sites), -1).mT
        back = xp.argsort(self.years), xp.argsort(self.sites)
        return self.prior.unstandardised(_reordered(_multiplied(white, *self.roots), *back))


def _reordered(record: Record, years: Array, sites: Array) -> Record:
    return xp.take(xp.take(record, years, axis=-3), sites, axis=-1)


def _multiplied(record: Record, years: Array, responses: Array, sites: Array) -> Record:
    """Each axis by its own matrix."""
    rows = (responses @ record).reshape(-1, len(sites)) @ sites.T
    return (years @ rows.reshape(*record.shape[:-2], -1)).reshape(record.shape)


def _as_matrix(record: Record) -> Array:
    """Years by sites, with a site's responses side by side; transposed if that is fewer rows."""
    matrix = record.mT.reshape(len(record), -1)
    return matrix if len(matrix) <= matrix.shape[1] else matrix.T
