"""Mean scores over held-out values, and what they say in a sentence."""

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, final

import numpy as np

from tfield_jax.analysis.validation.verdict import Check, advice, checks, verdict
from tfield_jax.core.description import TextTable, number
from tfield_jax.core.plotting import plotted, require_host_to_plot
from tfield_jax.core.scores import Cases, interval_score

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@final
@dataclass(frozen=True, repr=False)
class Validation:
    """How well predictions matched held-out values, as `validate` returns it.

    Scores are for the values in the data's units. Lower is better for all but the coverage.

    Attributes:
        scheme: The cross-validation scheme, or "test" for a test set.
        description: What was held out, and what the predictions had seen.
        level: The probability of the intervals that were judged.
        cases: Each held-out value beside its prediction, in the order of the data. It has the
            arrays `observed`, `median`, `lower`, `upper`, `pit`, `log_density` and `crps`.
        discrete: Whether the values are counts, whose intervals cover more than their level.
        label: What the values are, with their units.
    """

    scheme: str
    description: str
    level: float
    cases: Cases
    discrete: bool = False
    label: str = "value"

    @property
    def count(self) -> int:
        """The number of held-out values."""
        return len(self.cases.observed)

    @property
    def rmse(self) -> float:
        """The root mean squared error of the predictive median."""
        return float(np.sqrt(np.mean((self.cases.observed - self.cases.median) ** 2)))

    @property
    def crps(self) -> float:
        """The mean continuous ranked probability score, in the data's units.

        It is like a mean absolute error, but judges the whole predicted distribution.
        """
        return float(np.mean(self.cases.crps))

    @property
    def log_score(self) -> float:
        """Minus the mean log predictive density."""
        return float(-np.mean(self.cases.log_density))

    @property
    def interval_score(self) -> float:
        """The mean width of the intervals, plus a penalty for each value that lay outside."""
        cases = self.cases
        return float(np.mean(interval_score(cases.lower, cases.upper, cases.observed, self.level)))

    @property
    def coverage(self) -> float:
        """The share of the values that lay inside their interval. It should be near `level`."""
        return float(np.mean(self.cases.covered))

    def pit_histogram(self, bins: int = 10) -> np.ndarray:
        """Count where the values fell within their predicted distributions.

        A value's probability integral transform (PIT) is the predicted probability of a lower
        value. The counts are level if the model is right. They form a U if its intervals are too
        narrow, and a hump if they are too wide.

        Args:
            bins: The number of equal bins between 0 and 1.

        Returns:
            The number of values in each bin.
        """
        return np.histogram(self.cases.pit, bins, range=(0, 1))[0]

    @property
    def verdict(self) -> str:
        """Whether the intervals hold, in a sentence.

        An example is "95% intervals covered 81%: too narrow". It says "about right" only if the
        intervals also hold at other levels, in each third of the predictions and in each quarter of
        the map.
        """
        return verdict(self.cases, self.level, self.discrete)

    @property
    def conclusion(self) -> str:
        """The `verdict` in whole sentences, with what it means for the use of the intervals."""
        verdict, inside = self.verdict, self.cases.covered.sum()
        return (
            f"Of the {self.count:,} held-out values, {inside:,} lay inside their interval. So the "
            f"{verdict}. {advice(verdict)}"
        )

    def table(self) -> TextTable:
        """The scores, each with what it means."""
        shown = {name: number(getattr(self, name)) for name in SCORES}
        shown["coverage"] = f"{self.coverage:.1%}"
        rows = [[title, shown[name], MEANINGS[name]] for name, title in SCORES.items()]
        return TextTable(["score", "value", "meaning"], rows)

    @property
    def checks(self) -> list[Check]:
        """The checks behind the verdict, each with its `finding` in words and any `fault`."""
        return checks(self.cases, self.level)

    def summary(self) -> dict[str, Any]:
        """Collect the scores, the verdict and the checks.

        Returns:
            A dict of plain values, which can be written as JSON. It leaves out the `cases`.
        """
        names = ("scheme", "description", "count", "level", *SCORES, "verdict")
        values = {name: getattr(self, name) for name in names}
        return values | {
            "pit_histogram": self.pit_histogram().tolist(),
            "checks": [check._asdict() for check in self.checks],
        }

    def plot(self) -> "Figure":
        """Draw observed against predicted values, the PIT histogram, and the coverage.

        Returns:
            A matplotlib figure, with the verdict in its caption.

        Example:
            >>> tj.validate(tj.krige(x, y)).plot().savefig("validation.png")
        """
        from tfield_jax.drawing.validation import validation_figure

        require_host_to_plot()
        cases = self.cases
        columns = cases.observed, cases.median, cases.covered, cases.pit
        draw = functools.partial(validation_figure, *columns, self.level, self.label)
        return plotted(draw, f"{self.verdict}. {CAPTION}")

    def __repr__(self) -> str:
        return "\n".join([self.description, *self.table().lines(), self.conclusion])


CAPTION = (
    "Left: each held-out value against its prediction. Middle: where the values fell within their "
    "predicted distributions; the bars are level if the model is right, and form a U if its "
    "intervals are too narrow. Right: the share of values inside intervals of every level, which "
    "should follow the diagonal. Grey bands show the scatter expected by chance, if the errors "
    "are independent."
)
SCORES = {
    "rmse": "RMSE",
    "crps": "CRPS",
    "log_score": "log score",
    "interval_score": "interval score",
    "coverage": "coverage",
}
MEANINGS = {
    "rmse": "root mean squared error of the median, in the data's units",
    "crps": "like a mean absolute error, but of the whole distribution",
    "log_score": "minus the mean log density; lower is better",
    "interval_score": "mean interval width plus a penalty for misses; lower is better",
    "coverage": "share of the values that lay inside their interval",
}
