"""`tfield risk`: the share of parts that fail."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import tfield_jax as tj
from tfield_jax.cli import options
from tfield_jax.cli.fitted import load_fitted
from tfield_jax.cli.output import FIGURE_FORMATS, PAGE_FORMATS, Summary, write_sections, wrote
from tfield_jax.cli.reading import read_options
from tfield_jax.core import limits
from tfield_jax.core.errors import InputError

if TYPE_CHECKING:
    from tfield_jax.analysis import FailureRisk

Inputs = Annotated[
    Path,
    Option(
        metavar="LAW.toml|SAMPLE.csv",
        help="How the inputs vary: a table of sampled inputs, or a TOML table for each, with "
        'law = "normal" or "lognormal" (mean, sd), "uniform" (lower, upper) or '
        '"truncated-normal" (all four).',
    ),
]


def risk(
    model: options.ModelFile,
    *,
    inputs: Inputs,
    above: Annotated[float | None, Option(help="A part fails above this value.")] = None,
    below: Annotated[
        float | None, Option(help="A part fails below this value. With --above: outside the band.")
    ] = None,
    level: options.Level = 0.9,
    runs: Annotated[int, Option(min=0, metavar="N", help="How many next runs to propose.")] = 5,
    latent: Annotated[
        bool,
        Option("--latent/--no-latent", help="Judge the response itself, or a noisy measurement."),
    ] = True,
    samples: Annotated[
        int, Option(min=16, metavar="N", help="How many inputs to draw from the laws.")
    ] = 2**18,
    joint_points: Annotated[
        int, Option(min=1, metavar="N", help="At how many of them to draw the field jointly.")
    ] = 1024,
    draws: options.Draws = 4000,
    seed: options.Seed = 0,
    output: Annotated[
        Path | None, Option("--output", "-o", help="Also write an .html page, or a figure.")
    ] = None,
    runs_output: Annotated[
        Path | None, Option(metavar="FILE", help="Also write the proposed runs as a table.")
    ] = None,
) -> Summary:
    """The probability that a part fails, how sure it is, and which runs to make next."""
    from tfield_jax import io
    from tfield_jax.analysis.risk.figures import risk_sections
    from tfield_jax.io.laws import read_inputs

    if above is None and below is None:
        raise InputError("Say where a part fails: give --above, --below, or both for a band.")
    limits.DRAWS.check(draws, "--draws")
    limits.RISK_SAMPLES.check(samples, "--samples")
    limits.PROPOSED_RUNS.check(runs, "--runs")
    fitted = load_fitted(model, "field")
    if output:
        io.check_output(output, inputs=[model, inputs], formats=PAGE_FORMATS + FIGURE_FORMATS)
    if runs_output:
        io.check_output(runs_output, inputs=[model, inputs], formats=io.TABLE_FORMATS)
    names = (*fitted.coords, *fitted.covariates)
    result = tj.failure_risk(
        fitted.posterior,
        read_inputs(inputs, names, read_options()),
        above=above,
        below=below,
        level=level,
        runs=runs,
        latent=latent,
        samples=samples,
        joint_points=joint_points,
        draws=draws,
        seed=seed,
    )
    result = dataclasses.replace(result, names=names)
    sides = {"below": below, "above": above}
    limit = " or ".join(f"{side} {edge:g}" for side, edge in sides.items() if edge is not None)
    summary = Summary(risk_sections(result, f"{fitted.label} is {limit}"), _values(result) | sides)
    if runs_output:
        io.write_table(runs_output, dict(zip(result.names, result.runs.T, strict=True)))
    if output:
        title = f"Failure risk of {fitted.label}"
        write_sections(output, title, summary.sections, command_first=fitted.command)
    files = [path for path in (output, runs_output) if path]
    return summary + wrote(*files) if files else summary


def _values(result: "FailureRisk") -> dict[str, Any]:
    return {
        **{name: getattr(result, name) for name in ("mean", "lower", "upper", "level", "resolved")},
        "median": result.quantile(0.5) or None,
        "method": "joint draws",
        "samples": result.samples,
        "pointwise_bound": {"lower": result.pointwise_lower, "upper": result.pointwise_upper},
        "monte_carlo_error": result.errors,
        "runs": [dict(zip(result.names, run, strict=True)) for run in result.runs],
    }


def beam(seed: int) -> dict[str, Any]:
    """Twelve simulated runs of a loaded steel beam, and how its four inputs vary in production.

    The response is the bending stress at the root of a cantilever 0.8 m long, in MPa.
    """
    import pandas as pd
    from scipy.stats import qmc

    ranges = {"width": (38, 42), "depth": (56, 64), "load": (2500, 9000), "side_load": (0, 1500)}
    design = qmc.scale(
        qmc.LatinHypercube(4, rng=seed).random(12), *zip(*ranges.values(), strict=True)
    )
    runs = pd.DataFrame(design, columns=list(ranges)).round(2)
    bending = runs.load / runs.depth + runs.side_load / runs.width
    runs["stress"] = (6 * 800 * bending / (runs.width * runs.depth)).round(2)
    return {"runs.csv": runs, "inputs.toml": _BEAM_INPUTS}


_BEAM_INPUTS = """\
# How each input varies from part to part, in mm and N. A plain number would hold an input fixed.
width = { law = "normal", mean = 40, sd = 0.5 }
depth = { law = "truncated-normal", mean = 60, sd = 1.5, lower = 57, upper = 63 }
load = { law = "lognormal", mean = 5000, sd = 800 }
side_load = { law = "uniform", lower = 0, upper = 1500 }
"""

EXAMPLES = {"beam": beam}
