"""Mean scores over held-out values, and what they say in a sentence."""

from dataclasses import dataclass
from typing import Any, final

import numpy as np
from scipy import special

from tfield_jax.core.scores import Cases, interval_score

_SIGNIFICANCE = 0.05


@final
@dataclass(frozen=True, repr=False)
class Validation:
    """How predictions met held-out values. Scores are in the data's units, and lower is better.

    Attributes:
        description: What was held out, and what the predictions had seen.
        cases: Each value beside its prediction, in the order of the data.
        discrete: The values are counts, whose intervals can only cover more than their level.
    """

    scheme: str
    description: str
    level: float
    cases: Cases
    discrete: bool = False

    @property
    def count(self) -> int:
        return len(self.cases.observed)

    @property
    def rmse(self) -> float:
        """The root mean squared error of the predictive median."""
        return float(np.sqrt(np.mean((self.cases.observed - self.cases.median) ** 2)))

    @property
    def crps(self) -> float:
        return float(np.mean(self.cases.crps))

    @property
    def log_score(self) -> float:
        """Minus the mean log predictive density."""
        return float(-np.mean(self.cases.log_density))

    @property
    def interval_score(self) -> float:
        cases = self.cases
        return float(np.mean(interval_score(cases.lower, cases.upper, cases.observed, self.level)))

    @property
    def coverage(self) -> float:
        return float(np.mean(self.cases.covered))

    def pit_histogram(self, bins: int = 10) -> np.ndarray:
        """Counts of the PIT in equal bins: flat if right, a U if too narrow, a hump if too wide."""
        return np.histogram(self.cases.pit, bins, range=(0, 1))[0]

    @property
    def verdict(self) -> str:
        """A sentence such as "95% intervals covered 81%: too narrow"."""
        hits = self.cases.covered
        if self.discrete:
            hits = np.abs(self.cases.pit - 0.5) <= self.level / 2
        judgement = judge_coverage(int(hits.sum()), self.count, self.level)
        digits = 0 if round(100 * self.level, 8).is_integer() and self.level < 0.98 else 1
        return (
            f"{100 * self.level:g}% intervals covered {self.coverage:.{digits}%}: {judgement}"
            + (" (intervals for counts cover more than their level)" if self.discrete else "")
        )

    def summary(self) -> dict[str, Any]:
        """Everything but the cases, as plain values."""
        names = ("scheme", "description", "count", "level", *SCORES, "verdict")
        values = {name: getattr(self, name) for name in names}
        return values | {"pit_histogram": self.pit_histogram().tolist()}

    def __repr__(self) -> str:
        scores = [f"  {title:<15}{getattr(self, name):.4g}" for name, title in SCORES.items()]
        return "\n".join([self.description, *scores, f"{self.verdict}."])


SCORES = {
    "rmse": "RMSE",
    "crps": "CRPS",
    "log_score": "log score",
    "interval_score": "interval score",
    "coverage": "coverage",
}


def judge_coverage(covered: int, count: int, level: float) -> str:
    """A fault must be both large enough to matter and beyond binomial chance.

    What matters is two points at 95%, and less at higher levels. Held-out errors are correlated,
    so with thousands of them the binomial test alone would condemn nearly every model.
    """
    excess = covered / count - level
    if abs(excess) <= min(0.03, 0.4 * (1 - level)):
        return "about right"
    if excess < 0:
        fault, chance = "too narrow", special.bdtr(covered, count, level)
    else:
        fault, chance = "too wide", special.bdtrc(covered - 1, count, level)
    if 2 * chance < _SIGNIFICANCE:
        return fault
    return f"about right, as far as {count:,} values can tell"
