"""Fitting each gauge's frequency curve: its own spread and skew, pooled with the other gauges'.

The field gives every gauge one tail shape, and pools their spreads as firmly as their correlations.
Rivers differ more than that. So the field keeps the gauges' means and their dependence, and each
gauge's spread and skew are estimated again from its own record, censored values and all.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self, final

import numpy as np
from jaxtyping import Bool, Float, Int

from tfield_jax.core.errors import listing
from tfield_jax.distributions.transforms import Log, SinhArcsinh, Transform
from tfield_jax.models.wishart.censored_normal import (
    PRIOR_FOR_MEAN,
    CensoredNormal,
    centres_and_scales,
)
from tfield_jax.models.wishart.frequency_curves import FrequencyCurves, scales_of, unskewed
from tfield_jax.models.wishart.moments import Moments
from tfield_jax.models.wishart.network import Network
from tfield_jax.models.wishart.parameter_uncertainty import ParameterUncertainty
from tfield_jax.models.wishart.pooling import pooled
from tfield_jax.models.wishart.prior import WishartPrior
from tfield_jax.numerics.arrays import Array, Scalar
from tfield_jax.numerics.backend import as_real, special, xp

# The chance of naming any misfit where all gauges have one shape. Very heavy tails raise it.
FALSE_ALARMS = 0.01

_SKEWS = np.linspace(-4.2, 4.2, 29)[:, None]
_BETWEEN_SKEW_SD = 0.2  # this and the spread's are the means of exponential priors
_REGIONAL_SKEW_SD = 0.25  # about what the logs of real networks of rain and floods show
_SUMMARY_SKEW_SD = 1.0  # of the prior under which a gauge's likelihood is summed up as a normal
_REGIONAL_SPREAD_SD, _BETWEEN_SPREAD_SD = 2.0, 0.08  # of the log
_TRUST = 0.98  # in the field's correlations, lest near twins' differences count as exact
_MILD = 1.5  # standard deviations from a gauge's mean, on the side away from its extremes
_SMOOTH_SHARE = 0.65  # of the differences between gauges, which neighbours have in common


def fitted_curves(
    model: WishartPrior,
    network: Network,
    moments: Moments,
    uncertainty: ParameterUncertainty | None,
) -> tuple[FrequencyCurves, ...] | None:
    """Each response's curves. `uncertainty` is None if the parameters are taken as known.

    Gauges have skews of their own where the field's tail shape was fitted too. Otherwise they have
    curves only for the sake of values that the user has marked as censored.
    """
    skewed = uncertainty is not None and isinstance(model.transform, SinhArcsinh)
    if not skewed and not (network.censoring and network.censoring.declared):
        return None
    return tuple(
        GaugeRecords.of(network, moments, model.transform_of(response), response).curves(
            fitted=uncertainty is not None,
            tail=skewed * (-1 if model.minima else 1),
            extra_doubt=0.0 if uncertainty is None else uncertainty.log_scale_variance[response],
        )
        for response in range(network.values.shape[2])
    )


def misfits(network: Network, curves: tuple[FrequencyCurves, ...]) -> Iterator[str]:
    """A sentence for the gauges whose own records reject the regional tail, on either side."""
    scores = np.array([each.misfit for each in curves])
    beyond = -special.ndtri(FALSE_ALARMS / (2 * scores.size))
    for side, words in ((1, "toward high values"), (-1, "toward low values")):
        sites = np.array(network.site_names)[np.any(side * scores > beyond, axis=0)]
        if len(sites):
            yield (
                f"The regional frequency curve does not fit site {listing(sites, 20)}, where the "
                f"record is more skewed {words}. A gauge's curve follows its own record only in "
                "part, so its return levels may be off: check that record, or fit that gauge "
                "alone."
            )


@final
@dataclass(frozen=True)
class GaugeRecords:
    """One response's records on the curves' scale, less the field's median for each year.

    Attributes:
        standard: The records less their `centre`, over their `scale`; 0 at a gap.
        variation: The spread of the logs, or next to nothing if no log is taken.
        shift: What the region and the neighbours' other years add to each gauge's own mean.
        terms: How many degrees of freedom a gauge's mean and slopes have taken.
        correlation: Between gauges, within a year.
        likeness: The correlation of their true spreads, and of their true skews.
        expected: The log of the spread that the field's parameters give each gauge, with its
            variance.
    """

    standard: Float[Array, "years gauges"]
    seen: Bool[Array, "years gauges"]
    side: Int[Array, "years gauges"]
    centre: Array
    scale: Array
    variation: Array
    shift: Array
    terms: Array
    correlation: Float[Array, "gauges gauges"]
    likeness: Float[Array, "gauges gauges"]
    expected: tuple[Array, Array]

    @classmethod
    def of(
        cls, network: Network, moments: Moments, transform: Transform | None, response: int
    ) -> Self:
        (regional, inner), records = scales_of(transform), moments.records
        prior, seen, marks = records.prior, ~network.missing[:, response], network.censoring
        side = np.zeros(seen.shape, int) if marks is None else marks.side[..., response]
        limits = (network.values if marks is None else marks.limits)[..., response]

        def on_curves(z: Array) -> Array:
            return inner.forward(regional.inverse(z))

        unit, coefficients = prior.units[response, 0], moments.coefficients[:, :, response]
        means = prior.mean[:, response] + unit * prior.design @ coefficients.mean(axis=0)
        departures = inner.forward(xp.where(seen, limits, xp.nanmax(limits))) - on_curves(means)
        exact = seen & (side == 0)
        centre, scale = centres_and_scales(departures, xp.where(exact.any(axis=0), exact, seen))
        middle = means.mean(axis=0)
        own = xp.sum(seen * (records.completions[0, :, response] - means), 0)
        own = middle + own / xp.maximum(seen.sum(axis=0), 1)
        leverages = xp.diagonal(records.coefficient_covariance @ prior.design.T @ prior.design)

        covariance, sds = prior.site_covariance(prior.points), xp.sqrt(records.site_variances)
        apart, smooth = 1 - np.eye(len(sds)), xp.sqrt(xp.maximum(sds**2 - prior.nugget, 1e-12))
        likeness = _SMOOTH_SHARE * apart * (covariance / xp.outer(smooth, smooth)) ** 2 + 1 - apart
        spread = prior.scales[response] * sds
        spread = (on_curves(middle + spread) - on_curves(middle - spread)) / 2
        return cls(
            seen * (departures - centre) / scale,
            seen,
            side,
            centre,
            scale,
            isinstance(inner, Log) * scale + 0.01,
            on_curves(middle) - on_curves(own),
            1 + leverages[1:].sum(),
            covariance / xp.outer(sds, sds),
            likeness,
            (xp.log(spread) + _log_bias(prior.df), special.polygamma(1, prior.df / 2) / 4),
        )

    def curves(self, *, fitted: bool, tail: int, extra_doubt: Scalar) -> FrequencyCurves:
        """Every gauge's curve.

        Args:
            fitted: The field's parameters are estimates, so the regional spread is learnt again.
            tail: The side of the extremes, +1 or −1, if gauges have skews of their own. With 0,
                only those with censored values leave the field's law.
            extra_doubt: Of the spread that all gauges share, as an addition to 1/df.
        """
        # The logs of a GEV have a long tail like Pearson's, and the values themselves a longer one.
        skewed, power = bool(tail), 3 + 0.5 / self.variation
        skews = as_real(_SKEWS) if skewed else np.zeros((1, 1))
        fits, evidence = self._fits(*self._with_mildest_censored(tail), skews, power)
        weight = self._skew_weights(evidence, tail) if skewed else xp.ones_like(evidence)

        logs = xp.log(self.scale / fits.slope) + _log_bias(fits.df)
        estimate = xp.sum(weight * logs, axis=0)
        error = special.polygamma(1, xp.sum(weight * fits.df, axis=0) / 2) / 4
        # A stuck gauge, or one with only limits, says nothing of spreads. It keeps the field's law.
        varies = xp.sum((self.side == 0) * self.standard**2, axis=0) > 1e-9
        doubt = xp.where(varies, error, _REGIONAL_SPREAD_SD**2)
        spread, variance = self._spreads(estimate, doubt, fitted)
        df, own_share = fits.df * error / variance, variance / doubt
        slope = self.scale * xp.exp(_log_bias(df) - spread - (logs - estimate) * own_share)
        misfit = 0 * estimate
        if skewed and len(estimate) > 1:
            # Gauges are tested against each other: on all their years, and with a weak prior.
            whole = self._fits(self.standard, self.side, skews, power)[1]
            misfit = _misfit(whole, self._skew_weights(whole, tail, _SUMMARY_SKEW_SD))
        return FrequencyCurves(
            own=(skewed | xp.any(self.side != 0, axis=0)) & varies,
            centre=self.centre + self.shift,
            scale=self.scale,
            power=power,
            misfit=misfit,
            skew=skews + 0 * weight,
            weight=weight,
            slope=slope,
            df=1 / (1 / df + extra_doubt * (1 - own_share)),
            pivot=fits.pivot,
            offset=fits.offset,
            offset_variance=fits.offset_variance - 1 / (self.seen.sum(axis=0) + PRIOR_FOR_MEAN),
        )

    def _fits(
        self, standard: Array, side: Array, skews: Array, power: Array
    ) -> tuple[CensoredNormal, Float[Array, "skews gauges"]]:
        """Each gauge's law under each skew, and the log evidence for that skew."""
        normal, slopes = unskewed(standard, skews[..., None], power)
        fits = CensoredNormal.of(normal, self.seen, side, self.terms)
        return fits, fits.log_evidence + xp.sum((self.seen & (side == 0)) * xp.log(slopes), axis=1)

    def _with_mildest_censored(self, tail: int) -> tuple[Array, Array]:
        """The records and their sides, with the mildest years known only to have been so.

        One skew bends both ends of a curve, so the depth of a drought would steer the floods.
        """
        mild = (tail * self.standard < -_MILD) & (self.side != tail)
        return xp.where(mild, -tail * _MILD, self.standard), xp.where(mild, -tail, self.side)

    def _skew_weights(
        self, evidence: Array, tail: int, regional_sd: float = _REGIONAL_SKEW_SD
    ) -> Array:
        """Each gauge's own likelihood, times what the others add to a normal summary of it.

        Maxima have a skew of about 1.2, the Gumbel's. A log takes that away from values that vary
        as floods do, but not from those that vary as little as sea levels. The prior follows suit.
        """
        kept = xp.exp(-self.variation.mean() / 0.2)
        skews, precision = as_real(_SKEWS) - tail * 1.2 * kept, _SUMMARY_SKEW_SD**-2
        alone = special.softmax(evidence - precision * skews**2 / 2, axis=0)
        mean = xp.sum(alone * skews, axis=0)
        variance = xp.sum(alone * (skews - mean) ** 2, axis=0) + 1e-3
        error = 1 / xp.maximum(1 / variance - precision, precision / 10)
        estimate = mean * (1 + error * precision)
        mean, variance = pooled(
            estimate,
            self._errors(error, 3),
            self.likeness,
            # A few gauges' average may lie further out than a whole region's.
            regional_sd=xp.hypot(regional_sd + 0.8 * kept, 0.7 / len(estimate)),
            between_sd=_BETWEEN_SKEW_SD,
        )
        others = (skews - estimate) ** 2 / error - (skews - mean) ** 2 / variance
        return special.softmax(evidence + others / 2, axis=0)

    def _spreads(self, estimate: Array, error: Array, fitted: bool) -> tuple[Array, Array]:
        """The posterior mean and variance of each gauge's log spread."""
        if not fitted:
            expected, between = self.expected
            share = between / (between + error)
            return expected + share * (estimate - expected), share * error
        typical = xp.sum(estimate / error) / xp.sum(1 / error)
        mean, variance = pooled(
            estimate - typical,
            self._errors(error, 2),
            self.likeness,
            regional_sd=_REGIONAL_SPREAD_SD,
            between_sd=_BETWEEN_SPREAD_SD,
        )
        return typical + mean, variance

    def _errors(self, variances: Array, moment: int) -> Array:
        """Normal samples' kth moments correlate as the kth power, in the years that they share."""
        shares = self.seen / xp.sqrt(xp.maximum(self.seen.sum(axis=0), 1))
        apart = 1 - np.eye(len(variances))
        correlation = _TRUST * apart * (shares.T @ shares) * self.correlation**moment + 1 - apart
        return correlation * xp.sqrt(xp.outer(variances, variances))


def _log_bias(df: Array) -> Array:
    """The mean of log σ − log s, when s² is σ²·χ²(df)/df."""
    return (xp.log(df / 2) - special.digamma(df / 2)) / 2


def _misfit(evidence: Array, weight: Array) -> Array:
    """The signed root of the likelihood ratio, of each gauge's best skew to the region's."""
    skews = as_real(_SKEWS)
    regional = xp.mean(xp.sum(weight * skews, axis=0))
    nearest = xp.maximum(1 - xp.abs(skews - regional) / (skews[1] - skews[0]), 0)
    ratio = evidence.max(axis=0) - xp.sum(nearest * evidence, axis=0)
    side = xp.sign(xp.take(skews[:, 0], evidence.argmax(axis=0)) - regional)
    return side * xp.sqrt(2 * xp.maximum(ratio, 1e-12))
