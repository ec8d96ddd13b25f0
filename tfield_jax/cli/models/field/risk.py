"""`tfield risk`: the share of parts that fail."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, final

import tfield_jax as tj
from tfield_jax.cli import options
from tfield_jax.cli.adapter import load
from tfield_jax.cli.lazy import io
from tfield_jax.cli.options import flag
from tfield_jax.cli.output import Summary, check_output, write_sections, wrote
from tfield_jax.cli.reading import read_options
from tfield_jax.core import limits
from tfield_jax.core.errors import InputError

Inputs = Annotated[
    Path,
    flag(
        "LAW.toml|SAMPLE.csv",
        "How the inputs vary: a table of sampled inputs, or a TOML table for each, with "
        'law = "normal" or "lognormal" (mean, sd), "uniform" (lower, upper) or '
        '"truncated-normal" (all four).',
    ),
]


@final
@dataclass(frozen=True, kw_only=True)
class RiskFlags:
    """The keywords of `failure_risk`."""

    above: Annotated[float | None, flag("NUMBER", "A part fails above this value.")] = None
    below: Annotated[
        float | None,
        flag("NUMBER", "A part fails below this value. With --above: outside the band."),
    ] = None
    level: options.Level = 0.9
    runs: Annotated[int, flag("N", "How many next runs to propose.", min=0)] = 5
    latent: Annotated[
        bool, flag("--latent/--no-latent", "Judge the response itself, or a noisy measurement.")
    ] = True
    samples: Annotated[int, flag("N", "How many inputs to draw from the laws.", min=16)] = 2**18
    joint_points: Annotated[
        int, flag("N", "At how many of them to draw the field jointly.", min=1)
    ] = 1024
    draws: options.Draws = 4000
    seed: options.Seed = 0


def risk(
    model: options.ModelFile,
    *,
    inputs: Inputs,
    study: RiskFlags,
    output: options.Page = None,
    runs_output: Annotated[
        Path | None, flag("FILE", "Also write the proposed runs as a table.")
    ] = None,
) -> Summary:
    """The probability that a part fails, how sure it is, and which runs to make next."""
    from tfield_jax.analysis.risk.figures import risk_sections
    from tfield_jax.io.laws import read_inputs

    if study.above is None and study.below is None:
        raise InputError("Say where a part fails: give --above, --below, or both for a band.")
    limits.DRAWS.check(study.draws, "--draws")
    limits.RISK_SAMPLES.check(study.samples, "--samples")
    limits.PROPOSED_RUNS.check(study.runs, "--runs")
    posterior = load(model, "field").posterior
    check_output(output, inputs=[model, inputs])
    if runs_output:
        io.check_output(runs_output, inputs=[model, inputs], formats=io.TABLE_FORMATS)
    schema = posterior.schema
    names = (*schema.coordinates, *schema.covariates)
    laws = read_inputs(inputs, names, read_options())
    result = replace(tj.failure_risk(posterior, laws, **vars(study)), names=names)
    sides = {"below": study.below, "above": study.above}
    limit = " or ".join(f"{side} {edge:g}" for side, edge in sides.items() if edge is not None)
    summary = Summary(risk_sections(result, f"{schema.label} is {limit}"), _values(result) | sides)
    if runs_output:
        io.write_table(runs_output, dict(zip(result.names, result.runs.T, strict=True)))
    if output:
        write_sections(output, f"Failure risk of {schema.label}", summary.sections)
    files = [path for path in (output, runs_output) if path]
    return summary + wrote(*files) if files else summary


def _values(result: "tj.analysis.FailureRisk") -> dict[str, Any]:
    return {
        **{name: getattr(result, name) for name in ("mean", "lower", "upper", "level", "resolved")},
        "median": result.quantile(0.5) or None,
        "method": "joint draws",
        "samples": result.samples,
        "pointwise_bound": {"lower": result.pointwise_lower, "upper": result.pointwise_upper},
        "monte_carlo_error": result.errors,
        "runs": [dict(zip(result.names, run, strict=True)) for run in result.runs],
    }
