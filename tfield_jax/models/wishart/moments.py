"""What completed records say of a site, gauged or not, pooled over the draws of the gaps.

All is in the standardised units of `Prior.standardised`, where Ψ is C ⊗ Φ.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple, Self, final

import equinox as eqx
import numpy as np
from scipy import linalg

from tfield_jax.models.wishart.prior import Prior
from tfield_jax.models.wishart.tails import variance_factor
from tfield_jax.numerics.arrays import Array
from tfield_jax.solvers.dense import DenseFactor
from tfield_jax.solvers.projection import project

_PROJECTED_NUMBERS = 2**24


class SiteLaw(NamedTuple):
    """Normal-inverse-χ²: σ² ~ df·variance/χ²(df), and μ | σ² ~ N(loc, σ²·doubt/variance).

    So a year is t(df, loc, √(variance + doubt)).
    """

    df: Array
    loc: Array
    variance: Array
    doubt: Array


class Update(NamedTuple):
    """One completed record, reduced: the regression on Z, and the scatter's root R."""

    residuals: Array
    coefficients: Array  # V·Z′·D
    scatter: Array  # A^(−½)·D, so that Ψ̂ = Ψ + R′R


@final
class Records(eqx.Module):
    """A network's standardised records, with draws of their gaps."""

    prior: Prior
    factor: DenseFactor
    residuals: Array
    gaps: Array  # (draws, gaps), on the transformed scale

    def __len__(self) -> int:
        return len(self.gaps)

    @property
    def df(self) -> Array:
        """δ + n: of a future year at gauged sites."""
        return self.prior.df + len(self.residuals)

    @property
    def kriging_df(self) -> Array:
        """δ + g: of new sites, given all the gauged ones."""
        return self.prior.df + self.residuals[0].size

    @property
    def coefficient_covariance(self) -> Array:
        """V = (F + Z′Z)⁻¹, in a form that allows F⁻¹ = 0."""
        root = np.diag(self.prior.ratios**0.5)
        loadings = self.prior.design @ root
        return root @ np.linalg.solve(np.eye(len(root)) + loadings.T @ loadings, root)

    def update(self, draw: int) -> Update:
        missing = np.isnan(self.residuals)
        filled = np.zeros_like(self.residuals)
        filled[missing] = self.gaps[draw]
        residuals = np.where(missing, self.prior.standardised(filled), self.residuals)
        regression = self.coefficient_covariance @ self.prior.design.T
        coefficients = np.tensordot(regression, residuals, 1)
        return Update(residuals, coefficients, self.prior.whiten_years(residuals))

    def updates(self) -> Iterator[Update]:
        return map(self.update, range(len(self)))

    def solve_sites(self, rows: Array) -> Array:
        """rows·L⁻ᵀ along the last axis, where Φ = L·L′."""
        flat = rows.reshape(-1, rows.shape[-1]).T
        solved = linalg.solve_triangular(self.factor.upper, flat, trans="T", check_finite=False)
        return solved.T.reshape(rows.shape)

    def whiten(self, rows: Array) -> Array:
        """(rows, responses, sites) to (rows, responses·sites), with Ψ turned into I."""
        return self.solve_sites(self.prior.whiten_responses(rows)).reshape(len(rows), -1)

    def inflation(self, years: Array, row: Array) -> Array:
        """P = 1 + z′F⁻¹z + x′Ψ⁻¹x: how much each year at the gauged sites widens new ones."""
        return 1 + row**2 @ self.prior.ratios + np.sum(self.whiten(years) ** 2, axis=1)

    def with_columns(self, whitened: Array) -> DenseFactor:
        """The kept factor, set to krige rows that `solve_sites` has whitened."""
        return dataclasses.replace(self.factor, whitened=whitened.T, gram=np.zeros((0, 0)))

    def krige(
        self, whitened: Array, points: Array, tolerance: float
    ) -> Iterator[tuple[Array, ...]]:
        """For chunks of points: the kriged rows, Φ_uu, and Φ_u|g."""
        factor, size = self.with_columns(whitened), max(_PROJECTED_NUMBERS // len(whitened), 1024)
        kernel, nugget = self.prior.kernel, self.prior.nugget
        for start in range(0, max(len(points), 1), size):
            chunk = points[start : start + size]
            kriged, unexplained = project(factor, chunk, tolerance, nugget)
            whole = np.ones(len(chunk)) if kernel.stationary else kernel.diagonal(chunk)
            yield np.asarray(kriged, dtype=float), whole + nugget, unexplained + nugget


@final
class Moments(eqx.Module):
    """Averages over draws that give any site's `SiteLaw` at a cost of O(p²).

    At a gauged site with no gaps that law is exact. Otherwise the truth is a mixture, and the law
    has its mean and variance, with df set by the variance of the mixture's variance.
    """

    records: Records
    coefficients: Array  # (draws, q, responses, sites)
    squares: Array  # (draws, responses, sites): the diagonal of R′R
    pooled: list[Array]  # for each response, whitened rows whose Gram matrix is the mean R′R
    coefficient_gram: Array  # mean of B·Ψ⁻¹·B′
    traces: Array  # mean tr M and tr M², with M = Ψ⁻¹·Ψ̂/(δ + n)

    @classmethod
    def of(cls, records: Records) -> Self:
        draws, (years, responses, sites) = len(records), records.residuals.shape
        coefficients, squares, grams, traces, roots = [], [], [], [], []
        scatter = np.zeros((responses, sites, sites)) if draws * years > sites else None
        for update in records.updates():
            coefficients.append(update.coefficients)
            squares.append(np.sum(update.scatter**2, axis=0))
            grams.append(_gram(records.whiten(update.coefficients)))
            solved = records.solve_sites(update.scatter)
            white = records.prior.whiten_responses(solved).reshape(years, -1)
            gram, size = _gram(white if years < white.shape[1] else white.T), white.shape[1]
            traces.append([size + np.trace(gram), size + 2 * np.trace(gram) + np.sum(gram**2)])
            if scatter is None:
                roots.append(solved)
            else:
                scatter += _gram(solved.transpose(1, 2, 0)) / draws
        if scatter is None:
            pooled = list(np.concatenate(roots).transpose(1, 0, 2) / draws**0.5)
        else:
            pooled = [_root(matrix) for matrix in scatter]
        return cls(
            records,
            np.array(coefficients),
            np.array(squares),
            pooled,
            np.mean(grams, axis=0),
            np.mean(traces, axis=0) / records.df ** np.array([1, 2]),
        )

    def gauged(self, row: Array, response: int) -> SiteLaw:
        """A future year with regressors `row`, at every gauged site."""
        records = self.records
        means = row @ self.coefficients[:, :, response]
        variance, gap_wobble = self._variances(response)
        variance = variance * variance_factor(records.df)
        doubt = row @ records.coefficient_covariance @ row * variance + means.var(axis=0)
        df = 1 / (1 / records.df + gap_wobble) if len(records) > 1 else records.df
        return _matched(df, means.mean(axis=0), variance, doubt)

    def _variances(self, response: int) -> tuple[Array, Array]:
        """Ψ̂ᵢᵢ/(δ + n) at each gauge: its mean over draws, and half its relative variance."""
        whole = np.sum(self.records.factor.upper**2, axis=0)
        variances = (whole + self.squares[:, response]) / self.records.df
        return variances.mean(axis=0), variances.var(axis=0) / (2 * variances.mean(axis=0) ** 2)

    def ungauged(self, points: Array, row: Array, response: int, tolerance: float) -> SiteLaw:
        """A future year at new sites: x_u = b′x_g + a t with δ + g df, where b = Φ⁻¹k."""
        records, (trace, square_trace) = self.records, self.traces
        means_at_gauges = records.solve_sites(row @ self.coefficients[:, :, response])
        rows = np.concatenate([means_at_gauges, self.pooled[response]])
        # What the gaps leave unknown of a new site's variance is taken as at a typical gauge.
        looseness = _wobble(records.df) + self._variances(response)[1].mean()
        leverage = row @ records.coefficient_covariance @ row
        mean_distance = row @ (np.diag(records.prior.ratios) + self.coefficient_gram) @ row
        laws = []
        for kriged, whole, unexplained in records.krige(rows, points, tolerance):
            means, scatter = np.split(kriged, [len(records)], axis=1)
            carried = (whole - unexplained + np.einsum("ij,ij->i", scatter, scatter)) / records.df
            unit = unexplained / records.kriging_df
            own = unit * (1 + trace)
            # Half the variance of Σ_uu: from the regression on x_g, from Σ_gg, and from Σ_u|g.
            wobble = unit * square_trace * (2 * carried / trace + unit) * (1 + looseness)
            wobble += carried**2 * looseness + own**2 * _wobble(records.kriging_df)
            df = np.minimum(4 + (carried + own) ** 2 / wobble, max(records.df, records.kriging_df))
            unit = unit * variance_factor(records.kriging_df)
            regressed = (carried + unit * trace) * variance_factor(records.df)
            doubt = leverage * regressed + unit * mean_distance + means.var(axis=1)
            laws.append(_matched(df, means.mean(axis=1), regressed + unit, doubt))
        return SiteLaw(*map(np.concatenate, zip(*laws, strict=True)))

    def past(self, points: Array | None, year: int, response: int, tolerance: float) -> SiteLaw:
        """A recorded year: what was seen or drawn at gauges, and elsewhere kriged from that."""
        records = self.records
        rows = np.array([update.residuals[year] for update in records.updates()])
        if points is None:
            seen = ~np.isnan(records.residuals[year, response])
            values, df = rows[:, response], max(len(rows) - 1, 1)
            spread = np.where(seen, 0, values.var(axis=0) * (len(rows) + 1) / df)
            return SiteLaw(np.asarray(float(df)), values.mean(axis=0), spread, 0 * spread)
        distances = records.inflation(rows, records.prior.design[year])
        df = 1 / (1 / records.kriging_df + distances.var() / (2 * distances.mean() ** 2))
        laws = []
        whitened = records.solve_sites(rows[:, response])
        for kriged, _, unexplained in records.krige(whitened, points, tolerance):
            variance = distances.mean() * unexplained * variance_factor(records.kriging_df)
            laws.append((kriged.mean(axis=1), variance / records.kriging_df, kriged.var(axis=1)))
        return _matched(df, *map(np.concatenate, zip(*laws, strict=True)))


def _matched(df: Array, loc: Array, variance: Array, doubt: Array) -> SiteLaw:
    """The law whose year has these two variances, as opposed to squared scales."""
    return SiteLaw(np.asarray(df), loc, variance / variance_factor(df), doubt / variance_factor(df))


def _wobble(df: Array) -> Array:
    """Half the relative variance of df/χ²(df), capped where it ceases to exist."""
    return 1 / max(df - 4, 1)


def _gram(rows: Array) -> Array:
    return rows @ rows.mT


def _root(matrix: Array) -> Array:
    """Rows whose Gram matrix over columns is `matrix`, which may be singular."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.maximum(values, 0))).T
