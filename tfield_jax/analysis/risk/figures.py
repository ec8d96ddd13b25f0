"""A failure risk in words, tables and pictures."""

from tfield_jax.analysis.risk.result import CAPTIONS, FailureRisk
from tfield_jax.core.description import TextTable, percent
from tfield_jax.report.content import Picture, Section

_METHODS = (
    "The joint draws give the answer. The pointwise bound is a cruder method, shown for "
    "comparison. The Monte Carlo error is how far each figure may be off through random sampling. "
    "A figure is unresolved if it is too small for the sample to show."
)


def risk_sections(risk: FailureRisk, failure: str) -> list[Section]:
    """`failure` says when a part fails, as in "stress is above 400"."""
    pictures = [
        Picture.of(caption, f"drawing.risk:{kind}_figure", risk)
        for kind, caption in CAPTIONS.items()
    ]
    if not risk.resolved:
        verdict = (
            f"A part fails when {failure}. The probability of that is below {risk.upper:.2g}: "
            f"too small for {risk.samples:,} sampled inputs to resolve."
        )
        return [Section("Failure risk", [verdict], [], pictures[:1]), *_runs_sections(risk)]
    start = f"between {risk.lower:.3g} and" if risk.lower else "below"
    verdict = (
        f"A part fails when {failure}. The probability of that is {risk.mean:.3g}, about 1 in "
        f"{_rounded(1 / risk.mean, 2):,.10g}. Because the response is known only at the runs made "
        f"so far, this figure is uncertain: with {percent(risk.level)} probability it is {start} "
        f"{risk.upper:.3g}."
    )
    return [
        Section("Failure risk", [_METHODS], [_table(risk)], pictures, verdict),
        *_runs_sections(risk),
    ]


def _table(risk: FailureRisk) -> TextTable:
    level = percent(risk.level)
    joint = {
        "mean": risk.mean,
        "lower": risk.lower,
        "median": float(risk.quantile(0.5)),
        "upper": risk.upper,
    }
    pointwise = (
        risk.pointwise_lower,
        float(risk.quantile(0.5, pointwise=True)),
        risk.pointwise_upper,
    )
    errors = [_rounded(risk.errors[name], 2) if joint[name] else None for name in joint]
    rows: list[list[object]] = [
        ["Joint draws", *map(_share, joint.values())],
        ["Pointwise bound", *map(_share, (risk.mean, *pointwise))],
        ["Monte Carlo error", *errors],
    ]
    return TextTable(["Method", "Mean", f"Lower ({level})", "Median", f"Upper ({level})"], rows)


def _rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")


def _share(value: float) -> float | str:
    return _rounded(value, 3) if value else "unresolved"


def _runs_sections(risk: FailureRisk) -> list[Section]:
    if not len(risk.runs):
        return []
    advice = "New runs at these inputs would narrow the interval most. The most useful comes first."
    return [Section("Proposed runs", [advice], [TextTable(risk.names, risk.runs.tolist())])]
