"""Fu, Le and Zidek's own way to estimate the Wishart model, one part after another."""

import dataclasses
from typing import Any, cast

import numpy as np
from scipy.spatial.distance import cdist

from tfield_jax.core.errors import InputError, note, warn
from tfield_jax.core.parameters import find_parameters
from tfield_jax.core.precision import require_host
from tfield_jax.distributions.transforms import Log, Transform
from tfield_jax.fitting.loop import Status
from tfield_jax.fitting.result import FitResult
from tfield_jax.fitting.variogram import variogram
from tfield_jax.fitting.variogram_models import VariogramFit, least_squares
from tfield_jax.kernels import Radial
from tfield_jax.models.wishart.em import WishartEM
from tfield_jax.models.wishart.network import Network
from tfield_jax.models.wishart.network_checks import check_learnable
from tfield_jax.models.wishart.prior import WishartPrior
from tfield_jax.numerics.arrays import Array

_CLASSES = 20
_NEAR = 0.25
_GAUSSIAN = "df ran to its upper limit: the variogram explains the covariance fully."


def fit_by_recipe(model: WishartPrior, *data: Any, max_steps: int, **options: Any) -> FitResult:
    """ν by spline or weighted mean, f by moments, Φ from the variogram, then c and m by EM.

    Defaults left open are the paper's: the log transform and the spline mean.
    """
    require_host("method='em'", "Inside them, use the default method.")
    model, network = _as_in_the_paper(model).prepare(*data, **options)
    _require_plain(network)
    records = model.records(network)[:, 0] - network.given_mean.T
    points = model.points(network.x)

    coefficients, residuals = _prior_mean(model, network, records)
    mean_ratio = _mean_ratio(residuals)
    curve = _fitted_variogram(model.kernel, points, records)
    estimate = WishartEM.of(residuals, _shape(curve, points), mean_ratio).run(max_steps)
    note(f"EM gives c = {estimate.scale:.4g} and m = {estimate.df + len(points) - 1:.4g}.")

    model = dataclasses.replace(
        model,
        kernel=cast(Radial, curve.kernel),  # only the linear model has none
        nugget=curve.nugget / curve.partial_sill,
        df=estimate.df,
        scale=np.full_like(model.scale, np.sqrt(estimate.scale * curve.partial_sill / estimate.df)),
        mean_ratio=mean_ratio,
        coefficients=coefficients.reshape(np.asarray(model.coefficients).shape),
    )
    history = estimate.history + model.log_jacobian(network)
    result = FitResult(
        model=model,
        posterior=model.posterior_given(network),
        log_marginal_likelihood=float(history[-1]),
        history=history,
        status=np.asarray(Status.CONVERGED if estimate.converged else Status.RUNNING),
        steps=np.asarray(len(history) - 1),
        remarks=(_GAUSSIAN,) if estimate.gaussian else (),
    )
    if result.remarks or not result.converged:
        warn(result.message)
    return result


def _as_in_the_paper(model: WishartPrior) -> WishartPrior:
    if not isinstance(model.transform, Transform | None):
        note("The recipe models the logs of the values.")
        model = dataclasses.replace(model, transform=Log())
    elif find_parameters(model.transform):
        note(f"The recipe fits no transform, so it stays {model.transform}.")
    if model.trend is None and model.mean is None:
        note("The recipe's prior mean is a thin-plate spline of the sites' means.")
        model = dataclasses.replace(model, trend="spline")
    return model


def _require_plain(network: Network) -> None:
    check_learnable(network)
    years, _, responses = network.values.shape
    obstacles = {
        f"{np.isnan(network.values).sum():,} gaps": not network.complete,
        "several responses": responses > 1,
        "covariates over time": network.time_covariates.size > 0,
        f"only {years} years": years < 4,
        "a site whose value never changes": not np.ptp(network.values, axis=0).all(),
    }
    for obstacle, present in obstacles.items():
        if present:
            raise InputError(
                "The paper's recipe needs one complete, varying record of 4 or more years at each "
                f"site, and these data have {obstacle}. Use the default method, with the trend "
                "'spline' if you want its mean."
            )


def _precisions(records: Array) -> Array:
    """Unbiased for each site's 1/Σᵢᵢ."""
    return 1 / records.var(axis=0, ddof=3)


def _prior_mean(model: WishartPrior, network: Network, records: Array) -> tuple[Array, Array]:
    """The trend's coefficients and X − ν. A trend is fitted to the sites' means by precision."""
    basis, points = model.regressors, model.points(network.x)
    terms = basis.over_sites(points, network.covariates)
    means, root = records.mean(axis=0), np.sqrt(_precisions(records))
    if basis.spline is not None and not network.covariates.size:
        means = basis.spline(basis.frame.horizontal(points))  # the terms span it exactly
    coefficients = np.linalg.lstsq(root[:, None] * terms, root * means)[0]
    return coefficients, records - terms @ coefficients


def _mean_ratio(residuals: Array) -> float:
    """Equation 7: f = mean((x̄ᵢ − νᵢ)²/Σ̂ᵢᵢ) − 1/n, floored at 0."""
    estimate = np.mean(residuals.mean(axis=0) ** 2 * _precisions(residuals)) - 1 / len(residuals)
    if estimate < 0:
        note(f"The moment estimate of mean_ratio is {estimate:.2g}, so it is set to 0.")
    return max(float(estimate), 0.0)


def _fitted_variogram(kernel: Any, points: Array, records: Array) -> VariogramFit:
    """Φ = σ² − γ(h) is a kernel, valid at any sites, when σ² is γ's sill.

    A sill near the sample variance stands in for it. Otherwise γ is refitted to that sill.
    """
    cutoff = np.linalg.norm(np.ptp(points, axis=0)) / 2 or None
    width = cutoff and cutoff / _CLASSES
    sample = variogram(points, records, width=width, cutoff=cutoff, anomalies=True)
    curve = least_squares(sample, kernel, weighted=False, sill=None)
    if abs((curve.nugget + curve.partial_sill) / sample.variance - 1) > _NEAR:
        note(f"The variogram's sill is held at the sample variance, {sample.variance:.4g}.")
        curve = least_squares(sample, kernel, weighted=False, sill=sample.variance)
    note(f"Φ comes from the variogram: {curve}.")
    least = 1e-6 * sample.variance  # a model holds the nugget as a ratio, so neither can vanish
    return dataclasses.replace(
        curve, nugget=max(curve.nugget, least), partial_sill=max(curve.partial_sill, least)
    )


def _shape(curve: VariogramFit, points: Array) -> Array:
    """Φ. Two sites at one place do not share their nugget."""
    apart = np.maximum(cdist(points, points), 1e-12 * curve.length_scale)
    return curve.nugget + curve.partial_sill - curve(apart * (1 - np.eye(len(points))))
