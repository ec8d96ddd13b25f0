"""Heavy-tailed spatial random effects for surveys repeated over time."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self, final

import numpy as np
from jaxtyping import Float

from tfield_jax.core.errors import warn
from tfield_jax.core.precision import precise
from tfield_jax.core.search_space import SearchSpace, Uncertainty
from tfield_jax.models.knots.draws import Draws, sampler
from tfield_jax.models.knots.first_guess import first_guess
from tfield_jax.models.knots.posterior import KnotPosterior
from tfield_jax.models.knots.prior import KnotPrior
from tfield_jax.models.knots.regression import Regression
from tfield_jax.models.knots.survey import SearchAid, Survey
from tfield_jax.numerics.arrays import Array, Data, Key
from tfield_jax.numerics.backend import stop_gradient

_SLICES_FOR_DF = 10


@final
class KnotField(KnotPrior[KnotPosterior]):
    """A spatiotemporal model of a repeated survey, with a Student-t field for each time step.

    It is a generalised linear model. Each field has values zₜ at the knots, and is kriged from them
    to the sites. The factor wₜ lets a whole time step, or "slice", be extreme::

        link(mean) = covariates' terms + offset + aₜ + persistent field + zₜ, kriged
        zₜ = autocorrelation·zₜ₋₁ + √wₜ·N(0, scale²·K),   wₜ = df/χ²(df),   z₀ = 0

    Fit it with `tj.fit(model, x, y, time, covariates=, offset=, trials=)`. The offset is on the
    link's scale. Covariates may be categorical.

    Args:
        kernel: The spatial correlation, or its name. Default: Gaussian.
        family: "normal", "lognormal", "gamma", "poisson", "negative-binomial" or "binomial"; for
            biomass with zeros, "delta-lognormal", "delta-gamma" or "tweedie"; or an object from
            `tj.families`, to set its parameter.
        knots: How many to place, or their coordinates. Default: the square root of the number of
            rows, from 10 to 50.
        knot_method: Place them at "medoids" of the sites, or at "kmeans" centres.
        df: The weight of the tails, fitted from 2 (heaviest) to 1,000. Infinity is a Gaussian
            field. Unless df has a prior or bounds, a fit keeps heavy tails only if they lower AIC.
        ar1: Whether each time step's field keeps a share of the one before.
        autocorrelation: That share.
        time_effect: "walk" adds a random walk aₜ, from 0, to the overall level.
        walk_scale: The standard deviation of its steps.
        persistent: Whether to add a Gaussian field that all time steps share, on the same knots.
        persistent_kernel: That field's covariance model, which starts as `kernel`.
        persistent_scale: That field's standard deviation.
        variance_correction: Give each row, as independent noise on the link's scale, the
            variance that the projection loses between knots.
        formula: The covariates' terms, such as "C(year) + s(depth) + (1|vessel)": a factor, a
            smooth and a random intercept. Default: all the covariates, as they stand.
        term_scales: The sd of each smooth and random intercept, by its name in the formula.
        presence: A delta family's parameters for the chance of a catch: a `tj.families.Presence`.
        coefficients: One for each fixed term, the intercept first. Default: the plain regression's.
        scale: The usual standard deviation of a time step's new field, on the link's scale.
        lonlat: The coordinates are longitude and latitude, in degrees.

    Example:
        >>> model = tj.KnotField(tj.kernels.Gaussian(0.3), family="poisson", knots=4)
        >>> expected = model.condition(x, counts, time).predict(x[:3], time[0], latent=True)
    """

    def for_search(
        self, data: Survey, space: SearchSpace, priors: Mapping[str, Any], improve: bool
    ) -> tuple[Self, Survey]:
        fitted, aids = tuple(slot.name for slot in space.slots), []
        regressions = Regression.of_each(self.parts(data), data)
        for each, name in zip(regressions, ["coefficients", "presence_coefficients"], strict=False):
            each.warn_of_extremes()
            unit = stop_gradient(each.link_unit() * each.to_terms)
            aids.append(SearchAid(each.prior(), unit, unit, None, priors.get(name), name in fitted))
        model = self
        if improve and space.size:
            place, coefficients, aids = first_guess(*stop_gradient((space, data, aids)))
            own = [each.part.link.coefficients for each in regressions]
            pairs = zip(aids, coefficients, own, strict=True)
            best = [found if aid.fits_coefficients else held for aid, found, held in pairs]
            model = space.build(space.unlimited(place)).with_coefficients(best)
        return model, dataclasses.replace(data, aids=tuple(aids), fitted=fitted)

    def posterior_given(self, data: Survey) -> KnotPosterior:
        known = np.zeros((len(data.design.terms),) * 2)
        errors = [aid if aid.fits_coefficients else known for aid in data.aids] or [known, known]
        return KnotPosterior.of(self, dataclasses.replace(data, aids=(), fitted=()), errors)

    def posterior_after_fit(self, data: Survey, uncertainty: Uncertainty | None) -> KnotPosterior:
        fitted, slices, rows = data.fitted, len(data.times), len(data.y)
        if "df" in fitted and slices < _SLICES_FOR_DF:
            warn(
                f"There are too few time steps ({slices}) to learn df, the weight of the tails: it "
                "takes about 25 to be within 20%. Forecasts depend on it, so consider holding it "
                "fixed."
            )
        if slices > rows / 2:
            warn(
                f"The {rows:,} rows have {slices:,} distinct times, and each gets a field of its "
                "own. If the times are dates, give their years instead."
            )
        return self.posterior_given(data)

    @precise
    def simulate(
        self,
        key: Key,
        x: Data,
        time: Data = None,
        *,
        covariates: Data = None,
        offset: Data = None,
        trials: Data = None,
        draws: int = 1,
        latent: bool = False,
        link: bool = False,
    ) -> Float[Array, "draws rows"]:
        """Simulate surveys from the model, with no data. Coefficients that the model lacks are 0.

        Args:
            key: From `jax.random.key`.
            x, time, covariates, offset, trials: The survey's rows, as `fit` takes them.
            draws: How many surveys.
            latent: Give the expected response; for the binomial, the chance of success.
            link: Give the linear predictor.

        Returns:
            An array of shape (draws, rows), with NaN in a row that lacks a value.

        Example:
            >>> truth = tj.KnotField(family="poisson", knots=4)
            >>> [catch] = truth.simulate(jax.random.key(0), x, time)
        """
        model, survey, samples, _ = self.read(x, None, time, covariates, offset, trials)
        model, zeros = model.resolved(survey), np.zeros(len(survey.design.terms))
        given = [part.link.coefficients for part in model.parts(survey)]
        model = model.with_coefficients([zeros if each is None else each for each in given])
        drawn = [Draws.from_prior(part, key, draws) for part in model.parts(survey)]
        return sampler(drawn, latent=latent, link=link)(samples)
