"""The failure probability R = Pr(Y(X) passes the limit), which is random because the field Y is."""

from typing import Any

import numpy as np

from tfield_jax import limits
from tfield_jax.analysis.arguments import checked_count, field_posterior
from tfield_jax.analysis.risk.limit import Limit
from tfield_jax.analysis.risk.population import (
    REPLICATES,
    Population,
    input_names,
    population_of,
    split,
    warn_of_extrapolation,
)
from tfield_jax.analysis.risk.proposals import propose_runs
from tfield_jax.analysis.risk.result import FailureRisk, pointwise_quantile
from tfield_jax.analysis.simulation.conditional import joint_draws
from tfield_jax.distributions.base import checked_probability
from tfield_jax.errors import warn
from tfield_jax.models.field import AnyFieldPosterior
from tfield_jax.numerics.precision import Array, precise

_FEWEST_FAILURES = 3  # sampled inputs that must fail for a share to count as resolved
_CHUNK = 2**17  # inputs predicted at once


@precise
def mean_risk(
    posterior: AnyFieldPosterior,
    inputs: Any,
    *,
    above: Any = None,
    below: Any = None,
    latent: bool = True,
    samples: int = 4096,
    seed: int = 0,
) -> Array:
    """E[p(X)], where p(x) is the predictive probability of failure at x.

    It works under `jit` and `grad` and is smooth in the laws' parameters and in the limits, so an
    optimiser can centre a design. The arguments are those of `failure_risk`.
    """
    posterior = field_posterior(posterior, "mean_risk")
    limit = Limit.of(posterior, below, above)
    population = population_of(posterior, inputs, _checked_samples(samples), seed)
    return population.weights @ _chances(posterior, population.values, limit, latent)


@precise
def failure_risk(
    posterior: AnyFieldPosterior,
    inputs: Any,
    *,
    above: float | None = None,
    below: float | None = None,
    level: float = 0.9,
    runs: int = 0,
    latent: bool = True,
    samples: int = 2**15,
    joint_points: int = 1024,
    draws: int = 4000,
    seed: int = 0,
) -> FailureRisk:
    """The distribution of the share of parts that fail.

    Args:
        inputs: A law for each of the model's coordinates and covariates, as a dict by name or a
            list in order; a number holds that input fixed. Or a sample of inputs, a row each.
        above, below: A part fails above or below this value; with both, outside the band.
        level: The probability of the intervals.
        runs: How many next runs to propose.
        latent: Judge the response itself. False judges a noisy measurement of it.
        samples: How many inputs to draw from the laws.
        joint_points: At how many of them the field is drawn jointly. They are picked where the
            outcome is in doubt.
        draws: How many joint draws to make.
    """
    posterior = field_posterior(posterior, "failure_risk")
    limit, runs = Limit.of(posterior, below, above), checked_count(runs, "runs", 0)
    level = float(checked_probability(level, "level", ends=False))
    draws, joint_points = checked_count(draws, "draws"), checked_count(joint_points, "joint_points")
    limits.DRAWS.check(draws, "draws")
    limits.PROPOSED_RUNS.check(runs, "runs")
    population = population_of(posterior, inputs, _checked_samples(samples), seed)
    warn_of_extrapolation(posterior, population)
    chunks = np.split(population.values, np.arange(_CHUNK, len(population.values), _CHUNK))
    chances = np.concatenate([_chances(posterior, chunk, limit, latent) for chunk in chunks])

    random = np.random.default_rng([seed, 1])
    chosen, stands_for = _doubtful_inputs(population.weights, chances, joint_points, random)
    points, basis, _ = posterior.data.locate(*split(posterior, population.values[chosen]))
    # Each draw corrects the likelier outcomes: in its share, its count of failing inputs, and
    # the difference between alternate points, which shows the noise of having picked so few.
    likely, mass = chances > 0.5, population.weights[chosen] * stands_for
    noisy = mass * np.sqrt(1 - 1 / stands_for)
    tallies = np.column_stack([mass, stands_for, noisy * (-1) ** np.arange(len(mass))])
    fields = joint_draws(posterior, points, basis, draws, random, latent=latent)
    flips = np.vstack([(limit.fails(batch) - 1.0 * likely[chosen]) @ tallies for batch in fields])
    totals = random.permutation(flips + np.array([population.weights @ likely, likely.sum(), 0]))

    useful = propose_runs(posterior, points, basis, mass, limit, runs)
    proposed = population.values[chosen[useful]]
    return _summarise(input_names(posterior), population, chances, totals, level, proposed)


def _checked_samples(samples: int) -> int:
    limits.RISK_SAMPLES.check(checked_count(samples, "samples", 2 * REPLICATES), "samples")
    return samples


def _chances(posterior: AnyFieldPosterior, values: Array, limit: Limit, latent: bool) -> Array:
    x, covariates = split(posterior, values)
    return limit.chance(posterior.predict(x, covariates=covariates, latent=latent))


def _doubtful_inputs(
    weights: Array, chances: Array, count: int, random: np.random.Generator
) -> tuple[Array, Array]:
    """A systematic sample of `count` rows, and how many rows each stands for.

    A row's probability of being picked follows weight·√(p(1 − p)), which makes the variance of
    the estimated share least.
    """
    order = np.argsort(chances)
    if count >= len(order):
        return order, np.ones(len(order))
    doubt = (weights * np.sqrt(np.maximum(chances * (1 - chances), 1e-16)))[order]
    # The rows with the most doubt are picked for certain; the others share the remaining places.
    largest = np.sort(doubt)[::-1]
    rates = (count - np.arange(count)) / np.cumsum(largest[::-1])[::-1][:count]
    inclusion = np.minimum(doubt * rates[np.argmax(rates * largest[:count] <= 1)], 1)
    picked = np.searchsorted(np.cumsum(inclusion), np.arange(count) + random.uniform(0.001, 0.999))
    return order[picked], 1 / inclusion[picked]


def _summarise(
    names: list[str], population: Population, chances: Array, totals: Array, level: float, runs: Array
) -> FailureRisk:
    shares, counts, alternate = totals[:, 0].clip(0, 1), totals[:, 1], totals[:, 2]
    tails = np.array([1 - level, 1 + level]) / 2
    (lower, upper), mean = np.quantile(shares, tails), float(population.weights @ chances)
    pointwise = pointwise_quantile(chances, population.weights, tails)
    # The rule of three: a region that n points all miss has a probability below 3/n.
    bound = min(max(_FEWEST_FAILURES, -np.log(tails[0])) * population.weights.max(), 1)
    resolved = bool(np.quantile(counts, tails[1]) >= _FEWEST_FAILURES and upper > 0)
    errors = {"mean": population.standard_error(chances)}
    for name, tail in {"lower": tails[0], "median": 0.5, "upper": tails[1]}.items():
        errors[name] = _quantile_error(population, chances, shares, alternate, tail)
    if not resolved:
        upper = max(upper, bound)
        warn(
            f"The risk is too small for {len(chances):,} sampled inputs to resolve: all that can "
            f"be said is that it is below {upper:.2g}. A larger sample would lower that bound."
        )
    elif errors["upper"] > (upper - lower) / 4 and lower < 1:
        warn(
            f"The Monte Carlo error ({errors['upper']:.2g}) is large beside the interval's width "
            f"({upper - lower:.2g}). Use a larger sample of inputs, or more joint points."
        )
    return FailureRisk(
        mean=min(mean, 1.0) or float(upper),
        lower=float(lower),
        upper=float(upper),
        level=level,
        resolved=resolved,
        draws=shares,
        errors=errors,
        pointwise_lower=float(pointwise[0]),
        pointwise_upper=float(pointwise[1] if resolved and pointwise[1] else max(pointwise[1], upper)),
        names=tuple(names),
        inputs=population.values,
        weights=population.weights,
        chances=chances,
        runs=runs,
    )


def _quantile_error(
    population: Population, chances: Array, shares: Array, alternate: Array, tail: float
) -> float:
    """From the finite numbers of draws, of sampled inputs and of joint points, in that order."""
    step = np.sqrt(tail * (1 - tail) / len(shares))
    low, middle, high = np.quantile(shares, np.clip([tail - step, tail, tail + step], 0, 1))
    # The inputs most likely to fail, up to this share, stand in for those that do.
    order = np.argsort(-chances)
    failing = np.zeros(len(chances))
    failing[order] = np.cumsum(population.weights[order]) <= middle
    nearest = np.argsort(np.abs(shares - middle))[: max(len(shares) // 50, 1)]
    picking = np.mean(alternate[nearest] ** 2)
    return float(np.sqrt((high - low) ** 2 / 4 + population.standard_error(failing) ** 2 + picking))
