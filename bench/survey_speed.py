"""The time to fit `KnotField` to the pine beetle data, beside NumPyro's NUTS."""

import functools
import warnings
from collections.abc import Iterator

import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size

import tfield_jax as tj
from bench import survey_oracles
from bench.harness import Table, timed
from bench.surveys import beetle_model, beetle_rows, revisited

WANTED_ESS, CAP_SECONDS = 400, 120


def run(quick: bool) -> Iterator[Table]:
    warnings.simplefilter("ignore", tj.TFieldWarning)
    jax.config.update("jax_enable_compilation_cache", False)
    yield beside_nuts(quick)
    yield growth(quick)


def beside_nuts(quick: bool) -> Table:
    rows = beetle_rows()
    x, y, time = rows[["x", "y"]].to_numpy(), rows.cover.to_numpy(), rows.year.to_numpy()
    fit = functools.partial(tj.fit, beetle_model(), x, y, time)
    (cold, result), (warm, _) = timed(fit), timed(fit)

    data = survey_oracles.arrays(x, y, time, result.posterior.knots)
    model = functools.partial(
        survey_oracles.numpyro_model, data, "lognormal", ar1=True, walk=True, centred=1
    )
    start = result.parameters | {"df": 2.5, "autocorrelation": 0.98, "w": np.ones((15, 1))}
    warmup, cap = (20, 0) if quick else (200, CAP_SECONDS)
    chain, preparing, sampling = survey_oracles.nuts(model, start, warmup, 100_000, cap)
    sizes = {
        name: float(effective_sample_size(chain[name].reshape(1, -1))) for name in result.parameters
    }
    slowest = min(sizes, key=sizes.__getitem__)
    needed = preparing + sampling * WANTED_ESS / sizes[slowest]
    names = ["df", "length_scale", "noise_sd", "scale", "walk_scale"]
    ours = [result.parameters[name] for name in names]
    return Table(
        "The time to fit the pine beetle data, beside MCMC",
        "The peer is NumPyro's No-U-Turn sampler (NUTS), which runs one chain on the same model "
        f"and starts at our estimates. It took {preparing:.0f} s to compile and make {warmup} "
        f"warm-up steps, and was stopped after a further {sampling:.0f} s and "
        f"{len(chain['df']):,} draws. Its slowest parameter, `{slowest}`, then had an effective "
        f"sample size of {sizes[slowest]:.0f}. The table scales its sampling time to an "
        f"effective sample size of {WANTED_ESS}, and gives its posterior medians. Our times "
        "include the parameters' intervals. A first fit in a process has to compile the model, "
        "and a second does not.",
        ["method", "seconds", "times faster", *names],
        [
            ["NUTS, scaled", needed, 1, *(float(np.median(chain[name])) for name in names)],
            ["tj.fit, first fit", cold, needed / cold, *ours],
            ["tj.fit, second fit", warm, needed / warm, *ours],
        ],
    )


def growth(quick: bool) -> Table:
    truth = tj.KnotField(tj.kernels.Gaussian(3.0), family="poisson", scale=0.5, autocorrelation=0.6)
    rows = []
    for sites, slices in [(400, 25), (4000, 25), (400, 250)][: 1 if quick else None]:
        x, time = revisited(sites, slices, 0)
        [y] = truth.simulate(jax.random.key(0), x, time)
        model, survey = truth.prepare(x, y, time)
        with jax.enable_x64(True):
            seconds, _ = timed(functools.partial(model.log_evidence, survey), repeats=2)
        rows.append([f"{len(y):,}", slices, seconds, 1e6 * seconds / len(y)])
    return Table(
        "How the time grows with the size of the survey",
        "Each row times one evaluation of the likelihood, in NumPy with nothing compiled. The "
        "data are Poisson counts, and the field has 15 knots and follows an AR(1) process from "
        "one time slice to the next. A time slice is usually a year.",
        ["rows", "slices", "seconds", "µs a row"],
        rows,
    )
