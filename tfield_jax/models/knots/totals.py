"""Questions put to a `KnotPosterior`: totals over an area, and residuals."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import special

from tfield_jax.core import inputs, progress
from tfield_jax.core.distribution import checked_probability
from tfield_jax.core.errors import InputError, row_name
from tfield_jax.core.precision import precise, require_host
from tfield_jax.distributions import StudentTMixture
from tfield_jax.models.knots import delta
from tfield_jax.models.knots.batches import by_value
from tfield_jax.models.knots.description import Index
from tfield_jax.models.knots.draws import Draws
from tfield_jax.models.knots.posterior import KnotPosterior
from tfield_jax.models.knots.response import Family
from tfield_jax.models.knots.survey import Samples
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
    times: Data = None,
    level: float = 0.95,
    draws: int = 2000,
    seed: int = 0,
) -> Index:
    """Estimate an abundance index: at each time, area times expected response, summed over `x`.

    A term for the year, such as C(year), follows each time. A random intercept is that of a typical
    group, unless the cells name one.

    Args:
        posterior: That of a `KnotField`.
        x, covariates, offset: The cells, as the posterior's `predict` takes them.
        time: One time, or one for each cell. By default, all the cells at each of the `times`.
        areas: One for all the cells, or one for each. Cells that lack a value are left out.
        times: By default, the fitted ones.
        level: The probability that each interval holds.
        draws, seed: How many joint draws give the quantiles, and their seed.

    Returns:
        Each `time`, with its total's posterior `median`, interval and `cv`. Under a log link the CV
        is √(exp(s²) − 1), where s is the sd of the total's log: what an assessment model expects.

    Example:
        >>> index = tj.analysis.area_totals(survey, x, areas=0.1, draws=200)
    """
    KnotPosterior.require(posterior, "area_totals")
    require_host("area_totals", "Sum the posterior's simulate(..., latent=True) over the cells.")
    level = float(checked_probability(level, "level", ends=False))
    if time is not None and times is not None:
        raise InputError("Give either time, for the cells, or times, to total all of them at each.")
    wanted = posterior.times if times is None else np.unique(inputs.as_numbers(times, "times"))
    expected = posterior.sampler(jax.random.key(seed), draws, latent=True)
    totals: dict[float, Any] = {}
    with progress.task("Totalling", len(wanted) if time is None else 1) as advance:
        for when in wanted if time is None else [time]:
            cells = posterior.targets(x, when, covariates=covariates, offset=offset)
            totals |= _totals(expected, cells, areas, draws)
            advance(1)
    drawn = np.array(list(totals.values()))
    probabilities = [0.5, (1 - level) / 2, (1 + level) / 2]
    median, lower, upper = np.quantile(drawn, probabilities, axis=1, method="inverted_cdf")
    return Index(np.array(list(totals)), median, lower, upper, _cv(drawn, posterior.model.family))


def _totals(
    expected: Callable[[Samples], Array], cells: Samples, areas: Data, draws: int
) -> dict[float, Any]:
    """Draws of the total at each of the cells' times."""
    sizes = inputs.as_vector(
        np.full(len(cells.x), areas) if np.ndim(areas) == 0 else areas, "areas", len(cells.x)
    )
    if (negative := np.flatnonzero(sizes < 0)).size:
        raise InputError(f"The area is negative in {row_name(negative[0])}.")
    cells = cells._replace(time=np.broadcast_to(cells.time, len(sizes)))
    kept = inputs.complete_rows(*cells, sizes)
    if not kept.size:
        raise InputError("There is no complete cell to total over.")
    return {
        float(when): sum(
            expected(cells.select(block)._replace(time=np.array(when))) @ sizes[block]
            for block in np.array_split(kept[rows], 1 + len(rows) * draws // _VALUES_AT_ONCE)
        )
        for when, rows in by_value(cells.time[kept])
    }


def _cv(totals: Array, family: Family) -> Array:
    """By the sd of the logs where it can be, since under a t field a total has no finite sd."""
    tiny = np.finfo(float).tiny
    if family.link_name != "log":
        return totals.std(axis=1) / np.abs(np.median(totals, axis=1)).clip(min=tiny**0.5)
    return np.sqrt(np.expm1(np.log(totals.clip(tiny, 1 / tiny)).var(axis=1).clip(max=700)))


@precise
def quantile_residuals(posterior: KnotPosterior, *, seed: int = 0) -> Array:
    """Compute randomised quantile residuals, which are standard normal if the model is right.

    Each is Φ⁻¹(F(y)), where F is the response's cdf given one posterior draw of the random effects.
    Their posterior mean would fit too closely. The residual of a count or a zero is drawn from
    within the cdf's step.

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
    given = [
        StudentTMixture(np.ones(1), np.inf, link, sd[None])
        for part, effects in zip(model.parts(survey), posterior.effects, strict=True)
        for link, sd in [
            Draws.from_posterior(part, effects, jax.random.key(seed), 1).links(survey.samples)
        ]
    ]
    law = delta.observed(model.family, given, survey.samples.trials, np.asarray(True))
    above, step = law.sf(y), law.mass(y).clip(min=0)
    below = (law.cdf(y) - step).clip(min=0)
    chance = np.random.default_rng(abs(seed)).uniform(size=len(y))
    below, above = below + chance * step, above + (1 - chance) * step
    size = -special.ndtri(np.minimum(below, above).clip(min=np.finfo(float).tiny))
    return np.where(below < above, -size, size)
