"""Do the intervals of a failure risk hold, and do the proposed runs narrow them?"""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import tfield_jax as tj
from bench.adaptive import PLAIN
from bench.harness import Table
from bench.reliability_problems import PROBLEMS, Problem
from tfield_jax.analysis import FailureRisk

ADDED_RUNS = 10
EFFORT = {"samples": 2**16, "joint_points": 256, "draws": 1000}


def assess(
    problem: Problem, x: np.ndarray, seed: int, runs: int = 0, **options: Any
) -> FailureRisk:
    with warnings.catch_warnings(action="ignore", category=tj.TFieldWarning):
        posterior = tj.krige(x, problem.at(x), **options)
        return tj.failure_risk(
            posterior, problem.laws, **problem.limit, runs=runs, seed=seed, **EFFORT
        )


def study(problem: Problem, designs: int, extended: int) -> np.ndarray:
    """Intervals, (4, designs, 2): at first, after proposed or random runs, and of a plain field."""
    intervals = np.full((4, designs, 2), np.nan)
    for seed in range(designs):
        random = np.random.default_rng(seed)
        x = problem.design(problem.runs, random)
        risks = [assess(problem, x, seed, ADDED_RUNS if seed < extended else 0)]
        if seed < extended:
            for added in (risks[0].runs, problem.design(ADDED_RUNS, random)):
                risks.append(assess(problem, np.vstack([x, added]), seed))
        intervals[: len(risks), seed] = [(risk.lower, risk.upper) for risk in risks]
        plain = assess(problem, x, seed, **PLAIN)
        intervals[3, seed] = plain.lower, plain.upper
    return intervals


def run(quick: bool) -> Iterator[Table]:
    designs, extended = (2, 1) if quick else (100, 20)
    coverage, narrowing = [], []
    for problem in PROBLEMS[:1] if quick else PROBLEMS:
        extend = problem.above is None
        truth, intervals = problem.truth(), study(problem, designs, extended * extend)
        lower, upper = intervals[..., 0], intervals[..., 1]
        held, widths = (lower <= truth) & (truth <= upper), upper - lower
        size = [len(problem.laws), problem.runs]
        cells = [
            [
                f"{held[i].mean():.0%}",
                f"{np.mean(upper[i] < truth):.0%}",
                np.median(widths[i]) / truth,
            ]
            for i in (0, 3)
        ]
        coverage.append([problem.name.replace("*", "\\*"), *size, truth, *cells[0], *cells[1]])
        if not extend:
            continue
        factors = widths[0, :extended] / widths[1:3, :extended]
        proposed, random = np.exp(np.log(factors).mean(axis=1))
        after = [f"{share:.0%}" for share in held[1:3, :extended].mean(axis=1)]
        narrowing.append([problem.name, proposed, random, proposed / random, *after])
    yield Table(
        "Coverage of the 90% interval of a failure probability",
        "Each test function is run at the points of a random Latin hypercube, and the runs are "
        "fitted by `tj.krige` with no options. `tj.failure_risk` then gives a 90% interval, with "
        f"{EFFORT['samples']:,} sampled inputs, {EFFORT['joint_points']} joint points and "
        f"{EFFORT['draws']:,} draws, a quarter of its defaults. This is repeated for {designs} "
        "designs. The true probability comes from two million Sobol points of the function "
        "itself. An interval is too low if it lies wholly below the truth, which is the unsafe "
        "way to miss. Its width is the median over the designs, as a multiple of the true "
        "probability. The plain model is tfield-jax with `transform=None, local_scale=False, "
        "floor=None`. The last seven functions are skewed, and those with a star played no part "
        "in tuning the defaults.",
        [
            "function",
            "inputs",
            "runs",
            "true probability",
            "coverage, default",
            "too low, default",
            "width, default",
            "coverage, plain",
            "too low, plain",
            "width, plain",
        ],
        coverage,
    )
    yield Table(
        "Proposed runs beside random runs",
        f"Each of the first {extended} designs gains {ADDED_RUNS} runs in one batch, and is "
        "fitted again. The runs are either proposed by `tj.failure_risk` or drawn at random, as "
        "the design was. The narrowing is the interval's width before divided by its width after, "
        "as a geometric mean over the designs, so more is better.",
        [
            "function",
            "narrowing, proposed",
            "narrowing, random",
            "proposed ÷ random",
            "90% coverage, proposed",
            "90% coverage, random",
        ],
        narrowing,
    )
