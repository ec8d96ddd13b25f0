"""Heavy-tailed spatial random effects for surveys repeated over time."""

from typing import final

import numpy as np
from jaxtyping import Float

from tfield_jax.core.errors import warn
from tfield_jax.core.precision import precise
from tfield_jax.core.search_space import Uncertainty
from tfield_jax.models.knots.draws import Draws
from tfield_jax.models.knots.posterior import KnotPosterior
from tfield_jax.models.knots.prior import KnotPrior
from tfield_jax.models.knots.survey import Survey
from tfield_jax.numerics.arrays import Array, Data, Key

_SLICES_FOR_DF = 10


@final
class KnotField(KnotPrior[KnotPosterior]):
    """A generalised linear model with a Student-t spatial field in each time slice.

        link(mean) = covariates·coefficients + offset + aₜ + K(s,*)·K(*,*)⁻¹·zₜ
        zₜ = autocorrelation·zₜ₋₁ + √wₜ·N(0, scale²·K(*,*)),   wₜ = df/χ²(df),   z₀ = 0

    Fit it with `tj.fit(model, x, y, time, covariates=, offset=, trials=)`. The offset is on the
    link's scale. Covariates may be categorical.

    Args:
        kernel: The spatial correlation, or its name. Default: Gaussian.
        family: "normal", "lognormal", "gamma", "poisson", "negative-binomial" or "binomial"; or
            an object from `tj.families`, to set its parameter.
        knots: How many to place, or their coordinates.
        knot_method: Place them at "medoids" of the sites, or at "kmeans" centres.
        df: The innovations' degrees of freedom, fitted from 2 up. Infinity is a Gaussian field.
        ar1: Let each slice keep a share, `autocorrelation`, of the one before.
        time_effect: "walk" adds a random walk aₜ, from 0, with steps of sd `walk_scale`.
        variance_correction: Give each row, as independent noise on the link's scale, the
            variance that the projection loses between knots.
        formula: The covariates' terms, such as "log(depth) + C(gear)". Default: all of them.
        coefficients: One for each term, the intercept first. Default: the plain regression's.
        scale: The usual size of one slice's innovation, on the link's scale.
        lonlat: The coordinates are longitude and latitude, in degrees.

    Example:
        >>> model = tj.KnotField(tj.kernels.Gaussian(0.3), family="poisson", knots=4)
        >>> expected = model.condition(x, counts, time).predict(x[:3], time[0], latent=True)
    """

    def posterior_given(self, data: Survey) -> KnotPosterior:
        return KnotPosterior.of(self, data, np.zeros((len(data.design.terms),) * 2))

    def posterior_after_fit(self, data: Survey, uncertainty: Uncertainty | None) -> KnotPosterior:
        if uncertainty is None:
            return self.posterior_given(data)
        space, slices, rows = uncertainty.space, len(data.times), len(data.y)
        fitted = {slot.name: slot.span for slot in space.slots}
        if "df" in fitted and slices < _SLICES_FOR_DF:
            warn(
                f"There are too few time slices ({slices}) to learn df: it takes about 25 to be "
                "within 20%. Forecasts depend on it, so consider holding it fixed."
            )
        if slices > rows / 2:
            warn(
                f"The {rows:,} rows have {slices:,} distinct times, and each gets a field of its "
                "own. If the times are dates, give their years instead."
            )
        if "coefficients" not in fitted:
            return self.posterior_given(data)
        span, unit = fitted["coefficients"], space.whitening["coefficients"]
        return KnotPosterior.of(self, data, unit @ uncertainty.covariance[span, span] @ unit.T)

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
        """Surveys drawn from the prior. Coefficients that the model lacks are 0.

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
        zeros = np.zeros(len(survey.design.terms))
        model = model.resolved(survey, zeros if self.coefficients is None else self.coefficients)
        drawn = Draws.from_prior(model, survey, key, draws)
        return drawn.sampler(latent=latent, link=link)(samples)
