"""Questions put to a `KnotPosterior`: totals over an area, and residuals."""

import jax
import numpy as np
from scipy import special

from tfield_jax.core import inputs, progress
from tfield_jax.core.distribution import checked_probability
from tfield_jax.core.errors import InputError, row_name
from tfield_jax.core.precision import precise, require_host
from tfield_jax.distributions import StudentTMixture
from tfield_jax.models.knots.batches import by_value
from tfield_jax.models.knots.description import ByTime
from tfield_jax.models.knots.draws import Draws
from tfield_jax.models.knots.posterior import KnotPosterior
from tfield_jax.numerics.arrays import Array, Data

_VALUES_AT_ONCE = 2**22


@precise
def area_totals(
    posterior: KnotPosterior,
    x: Data,
    time: Data = None,
    *,
    areas: Data = 1.0,
    covariates: Data = None,
    offset: Data = None,
    level: float = 0.95,
    draws: int = 2000,
    seed: int = 0,
) -> ByTime:
    """Σ area × expected response over the cells `x`, for each time: a survey's abundance index.

    Args:
        posterior: That of a `KnotField`.
        x, covariates, offset: The cells, as the posterior's `predict` takes them.
        time: One time, or one for each cell. By default, all the cells at each fitted time.
        areas: One for all the cells, or one for each. Cells that lack a value are left out.
        level: The probability that each interval holds.
        draws, seed: How many joint draws give the quantiles, and their seed.

    Returns:
        Each time, with the posterior median and interval of its total.

    Example:
        >>> index = tj.analysis.area_totals(survey, x, areas=0.1, draws=200)
    """
    KnotPosterior.require(posterior, "area_totals")
    require_host("area_totals", "Sum the posterior's simulate(..., latent=True) over the cells.")
    level = float(checked_probability(level, "level", ends=False))
    cells = posterior.targets(
        x, 0.0 if time is None else time, covariates=covariates, offset=offset
    )
    sizes = inputs.as_vector(
        np.full(len(cells.x), areas) if np.ndim(areas) == 0 else areas, "areas", len(cells.x)
    )
    if (negative := np.flatnonzero(sizes < 0)).size:
        raise InputError(f"The area is negative in {row_name(negative[0])}.")
    kept = inputs.complete_rows(*cells, sizes)
    if not kept.size:
        raise InputError("There is no complete cell to total over.")
    cells, sizes = cells.select(kept), sizes[kept]
    groups = by_value(np.broadcast_to(cells.time, len(kept)))
    if time is None:
        groups = [(when, groups[0][1]) for when in posterior.times]

    expected = posterior.sampler(jax.random.key(seed), draws, latent=True)
    totals = np.zeros((len(groups), draws))
    with progress.task("Totalling", len(groups)) as advance:
        for total, (when, rows) in zip(totals, groups, strict=True):
            for block in np.array_split(rows, 1 + len(rows) * draws // _VALUES_AT_ONCE):
                total += expected(cells.select(block)._replace(time=np.array(when))) @ sizes[block]
            advance(1)
    probabilities = [0.5, (1 - level) / 2, (1 + level) / 2]
    quantiles = np.quantile(totals, probabilities, axis=1, method="inverted_cdf")
    return ByTime(np.array([when for when, _ in groups]), *quantiles)


@precise
def quantile_residuals(posterior: KnotPosterior, *, seed: int = 0) -> Array:
    """Φ⁻¹(F(y)) for each fitted row: independent standard normals if the model is right.

    F is the response's cdf given one posterior draw of the random effects. Their posterior mean
    would fit too closely. A count's residual is drawn from within the cdf's step.

    Args:
        posterior: That of a `KnotField`.
        seed: For the draw.

    Returns:
        A residual for each row of `posterior.x`.

    Example:
        >>> spread = tj.analysis.quantile_residuals(survey).std()
    """
    KnotPosterior.require(posterior, "quantile_residuals")
    require_host("quantile_residuals", "Use the cdf of the posterior's predict(...).")
    model, survey, y = posterior.model, posterior.survey, posterior.survey.y
    drawn = Draws.from_posterior(model, survey, posterior.effects, jax.random.key(seed), 1)
    link, sd = drawn.links(survey.samples)
    given = StudentTMixture(np.ones(1), np.inf, link, sd[None])
    law = model.family.observed(given, survey.samples.trials, np.asarray(True))
    below, above = law.cdf(y - model.family.is_discrete), law.sf(y)
    step = (1 - below - above).clip(min=0) * model.family.is_discrete
    chance = np.random.default_rng(abs(seed)).uniform(size=len(y))
    below, above = below + chance * step, above + (1 - chance) * step
    size = -special.ndtri(np.minimum(below, above).clip(min=np.finfo(float).tiny))
    return np.where(below < above, -size, size)
