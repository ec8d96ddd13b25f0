"""Whether intervals hold: at every level, at low and high predictions, and all over the map."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from tfield_jax.core.description import number, percent
from tfield_jax.core.holdout import spatial_blocks
from tfield_jax.core.scores import Cases

_SIGNIFICANCE = 0.05  # for the chosen level; and again for all the other checks together
_OTHER_LEVELS = (0.5, 0.8, 0.95)
_FEWEST_IN_PART = 10
_ABSURD = 1e-5  # the chance that any value lies as far out as the worst
_MOST_FAULTS = 3  # that one sentence names


class Check(NamedTuple):
    """The share of some values that met a condition, beside the share that should.

    Attributes:
        finding: What was counted, and its share, in words.
        fault: "too narrow", "too wide", "too low" or "too high"; empty if it passes.
    """

    finding: str
    values: int
    expected: float
    share: float
    fault: str = ""


def verdict(cases: Cases, level: float, discrete: bool) -> str:
    hits = _within(cases.pit, level)
    judgement = judge_coverage(int(hits.sum()), len(hits), level)
    digits = 0 if round(100 * level, 8).is_integer() and level < 0.98 else 1
    opening = f"{percent(level)} intervals covered {cases.covered.mean():.{digits}%}"
    aside = ""
    if discrete:
        aside = " (intervals for counts cover more than their level)"
    elif np.mean(cases.covered & ~hits) > 0.005:
        aside = " (intervals that reach a floor or a detection limit cover more than their level)"
    if not judgement.startswith("about right"):
        return f"{opening}: {judgement}{aside}"
    faults = [f"{check.finding}: {check.fault}" for check in checks(cases, level) if check.fault]
    if faults := [*_absurd(cases), *faults][:_MOST_FAULTS]:
        return f"{opening}{aside}, but {'; and '.join(faults)}"
    return f"{opening}: {judgement}{aside}"


def advice(verdict: str) -> str:
    """What a verdict means for someone who relies on the intervals."""
    if ", but " in verdict:
        return "The intervals are right on average, but take care where that fault applies."
    if "too narrow" in verdict:
        return (
            "The predictions are less certain than their intervals say. Look for wrong values, "
            "or for a covariate that the model lacks."
        )
    if "too wide" in verdict:
        return "The intervals err on the safe side."
    return "These checks give no reason to distrust the intervals."


def judge_coverage(covered: int, count: int, level: float) -> str:
    """A fault must be both large enough to matter and beyond binomial chance.

    What matters is two points at 95%, and less at higher levels. Held-out errors are correlated,
    so with thousands of them the binomial test alone would condemn nearly every model.
    """
    excess = covered / count - level
    if abs(excess) <= min(0.03, 0.4 * (1 - level)):
        return "about right"
    if _chance(covered, count, level) < _SIGNIFICANCE:
        return "too narrow" if excess < 0 else "too wide"
    return f"about right, as far as {count:,} values can tell"


def checks(cases: Cases, level: float) -> list[Check]:
    """A part's fault must be larger than the whole's to matter: 4 points at 95%, and 8 at 50%."""
    counts = list(_counts(cases, level))

    def judged(words: str, hits: np.ndarray, expected: float, faults: tuple[str, str]) -> Check:
        share = float(hits.mean())
        matters = abs(share - expected) > min(0.08, 0.8 * (1 - expected))
        sure = _chance(int(hits.sum()), len(hits), expected) < _SIGNIFICANCE / len(counts)
        fault = faults[share > expected] if matters and sure else ""
        return Check(words.format(f"{share:.0%}"), len(hits), expected, share, fault)

    return [judged(*count) for count in counts]


def _counts(cases: Cases, level: float) -> Iterator[tuple[str, np.ndarray, float, tuple[str, str]]]:
    widths, hits = ("too narrow", "too wide"), _within(cases.pit, level)
    for other in _OTHER_LEVELS:
        if other != level:
            yield (
                f"{percent(other)} intervals covered {{}}",
                _within(cases.pit, other),
                other,
                widths,
            )
    yield "{} of the values lay below the median", cases.pit < 0.5, 0.5, ("too low", "too high")
    if len(hits) >= 3 * _FEWEST_IN_PART:
        thirds = np.array_split(np.argsort(cases.median, kind="stable"), 3)
        for name, rows in zip(("lowest", "middle", "highest"), thirds, strict=True):
            yield (
                f"in the {name} third of the predictions they covered {{}}",
                hits[rows],
                level,
                widths,
            )
    if len(hits) >= 4 * _FEWEST_IN_PART and cases.place.shape[1]:
        ranges = np.ptp(cases.place, axis=0)
        quarters = spatial_blocks(cases.place / np.where(ranges > 0, ranges, 1), 4)
        for rows in (quarters == quarter for quarter in range(4)):
            centre = ", ".join(number(v).replace(",", "") for v in np.median(cases.place[rows], 0))
            yield f"around ({centre}) they covered {{}}", hits[rows], level, widths


def _absurd(cases: Cases) -> list[str]:
    tails = np.minimum(cases.pit, 1 - cases.pit) + cases.covered
    if tails.min() >= _ABSURD / len(tails):
        return []
    worst = np.argmax(np.abs(cases.observed - cases.median) * (tails < _ABSURD / len(tails)))
    return [
        f"a value of {number(cases.observed[worst])} lay far outside its interval of "
        f"{number(cases.lower[worst])} to {number(cases.upper[worst])}"
    ]


def _within(pit: np.ndarray, level: float) -> np.ndarray:
    return np.abs(pit - 0.5) <= level / 2


def _chance(hits: int, count: int, expected: float) -> float:
    """Of a binomial count as far out as this, on either side."""
    return 2 * min(special.bdtr(hits, count, expected), special.bdtrc(hits - 1, count, expected))
