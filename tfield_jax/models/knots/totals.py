"""Questions put to a `KnotPosterior`: totals over an area, and residuals."""

from typing import Any

import jax
import numpy as np
from scipy import special

from tfield_jax.core import inputs, progress
from tfield_jax.core.distribution import checked_probability
from tfield_jax.core.errors import InputError, row_name
from tfield_jax.core.precision import precise
from tfield_jax.distributions import StudentTMixture
from tfield_jax.models.knots import KnotPosterior, predictive
from tfield_jax.models.knots.description import ByTime
from tfield_jax.models.knots.draws import by_value
from tfield_jax.numerics.arrays import Array

_VALUES_AT_ONCE = 2**22


@precise
def area_totals(
    posterior: KnotPosterior,
    x: Any,
    time: Any = None,
    *,
    areas: Any = 1.0,
    covariates: Any = None,
    offset: Any = None,
    level: float = 0.95,
    draws: int = 2000,
    seed: int = 0,
) -> ByTime:
    """Σ area × expected response over the cells `x`, for each time: a survey's abundance index.

    Args:
        time: One time, or one for each cell. By default, all the cells at each fitted time.
        areas: One for all the cells, or one for each. Cells that lack a value are left out.
    """
    level = float(checked_probability(level, "level", ends=False))
    times = posterior.times if time is None else None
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
    groups = by_value(cells.time) if times is None else [(t, np.arange(len(kept))) for t in times]

    realised = posterior.realise(jax.random.key(seed), draws)
    totals = np.zeros((len(groups), draws))
    with progress.task("Totalling", len(groups)) as advance:
        for total, (when, rows) in zip(totals, groups, strict=True):
            for block in np.array_split(rows, 1 + len(rows) * draws // _VALUES_AT_ONCE):
                targets = cells.select(block)._replace(time=np.full(len(block), when))
                total += realised.at(targets, latent=True) @ sizes[block]
            advance(1)
    probabilities = [0.5, (1 - level) / 2, (1 + level) / 2]
    quantiles = np.quantile(totals, probabilities, axis=1, method="inverted_cdf")
    return ByTime(np.array([when for when, _ in groups]), *quantiles)


@precise
def quantile_residuals(posterior: KnotPosterior, *, seed: int = 0) -> Array:
    """Φ⁻¹(F(y)) for each fitted row: independent standard normals if the model is right.

    F is the response's cdf given one posterior draw of the random effects. Their posterior mean
    would fit too closely. A count's residual is drawn from within the cdf's step.
    """
    model, samples, y = posterior.model, posterior.survey.samples, posterior.survey.y
    realised = posterior.realise(jax.random.key(seed), 1)
    link, lost_variance = realised.links(samples)
    spread = np.sqrt(lost_variance * model.variance_correction)
    given = StudentTMixture(np.ones(1), np.inf, link, spread[None])
    law = predictive.observed(model.family, given, samples.trials, True)
    below, above = law.cdf(y - model.family.is_discrete), law.sf(y)
    step = (1 - below - above).clip(min=0) * model.family.is_discrete
    chance = realised.generator.uniform(size=len(y))
    below, above = below + chance * step, above + (1 - chance) * step
    size = -special.ndtri(np.minimum(below, above).clip(min=np.finfo(float).tiny))
    return np.where(below < above, -size, size)
