"""The failure probability R = Pr(Y(X) passes the limit), which is random because the field Y is."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from tfield_jax.analysis.risk.population import (
    REPLICATES,
    Population,
    population_of,
    warn_of_extrapolation,
)
from tfield_jax.analysis.risk.proposals import propose_runs
from tfield_jax.analysis.risk.responses import Responses, responses_of
from tfield_jax.analysis.risk.result import FailureRisk
from tfield_jax.analysis.risk.shares import Doubtful, Tallies, pointwise_shares, with_sampling_error
from tfield_jax.core import limits
from tfield_jax.core.distribution import checked_probability
from tfield_jax.core.errors import TFieldWarning, note, warn
from tfield_jax.core.inputs import checked_count
from tfield_jax.core.posterior import Posterior
from tfield_jax.core.precision import precise, require_host
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import under_transform
from tfield_jax.solvers.batching import in_chunks

_FEWEST_FAILURES = 3  # sampled inputs that must fail for a share to count as resolved
_CHUNK = 2**18  # inputs predicted at once


@precise
def mean_risk(
    posterior: Posterior,
    inputs: Any,
    *,
    above: Any = None,
    below: Any = None,
    latent: bool = True,
    samples: int = 4096,
    seed: int = 0,
) -> Array:
    """Compute the mean failure probability alone, in a form that can be differentiated.

    It is the predicted probability of failure, averaged over the inputs. It works under `jit` and
    `grad`, and is smooth in the limits and in the parameters of the inputs' distributions, so an
    optimiser can use it to choose a design.

    Args:
        posterior: A field fitted to the runs so far.
        inputs: The distribution of each input, or a sample of inputs, as for `failure_risk`.
        above: A part fails if its response is above this value.
        below: A part fails if its response is below this value.
        latent: Whether to judge the true response. False judges a measurement of it, with its
            error.
        samples: How many sets of inputs to sample from their distributions.
        seed: The random seed.

    Returns:
        The mean share of parts that fail.

    Example:
        >>> laws = [tj.analysis.laws.Normal(0.5, 0.1)] * 2
        >>> risk = tj.analysis.mean_risk(tj.krige(x, y), laws, above=1.5)
    """
    responses = responses_of(posterior, below, above, latent, "mean_risk")
    population = population_of(responses.data, inputs, _checked_samples(samples), seed)
    return population.weights @ _in_chunks(responses.chances, population.values)


@precise
def failure_risk(
    posterior: Posterior,
    inputs: Any,
    *,
    above: Any = None,
    below: Any = None,
    level: float = 0.9,
    runs: int = 0,
    latent: bool = True,
    samples: int = 2**18,
    joint_points: int = 1024,
    draws: int = 4000,
    seed: int = 0,
) -> FailureRisk:
    """Estimate the probability that a part fails, with an interval, from a few runs.

    The inputs vary from part to part, and the response is known only at the runs. Each response
    surface that fits the runs gives its own failure probability, and the result is the distribution
    of these.

    Args:
        posterior: A field fitted to the runs so far.
        inputs: The distribution of each of the model's coordinates and covariates, from
            `analysis.laws`, as a dict by name or a list in order. A number holds that input fixed.
            Or a sample of inputs, with a row for each part.
        above: A part fails if its response is above this value. For several responses, give a dict
            by name, or a list with None for no limit. A part then fails if any limit is passed.
        below: A part fails if its response is below this value, given in the same way. With `above`
            too, it fails outside the band.
        level: The probability of the intervals.
        runs: How many next runs to propose.
        latent: Whether to judge the true response. False judges a measurement of it, with its
            error.
        samples: How many sets of inputs to sample from their distributions.
        joint_points: At how many of those the response is simulated jointly. They are picked where
            the outcome is in doubt. Several responses share this number.
        draws: How many response surfaces to simulate.
        seed: The same seed gives the same result.

    Returns:
        A `FailureRisk`, with the probability's `mean`, its interval from `lower` to `upper`, and
        any proposed `runs`. With limits on several responses, `responses` holds each one's own.

    Example:
        >>> laws = [tj.analysis.laws.Uniform(0, 1)] * 2
        >>> risk = tj.failure_risk(tj.krige(x, y), laws, above=1.5, samples=8192, joint_points=64)
    """
    require_host("failure_risk", "Inside them, use analysis.mean_risk, which is its mean.")
    responses = responses_of(posterior, below, above, latent, "failure_risk")
    runs, level = (
        checked_count(runs, "runs", 0),
        float(checked_probability(level, "level", ends=False)),
    )
    draws, joint_points = checked_count(draws, "draws"), checked_count(joint_points, "joint_points")
    limits.DRAWS.check(draws, "draws")
    limits.PROPOSED_RUNS.check(runs, "runs")
    population = population_of(responses.data, inputs, _checked_samples(samples), seed)
    warn_of_extrapolation(responses.data, population)
    settings = population, float(level), joint_points, draws, seed
    risk = _risk(responses, runs, *settings)
    with warnings.catch_warnings(action="ignore", category=TFieldWarning):  # `resolved` tells
        each = {name: _risk(one, 0, *settings) for name, one in responses.each().items()}
    return dataclasses.replace(risk, responses=each) if each else risk


def _risk(
    responses: Responses,
    runs: int,
    population: Population,
    level: float,
    joint_points: int,
    draws: int,
    seed: int,
) -> FailureRisk:
    # The rule of three: a region that n points all miss has a probability below 3/n.
    resolution = max(_FEWEST_FAILURES, -np.log((1 - level) / 2)) * population.weights.max()
    random = np.random.default_rng([seed, 1])
    if len(population.weights) > population.replicates:  # drawn from laws, not the user's rows
        rough = _in_chunks(responses.rough_chances, population.values)
        population = population.thinned(rough, random)
    chances = _in_chunks(responses.chances, population.values)

    count = responses.joint_points(joint_points)
    doubtful = Doubtful.pick(population.weights, chances, count, random)
    candidates = population.values[doubtful.rows]
    mass = population.weights[doubtful.rows] * doubtful.stands_for
    failures = responses.failures(jax.random.key(seed), draws, candidates)
    batches = [doubtful.tally(population, chances, batch) for batch in failures]
    tallies = Tallies(*random.permutation(np.vstack(batches)).T)
    points = responses.located(candidates).points
    proposed = candidates[propose_runs(responses.plans, candidates, points, mass, runs)]
    if len(proposed) < runs:
        note(f"Proposed {len(proposed)} runs, not {runs}: there are no more distinct inputs.")
    return _summarised(
        population, chances, tallies, proposed, level, float(min(resolution, 1)), random
    )


def _checked_samples(samples: int) -> int:
    limits.RISK_SAMPLES.check(checked_count(samples, "samples", 2 * REPLICATES), "samples")
    return samples


def _in_chunks(chances: Callable[[Array], Array], values: Array) -> Array:
    return chances(values) if under_transform() else in_chunks(chances, values, size=_CHUNK)


def _summarised(
    population: Population,
    chances: Array,
    tallies: Tallies,
    runs: Array,
    level: float,
    resolution: float,
    random: np.random.Generator,
) -> FailureRisk:
    weights, count, tail = population.weights, len(tallies.shares), (1 - level) / 2
    mean, error = min(float(weights @ chances), 1.0), population.standard_error(chances)
    errors = error * random.standard_t(population.replicates - 1, count)
    together = pointwise_shares(weights, chances, (random.permutation(count) + 0.5) / count)
    joint, pointwise = (with_sampling_error(s, mean, errors) for s in (tallies.shares, together))
    lower, upper = np.quantile(joint, [tail, 1 - tail]).tolist()
    pointwise_lower, pointwise_upper = np.quantile(pointwise, [tail, 1 - tail]).tolist()
    resolved = bool(np.quantile(tallies.counts, 1 - tail) >= _FEWEST_FAILURES and upper > 0)
    samples = int(population.sizes.sum())
    if not resolved:
        upper = max(upper, float(resolution))
        warn(
            f"The failure probability is too small for {samples:,} sampled inputs to resolve: all "
            f"that can be said is that it is below {upper:.2g}. A larger sample would lower that "
            "bound."
        )
    elif 5 * error > upper - lower and lower < 1 - resolution:
        warn(
            f"The interval's width is mostly the Monte Carlo error of {samples:,} sampled "
            "inputs. A larger sample would narrow it more than new runs would."
        )
    quantiles = {"lower": tail, "median": 0.5, "upper": 1 - tail}
    return FailureRisk(
        mean=mean or upper,
        lower=lower,
        upper=upper,
        level=level,
        resolved=resolved,
        draws=joint,
        pointwise_lower=pointwise_lower,
        pointwise_upper=pointwise_upper
        if resolved and pointwise_upper
        else max(pointwise_upper, upper),
        pointwise_draws=pointwise,
        errors={"mean": error}
        | {name: tallies.quantile_error(population, chances, at) for name, at in quantiles.items()},
        samples=samples,
        names=population.names,
        inputs=population.values,
        weights=weights,
        chances=chances,
        runs=runs,
    )
