"""What completed records say of a site, gauged or not, pooled over the draws of the gaps.

All is in the standardised units of `MatrixT.standardised`, where Ψ is C ⊗ Φ.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self, final

import equinox as eqx
import numpy as np
from jaxtyping import Float

from tfield_jax.models.wishart.matrix_t import MatrixT, Record
from tfield_jax.models.wishart.tails import variance_factor
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import as_real, under_transform, xp
from tfield_jax.numerics.cholesky import cholesky, invert_lower
from tfield_jax.solvers.batching import in_chunks
from tfield_jax.solvers.dense import DenseFactor
from tfield_jax.solvers.projection import project


class SiteLaw(NamedTuple):
    """Normal-inverse-χ²: σ² ~ df·variance/χ²(df), and μ | σ² ~ N(loc, σ²·mean_variance/variance).

    So a year is t(df, loc, √(variance + mean_variance)).
    """

    df: Array
    loc: Array
    variance: Array
    mean_variance: Array


@final
class Records(eqx.Module):
    """A network's transformed record, once for each draw of its gaps, with Φ = L·L′ factorised."""

    prior: MatrixT
    factor: DenseFactor
    inverse: Float[Array, "sites sites"]  # L⁻¹
    completions: Float[Array, "draws years responses sites"]

    @classmethod
    def of(cls, prior: MatrixT, completions: Record) -> Self:
        factor = prior.factorise()
        return cls(prior, factor, invert_lower(factor.upper.T), completions)

    @property
    def residuals(self) -> Record:
        return (self.completions - self.prior.mean) / self.prior.units

    @property
    def df(self) -> Array:
        """δ + n: of a future year at gauged sites."""
        return self.prior.df + len(self.prior.mean)

    @property
    def kriging_df(self) -> Array:
        """δ + g: of new sites, given all the gauged ones."""
        return self.prior.df + self.prior.mean[0].size

    @property
    def site_variances(self) -> Array:
        """The diagonal of Φ."""
        return xp.sum(self.factor.upper**2, axis=0)

    @property
    def coefficient_covariance(self) -> Array:
        """V = (F + Z′Z)⁻¹, in a form that allows F⁻¹ = 0."""
        design, ratios = self.prior.design, xp.diag(self.prior.ratios)
        return xp.linalg.solve(np.eye(len(ratios)) + ratios @ design.T @ design, ratios)

    def regress(self, residuals: Array) -> tuple[Array, Array]:
        """For (draws, years, ...): B = V·Z′·D, and R = A^(−½)·D, so that Ψ̂ = Ψ + R′R."""
        draws, years, *rest = residuals.shape
        rows = residuals.reshape(draws, years, -1)
        regression = self.coefficient_covariance @ self.prior.design.T
        coefficients = (regression @ rows).reshape(draws, len(regression), *rest)
        return coefficients, self.prior.whiten_years(rows).reshape(residuals.shape)

    def year(self, index: Array) -> Float[Array, "draws responses sites"]:
        """The residuals of one recorded year."""
        mean = xp.take(self.prior.mean, index, axis=0)
        return (xp.take(self.completions, index, axis=1) - mean) / self.prior.units

    def solve_sites(self, rows: Array) -> Array:
        """rows·L⁻ᵀ along the last axis."""
        return xp.tensordot(rows, self.inverse.T, 1)

    def whiten(self, rows: Array) -> Array:
        """(..., responses, sites) to (..., responses·sites), with Ψ turned into I."""
        return self.solve_sites(self.prior.whiten_responses(rows)).reshape(*rows.shape[:-2], -1)

    def inflation(self, years: Array, row: Array) -> Array:
        """P = 1 + z′F⁻¹z + x′Ψ⁻¹x: how much each year at the gauged sites widens new ones."""
        return 1 + row**2 @ self.prior.ratios + xp.sum(self.whiten(years) ** 2, axis=-1)

    def krige(
        self, whitened: Array, points: Array, tolerance: float, law: Callable[..., SiteLaw]
    ) -> SiteLaw:
        """`law` of the kriged rows, Φ_uu and Φ_u|g, for rows that `solve_sites` has whitened."""
        factor = dataclasses.replace(
            self.factor,
            leading=as_real(self.factor.upper),
            inverse=self.inverse.T if under_transform() else None,  # no batched solve can hang
            whitened=whitened.T,
            gram=np.zeros((0, 0)),
        )
        kernel, nugget = self.prior.kernel, self.prior.nugget

        def at(chunk: Array) -> SiteLaw:
            kriged, unexplained = project(factor, chunk, tolerance, nugget)
            whole = 1 if kernel.stationary else kernel.diagonal(chunk)
            return law(as_real(kriged), whole + nugget, unexplained + nugget)

        # Tiles need large chunks to pay.
        return in_chunks(at, points, size=max(2**24 // len(whitened), 1024), width=len(whitened))


@final
class Moments(eqx.Module):
    """Averages over draws that give any site's `SiteLaw` at a cost of O(p²).

    At a gauged site with no gaps that law is exact. Otherwise the truth is a mixture, and the law
    has its mean and variance, with df set by the variance of the mixture's variance.

    Attributes:
        squares: The diagonal of R′R.
        pooled: Whitened rows, whose Gram matrix is the mean R′R. As many rows as sites are a
            Cholesky factor, and hold I too, which keeps it from being singular.
        coefficient_gram: The mean of B·Ψ⁻¹·B′.
        traces: The means of tr M and tr M², with M = Ψ⁻¹·Ψ̂/(δ + n).
    """

    records: Records
    coefficients: Float[Array, "draws terms responses sites"]
    squares: Float[Array, "draws responses sites"]
    pooled: Float[Array, "responses rows sites"]
    coefficient_gram: Float[Array, "terms terms"]
    traces: Float[Array, "2"]

    @classmethod
    def of(cls, records: Records) -> Self:
        draws, years, responses, sites = records.completions.shape
        coefficients, scatter = records.regress(records.residuals)
        solved, size = records.solve_sites(scatter), responses * sites
        white = records.prior.whiten_responses(solved).reshape(draws, years, size)
        gram = _gram(white if years < size else white.mT)
        trace, square_trace = xp.sum(white**2) / draws, xp.sum(gram**2) / draws
        traces = xp.stack([size + trace, size + 2 * trace + square_trace])
        pooled = solved.reshape(-1, responses, sites).swapaxes(0, 1) / draws**0.5
        if draws * years >= sites:
            pooled = cholesky(np.eye(sites) + _gram(pooled.mT)).mT
        return cls(
            records,
            coefficients,
            xp.sum(scatter**2, axis=1),
            pooled,
            _gram(records.whiten(coefficients)).mean(axis=0),
            traces / xp.stack([records.df, records.df**2]),
        )

    def gauged(self, row: Array, response: int) -> SiteLaw:
        """A future year with regressors `row`, at every gauged site."""
        records, means = self.records, row @ self.coefficients[:, :, response]
        variance, from_gaps = self._variances(response)
        variance = variance * variance_factor(records.df)
        mean_variance = row @ records.coefficient_covariance @ row * variance + means.var(axis=0)
        df = 1 / (1 / records.df + from_gaps) if len(means) > 1 else records.df
        return _matched(df, means.mean(axis=0), variance, mean_variance)

    def _variances(self, response: int) -> tuple[Array, Array]:
        """Ψ̂ᵢᵢ/(δ + n) at each gauge: its mean over draws, and half its relative variance."""
        variances = (self.records.site_variances + self.squares[:, response]) / self.records.df
        return variances.mean(axis=0), variances.var(axis=0) / (2 * variances.mean(axis=0) ** 2)

    def ungauged(self, points: Array, row: Array, response: int, tolerance: float) -> SiteLaw:
        """A future year at new sites: x_u = b′x_g + a t with δ + g df, where b = Φ⁻¹k."""
        records, (trace, square_trace), pooled = self.records, self.traces, self.pooled[response]
        at_gauges = records.solve_sites(row @ self.coefficients[:, :, response])
        # What the gaps leave unknown of a new site's variance is taken as at a typical gauge.
        looseness = _half_relative_variance(records.df) + self._variances(response)[1].mean()
        leverage = row @ records.coefficient_covariance @ row
        mean_distance = row @ (xp.diag(records.prior.ratios) + self.coefficient_gram) @ row

        def law(kriged: Array, whole: Array, unexplained: Array) -> SiteLaw:
            means, scatter = xp.split(kriged, [len(at_gauges)], axis=1)
            explained = 0 if len(pooled) == pooled.shape[1] else whole - unexplained
            carried = (explained + xp.einsum("ij,ij->i", scatter, scatter)) / records.df
            unit = unexplained / records.kriging_df
            total = carried + unit * (1 + trace)
            # Half the relative variance of Σ_uu: from the regression on x_g, Σ_gg, and Σ_u|g.
            share, own = carried / total, unit / total
            relative = own * square_trace * (2 * share / trace + own) * (1 + looseness)
            relative += share**2 * looseness
            relative += (1 - share) ** 2 * _half_relative_variance(records.kriging_df)
            df = xp.minimum(4 + 1 / relative, xp.maximum(records.df, records.kriging_df))
            unit = unit * variance_factor(records.kriging_df)
            regressed = (carried + unit * trace) * variance_factor(records.df)
            mean_variance = leverage * regressed + unit * mean_distance + means.var(axis=1)
            return _matched(df, means.mean(axis=1), regressed + unit, mean_variance)

        return records.krige(xp.concatenate([at_gauges, pooled]), points, tolerance, law)

    def past(self, points: Array | None, year: Array, response: int, tolerance: float) -> SiteLaw:
        """A recorded year: what was seen or drawn at gauges, and elsewhere kriged from that."""
        records, rows = self.records, self.records.year(year)
        if points is None:
            values, df = rows[:, response], as_real(max(len(rows) - 1, 1))
            offsets = values - values[0]  # exactly 0 for a value that was seen
            variance = offsets.var(axis=0) * (len(rows) + 1) / df
            return SiteLaw(df, values[0] + offsets.mean(axis=0), variance, 0 * variance)
        distances = records.inflation(rows, xp.take(records.prior.design, year, axis=0))
        df = 1 / (1 / records.kriging_df + distances.var() / (2 * distances.mean() ** 2))
        unit = distances.mean() * variance_factor(records.kriging_df) / records.kriging_df

        def law(kriged: Array, _: Array, unexplained: Array) -> SiteLaw:
            each = xp.broadcast_to(df, unexplained.shape)
            return _matched(each, kriged.mean(axis=1), unit * unexplained, kriged.var(axis=1))

        whitened = records.solve_sites(rows[:, response])
        return records.krige(whitened, points, tolerance, law)._replace(df=df)


def _matched(df: Array, loc: Array, variance: Array, mean_variance: Array) -> SiteLaw:
    """The law whose year has these two variances, as opposed to squared scales."""
    factor = variance_factor(df)
    return SiteLaw(as_real(df), loc, variance / factor, mean_variance / factor)


def _half_relative_variance(df: Array) -> Array:
    """Of df/χ²(df), capped where it ceases to exist."""
    return 1 / xp.maximum(df - 4, 1)


def _gram(rows: Array) -> Array:
    return rows @ rows.mT
