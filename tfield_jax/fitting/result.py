"""What a fit found, and whether to believe it."""

from typing import TYPE_CHECKING, Any, Generic, final

import equinox as eqx
import numpy as np

from tfield_jax.core import notebook
from tfield_jax.core.distribution import checked_probability
from tfield_jax.core.errors import InputError
from tfield_jax.core.model import P
from tfield_jax.core.module import Module
from tfield_jax.core.parameters import parameter_values
from tfield_jax.core.search_space import Uncertainty
from tfield_jax.fitting.loop import Status
from tfield_jax.numerics.arrays import Array, Scalar
from tfield_jax.numerics.backend import is_concrete

if TYPE_CHECKING:
    from matplotlib.figure import Figure

WHY_IT_STOPPED = {
    Status.CONVERGED: "Converged after {steps} steps.",
    Status.RUNNING: "Not converged after {steps} steps: raise max_steps, or the learning rate.",
    Status.STALLED: (
        "Not converged: after {steps} steps no step improved the likelihood, because rounding "
        "errors swamp it here. A larger nugget or a rougher covariance model usually mends that."
    ),
    Status.UNSETTLED: "Not converged.",
    Status.NOT_FINITE: (
        "Not converged: the likelihood was not finite at step {steps}. The result is the best "
        "point before that; lower the learning rate."
    ),
}


@final
class FitResult(Module, Generic[P]):
    """The result of `fit`, with the fitted model and a record of how the search went.

    Attributes:
        model: The model with its fitted parameters.
        posterior: That model conditioned on the data, which predicts and simulates.
        log_marginal_likelihood: Its value at the fitted parameters, without the priors. It is None
            if the model can only estimate it by sampling.
        history: The best log marginal likelihood, plus log priors, after each step.
        status: A code for why the search stopped, which `message` puts into words.
        steps: The number of steps that the search took.
        remarks: Sentences on parameters that ran to a limit, and what that means.
    """

    model: Any
    posterior: P
    log_marginal_likelihood: Scalar | None
    history: Array
    status: Array
    steps: Array
    uncertainty: Uncertainty | None = None
    remarks: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def converged(self) -> Any:
        """Whether the search converged. After `fit_many`, an array with an entry for each field."""
        converged = self.status == Status.CONVERGED
        return bool(converged) if is_concrete(converged) and np.ndim(converged) == 0 else converged

    @property
    def message(self) -> str:
        """Why the fit stopped, and which parameters ran to a limit, in sentences."""
        if np.ndim(self.status):
            return f"{np.sum(self.converged):,} of {np.size(self.status):,} fits converged."
        reason = WHY_IT_STOPPED[Status(int(self.status))].format(steps=int(self.steps))
        return " ".join([reason, *self.remarks])

    @property
    def parameters(self) -> dict[str, Any]:
        """All the model's parameters by name, in natural units."""
        return parameter_values(self.model)

    @property
    def standard_errors(self) -> dict[str, Any]:
        """Each fitted parameter's standard error, by name.

        They come from the curvature of the likelihood at its maximum, and are infinite where the
        data do not determine a value.
        """
        return self._curvature().standard_errors()

    def intervals(self, level: float = 0.95) -> dict[str, tuple[Any, Any]]:
        """Compute approximate intervals of the fitted parameters, within their limits.

        Args:
            level: The probability of the intervals.

        Returns:
            (lower, upper) for each fitted parameter, by name.

        Example:
            >>> lower, upper = tj.fit(tj.Field("matern32"), x, y).intervals(0.9)["nugget"]
        """
        return self._curvature().intervals(float(checked_probability(level, "level")))

    def plot(self, *args: Any, **options: Any) -> "Figure":
        """Draw the predictions of the fitted `posterior`.

        Args:
            *args, **options: As its own `plot` takes them.

        Returns:
            A matplotlib figure.

        Example:
            >>> tj.fit(tj.Field("matern32"), x, y).plot().savefig("fit.png")
        """
        return self.posterior.plot(*args, **options)

    def _curvature(self) -> Uncertainty:
        if self.uncertainty is None:
            raise InputError("This fit has no standard errors: fit with standard_errors=True.")
        return self.uncertainty

    def __repr__(self) -> str:
        if not is_concrete(self):
            return "FitResult(traced)"
        return f"{self.posterior.summary()}\n{self.message}"

    def _repr_html_(self) -> str:
        outcome = [notebook.paragraph(self.message)] if is_concrete(self) else []
        return notebook.cell([self.posterior._repr_html_(), *outcome])
