"""Sites predicted from the other sites in the same year: one at a time, or as ellipsoids."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import final

import numpy as np
from scipy import linalg, special

from tfield_jax.core.holdout import members_of
from tfield_jax.distributions import StudentT
from tfield_jax.numerics.arrays import Array


@final
@dataclass(frozen=True)
class Removals:
    """Credibility ellipsoids for sets of sites removed at random.

    Attributes:
        sites: (runs, sites removed).
        boundary: (runs, years): the level of the ellipsoid whose surface holds the removed
            values. It is uniform if the model is right, and NaN if none of them was observed.
    """

    sites: Array
    boundary: Array

    def coverage(self, level: float) -> Array:
        """For each run, the share of years in which the ellipsoid held the removed values."""
        years = np.isfinite(self.boundary).sum(axis=1)
        return np.sum(self.boundary < level, axis=1)[years > 0] / years[years > 0]


@final
@dataclass(frozen=True)
class Anomalies:
    """Years of a field, each t with `df` = δ and scale matrix `inflation`·Ψ/δ about zero.

    With Q = Ψ⁻¹ over a year's observed sites and r their values, removing the set u leaves
    Ψ_u|g = (Q_uu)⁻¹ and the prediction error (Q_uu)⁻¹(Qr)_u. So one inverse serves every set,
    and every year with the same gaps.

    Attributes:
        values: (years, columns), transformed, less the prior mean. NaN marks a gap.
        inflation: (years,): 1 + f, or what covariates over time make of it.
        site: The site of each column. A site with several responses has several columns.
    """

    values: Array
    psi: Array
    df: float
    inflation: Array
    site: Array

    def held_out(self, fold: Array) -> StudentT:
        """Each value's law given that year's values in the other folds of sites."""
        loc, scale, df = np.full((3, *self.values.shape), np.nan)
        for years, columns, precision, pulls, total in self._patterns():
            for removed in members_of(np.take(fold, self.site[columns])):
                conditional = np.linalg.inv(precision[np.ix_(removed, removed)])
                errors = pulls[:, removed] @ conditional
                rest = total - np.sum(errors * pulls[:, removed], axis=1, keepdims=True)
                cells = np.ix_(years, columns[removed])
                df[cells] = self.df + len(columns) - len(removed)
                loc[cells] = self.values[cells] - errors
                scale[cells] = np.sqrt(rest * np.diagonal(conditional) / df[cells])
        return StudentT(df, loc, scale)

    def removals(self, count: int, runs: int, seed: int) -> Removals:
        """The paper's check: remove `count` random sites from every year, `runs` times over."""
        sites = self._orders(runs, seed)[:, :count]
        return Removals(sites, self._boundaries(sites, np.array([count]))[:, 0])

    def coverage_by_count(self, counts: Array, level: float, runs: int, seed: int) -> Array:
        """The ellipsoids' mean coverage for each of several numbers of sites removed."""
        boundary = self._boundaries(self._orders(runs, seed)[:, : counts.max()], counts)
        return np.sum(boundary < level, axis=(0, 2)) / np.isfinite(boundary).sum(axis=(0, 2))

    def _orders(self, runs: int, seed: int) -> Array:
        sites = np.tile(np.unique(self.site), (runs, 1))
        return np.random.default_rng(seed).permuted(sites, axis=1)

    def _boundaries(self, orders: Array, counts: Array) -> Array:
        """(runs, counts, years): F(distance·(δ + g)/(u·P); u, δ + g), Theorem 3.1 turned round.

        In a Cholesky factor of Q_uu each leading block is that of a smaller set, so one
        triangular solve gives the distances for all the counts.
        """
        turns = np.full((len(orders), self.site.max() + 1), orders.shape[1])
        turns[np.arange(len(orders))[:, None], orders] = np.arange(orders.shape[1])
        boundary = np.full((len(orders), len(counts), len(self.values)), np.nan)
        for years, columns, precision, pulls, total in self._patterns():
            for run, turn in enumerate(turns[:, self.site[columns]]):
                removed = np.argsort(turn)[: np.sum(turn < orders.shape[1])]
                if not len(removed):
                    continue
                factor = np.linalg.cholesky(precision[np.ix_(removed, removed)])
                white = linalg.solve_triangular(factor, pulls[:, removed].T, lower=True)
                sizes: Array = np.searchsorted(turn[removed], counts)
                some, size = np.flatnonzero(sizes), sizes[sizes > 0, None]
                distance = np.cumsum(white**2, axis=0)[size[:, 0] - 1]
                df = self.df + len(columns) - size
                ratio = distance / size / ((total.T - distance) / df)
                boundary[run, some[:, None], years] = special.fdtr(size, df, ratio)
        return boundary

    def _patterns(self) -> Iterator[tuple[Array, Array, Array, Array, Array]]:
        """For each pattern of gaps: its years, its columns, Q, Qr, and inflation + r'Qr."""
        patterns, which = np.unique(np.isfinite(self.values), axis=0, return_inverse=True)
        for seen, years in zip(patterns, members_of(which.ravel()), strict=True):
            if len(columns := np.flatnonzero(seen)):
                factor = linalg.cho_factor(self.psi[np.ix_(columns, columns)])
                precision = linalg.cho_solve(factor, np.eye(len(columns)))
                values = self.values[np.ix_(years, columns)]
                pulls = values @ precision
                total = self.inflation[years] + np.sum(pulls * values, axis=1)
                yield years, columns, precision, pulls, total[:, None]
