"""The time to fit `KnotField` to the pine beetle data, beside NumPyro's NUTS."""

import functools
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size

import tfield_jax as tj
from bench import survey_oracles
from bench.harness import Table, timed
from bench.surveys import beetle_model, beetle_rows

WANTED_ESS, CAP_SECONDS = 400, 130


def run(quick: bool) -> Iterator[Table]:
    warnings.simplefilter("ignore", tj.TFieldWarning)
    jax.config.update("jax_enable_compilation_cache", False)
    data = beetle_rows()
    x, y, time = data[["x", "y"]].to_numpy(), data.cover.to_numpy(), data.year.to_numpy()
    fit = functools.partial(tj.fit, beetle_model(), x, y, time)
    cold, result = timed(fit)
    warm, _ = timed(fit)
    yield _beside_nuts(
        result, survey_oracles.arrays(x, y, time, result.posterior.knots), cold, warm, quick
    )


def _beside_nuts(result: Any, data: Any, cold: float, warm: float, quick: bool) -> Table:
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
        "The pine beetle fit against NUTS",
        f"Our times include the intervals. NUTS runs one chain, which starts at our estimates: "
        f"{preparing:.0f} s to compile and make {warmup} warm-up steps, then {len(chain['df']):,} "
        f"draws in {sampling:.0f} s. It is capped there, with an effective sample size of "
        f"{sizes[slowest]:.0f} for {slowest}, and its sampling time is scaled to a size of "
        f"{WANTED_ESS}. Its estimates are posterior medians. Targets: 20 times faster warm, and 5 "
        "times with compilation.",
        ["method", "seconds", "times faster", *names],
        [
            ["NUTS, scaled", needed, 1, *(float(np.median(chain[name])) for name in names)],
            ["tj.fit, with compilation", cold, needed / cold, *ours],
            ["tj.fit, warm", warm, needed / warm, *ours],
        ],
    )
