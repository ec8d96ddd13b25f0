"""What is known about a failure probability."""

import functools
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal, final

import numpy as np

from tfield_jax.core.distribution import checked_probability
from tfield_jax.core.errors import InputError, check_choice
from tfield_jax.core.plotting import plotted, require_host_to_plot
from tfield_jax.numerics.arrays import Array, ArrayLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CAPTIONS = {
    "distribution": (
        "What the failure probability may be, given the runs so far. Each joint draw is one "
        "response surface that fits the runs, and gives one failure probability. The pointwise "
        "bound has the same mean, but assumes that the model errs the same way at all inputs."
    ),
    "inputs": (
        "The distribution of each input among all parts, and among the parts that fail. The "
        "inputs where the two differ most are those that drive failure."
    ),
}


@final
@dataclass(frozen=True, repr=False, eq=False)
class FailureRisk:
    """What is known of a failure probability, as `failure_risk` returns it.

    Attributes:
        mean: The probability that the next part fails, which is the mean of the distribution.
        lower: The lower end of the failure probability's interval.
        upper: The upper end of that interval.
        level: The probability of the interval.
        resolved: False if too few sampled inputs fail. Then `upper` is only a bound, set by the
            sample's size, and `mean` is a rough figure.
        draws: The failure probability under each simulated response surface, with the error from
            sampling the inputs added.
        pointwise_lower: The lower end by the pointwise bound, a cruder method that has the same
            mean but assumes that the model errs the same way at all inputs.
        pointwise_upper: The upper end by the pointwise bound.
        pointwise_draws: The draws of the pointwise bound.
        errors: Monte Carlo standard errors of "mean", "lower", "median" and "upper".
        samples: How many inputs were sampled, or given.
        names: The inputs, in the order of the columns of `inputs` and `runs`.
        inputs: A smaller set of inputs that represents the sample.
        weights: The weight of each row of `inputs`.
        chances: The probability of failure at each row of `inputs`.
        runs: Proposed next runs, one a row, the most useful first.
        responses: With limits on several responses, each one's own risk, by name.
    """

    mean: float
    lower: float
    upper: float
    level: float
    resolved: bool
    draws: Array
    pointwise_lower: float
    pointwise_upper: float
    pointwise_draws: Array
    errors: dict[str, float]
    samples: int
    names: tuple[str, ...]
    inputs: Array
    weights: Array
    chances: Array
    runs: Array
    responses: dict[str, "FailureRisk"] = field(default_factory=dict)

    def quantile(self, probability: ArrayLike, *, pointwise: bool = False) -> np.ndarray:
        """Compute quantiles of the failure probability.

        Args:
            probability: One number from 0 to 1, or an array of them.
            pointwise: Whether to use the pointwise bound, in place of the joint draws.

        Returns:
            The failure probability that is not exceeded with each given probability.
        """
        draws = self.pointwise_draws if pointwise else self.draws
        return np.quantile(draws, checked_probability(probability))

    def plot(self, kind: Literal["distribution", "inputs"] = "distribution") -> "Figure":
        """Draw the distribution of the failure probability, or the inputs of failing parts.

        Args:
            kind: "distribution" or "inputs".

        Returns:
            A matplotlib figure.

        Example:
            >>> parts = np.random.default_rng(0).random((20_000, 2))
            >>> risk = tj.failure_risk(tj.krige(x, y, average=False), parts, above=1.0)
            >>> risk.plot("inputs").savefig("failing.png")
        """
        from tfield_jax.drawing.risk import distribution_figure, inputs_figure

        require_host_to_plot()
        check_choice(kind, CAPTIONS, "picture of a risk named")
        if kind == "inputs" and not self.resolved:
            raise InputError("Too few sampled inputs fail to show which do. Sample more of them.")
        draw = inputs_figure if kind == "inputs" else distribution_figure
        return plotted(functools.partial(draw, self), CAPTIONS[kind])

    def __repr__(self) -> str:
        level = f"{100 * self.level:g}%"
        if not self.resolved:
            return f"Failure risk: below {self.upper:.3g}, too small for this sample to resolve"
        return (
            f"Failure risk: mean {self.mean:.3g} (Monte Carlo error {self.errors['mean']:.1g})\n"
            f"  The true failure probability is {level} likely to lie between {self.lower:.3g} and "
            f"{self.upper:.3g}.\n  The cruder pointwise bound gives {self.pointwise_lower:.3g} to "
            f"{self.pointwise_upper:.3g}."
        ) + "".join(
            f"\n  {name} alone: " + repr(one).partition("\n")[0].removeprefix("Failure risk: ")
            for name, one in self.responses.items()
        )
