"""The validation of several outputs: one for each, as their units differ."""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, final

from tfield_jax.analysis.validation.result import CAPTION, MEANINGS, SCORES, Validation
from tfield_jax.core.description import TextTable
from tfield_jax.core.errors import suggest
from tfield_jax.core.plotting import plotted, require_host_to_plot

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEGEND = " ".join(f"{SCORES[name]}: {meaning}." for name, meaning in MEANINGS.items())


@final
@dataclass(frozen=True, repr=False, eq=False)
class Validations(Mapping[str, Validation]):
    """A `Validation` for each output that had values to score, by name: `check["zinc"].rmse`."""

    each: dict[str, Validation]

    def __getitem__(self, output: str) -> Validation:
        if output not in self.each:
            raise KeyError(f"No output {output!r} was scored. {suggest(str(output), self.each)}")
        return self.each[output]

    def __iter__(self) -> Iterator[str]:
        return iter(self.each)

    def __len__(self) -> int:
        return len(self.each)

    def __getattr__(self, name: str) -> Any:
        """What all share; or a score, for each output by name."""
        if name in ("scheme", "description", "level"):
            return getattr(next(iter(self.each.values())), name)
        if name in SCORES:
            return {output: getattr(one, name) for output, one in self.each.items()}
        raise AttributeError(f"Validations has no {name!r}. One output's may: check[name].{name}.")

    @property
    def count(self) -> int:
        return sum(one.count for one in self.values())

    @property
    def coverage(self) -> float:
        """Of all outputs' values together."""
        return sum(one.count * one.coverage for one in self.values()) / self.count

    @property
    def verdict(self) -> str:
        return ". ".join(f"{output}: {one.verdict}" for output, one in self.items())

    def summary(self) -> dict[str, Any]:
        """Everything but the cases, as plain values."""
        names = "scheme", "description", "count", "level", "coverage", "verdict"
        each = {output: one.summary() for output, one in self.items()}
        return {name: getattr(self, name) for name in names} | {"outputs": each}

    def table(self) -> TextTable:
        """A row of scores for each output."""
        rows = []
        for output, one in self.items():
            scores = {name: getattr(one, name) for name in SCORES}
            rows.append(
                [output, one.count, *(scores | {"coverage": f"{one.coverage:.1%}"}).values()]
            )
        return TextTable(["variable", "values", *SCORES.values()], rows, _LEGEND)

    def panels(self) -> list[tuple[Any, ...]]:
        """What `validation_figure` takes, for each output."""
        each = ((one.cases, one.level, one.label) for one in self.values())
        return [(c.observed, c.median, c.covered, c.pit, level, label) for c, level, label in each]

    def plot(self) -> "Figure":
        """As a `Validation` does, with a row of panels for each output."""
        from tfield_jax.drawing.validation import validations_figure

        require_host_to_plot()
        draw = functools.partial(validations_figure, self.panels())
        return plotted(draw, f"{self.verdict}. {CAPTION}")

    def __repr__(self) -> str:
        verdicts = [f"{output}: {one.verdict}." for output, one in self.items()]
        return "\n".join([self.description, *self.table().lines(), *verdicts])
