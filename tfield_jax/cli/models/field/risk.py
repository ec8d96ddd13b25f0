"""`tfield risk`: the share of parts that fail."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, final

import tfield_jax as tj
from tfield_jax.cli import options
from tfield_jax.cli.adapter import load
from tfield_jax.cli.lazy import io, np
from tfield_jax.cli.options import flag
from tfield_jax.cli.output import Summary, check_output, write_sections, wrote
from tfield_jax.cli.places import table_of
from tfield_jax.cli.reading import read_options
from tfield_jax.core import limits
from tfield_jax.core.description import TextTable, percent
from tfield_jax.core.errors import InputError, check_choice, listing
from tfield_jax.report.content import Section

Inputs = Annotated[
    Path,
    flag(
        "LAW.toml|SAMPLE.csv",
        "How the inputs vary. Give a table of sampled inputs, or a TOML file with each input's "
        'distribution: law = "normal" or "lognormal" (with mean and sd), "uniform" (with lower '
        'and upper) or "truncated-normal" (with all four).',
    ),
]


@final
@dataclass(frozen=True, kw_only=True)
class RiskFlags:
    """The keywords of `failure_risk`."""

    above: Annotated[
        str | None,
        flag(
            "NUMBER",
            "A part fails if the response is above this. For several responses, name each: "
            "stress=400,sag=2.",
        ),
    ] = None
    below: Annotated[
        str | None,
        flag(
            "NUMBER",
            "A part fails if the response is below this. With --above, it fails outside that band.",
        ),
    ] = None
    level: options.Level = 0.9
    runs: Annotated[int, flag("N", "How many next runs to propose.", min=0)] = 5
    latent: Annotated[
        bool,
        flag(
            "--latent/--no-latent",
            "Judge failure by the true response, or by a measurement of it with its error.",
        ),
    ] = True
    samples: Annotated[
        int, flag("N", "How many sets of inputs to sample from their distributions.", min=16)
    ] = 2**18
    joint_points: Annotated[
        int,
        flag("N", "At how many of the sampled inputs the response is simulated jointly.", min=1),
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
    """Estimate the probability that a part fails, with an interval, and propose the next runs."""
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
    laws = read_inputs(inputs, schema, read_options())
    outputs = getattr(posterior, "outputs", ())
    sides = {side: _limits(getattr(study, side), side, outputs) for side in ("below", "above")}
    result = replace(tj.failure_risk(posterior, laws, **(vars(study) | sides)), names=names)
    if schema.kinds:  # runs are shown with their dates and words
        x, covariates = np.hsplit(result.runs, [len(schema.coordinates)])
        data = posterior.data.sites if outputs else posterior.data
        cells = table_of(schema, x, data.by_name(covariates)).cells
        cells = cells.astype(dict.fromkeys(schema.times, str))
        result = replace(result, runs=cells.to_numpy(object))
    each = {name: {side: (sides[side] or {}).get(name) for side in sides} for name in outputs}
    failures = {name: _in_words(name, own) for name, own in (each or {schema.label: sides}).items()}
    sections = risk_sections(result, ", or ".join(filter(None, failures.values())))
    values = _values(result) | sides
    if outputs and result.responses:
        sections.insert(1, _responses_section(result, failures))
        values["responses"] = {name: _values(one) for name, one in result.responses.items()}
    summary = Summary(sections, values)
    if runs_output:
        io.write_table(runs_output, dict(zip(result.names, result.runs.T, strict=True)))
    if output:
        write_sections(output, f"Failure risk of {schema.label}", summary.sections)
    files = [path for path in (output, runs_output) if path]
    return summary + wrote(*files) if files else summary


def _limits(text: str | None, side: str, outputs: Sequence[str]) -> Any:
    """One number; or for several outputs, a number for some of them by name."""
    from tfield_jax.core.names import matches

    if text is None:
        return None
    if not outputs:
        return _number(text, side)
    found = re.findall(r"\s*([^=]+?)\s*=([^,]*)(?:,|$)", text)
    if not found or not re.fullmatch(r"([^=]+=[^,=]*(,|$))+", text):
        raise InputError(
            f"The model has the values {listing(outputs, 20)}, so --{side} must name those that "
            f"it limits, as in --{side} '{outputs[0]}=400'; not {text!r}."
        )
    limits = {}
    for name, number in found:
        [output, *_] = matches(name, outputs) or [name]
        check_choice(output, outputs, "value named")
        if output in limits:
            raise InputError(f"--{side} names {output!r} twice.")
        limits[output] = _number(number, side)
    return limits


def _number(text: str, side: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"--{side} takes a number, not {text!r}.") from None


def _in_words(name: str, sides: Mapping[str, float | None]) -> str:
    limit = " or ".join(f"{side} {edge:g}" for side, edge in sides.items() if edge is not None)
    return limit and f"{name} is {limit}"


def _responses_section(risk: "tj.analysis.FailureRisk", failures: Mapping[str, str]) -> Section:
    level, rows = percent(risk.level), []
    for name, one in risk.responses.items():
        figures = [one.mean, one.lower] if one.resolved else ["unresolved", None]
        rows.append([failures[name], *figures, one.upper])
    table = TextTable(["Limit", "Mean", f"Lower ({level})", f"Upper ({level})"], rows)
    words = "A part may pass several limits at once, so these can add up to more than the whole."
    return Section("Each limit alone", [words], [table])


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
