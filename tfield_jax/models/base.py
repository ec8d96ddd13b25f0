"""What `fit`, `save` and `load` ask of a model and of its posterior."""

import abc
import html
from typing import Any, ClassVar, Self

import equinox as eqx

from tfield_jax.numerics.module import Module
from tfield_jax.numerics.precision import Array, precise
from tfield_jax.parameters import Uncertainty, constructor_repr


class Model(Module):
    """A model holds parameters and no data. `prepare` runs on the host; the rest is pure."""

    # Defaults for `fit`, which a model with a costly likelihood may loosen.
    starts: ClassVar[int | None] = None
    tolerance: ClassVar[float] = 1e-9
    profile_intervals: ClassVar[bool] = False  # where the curvature says too little

    @abc.abstractmethod
    def prepare(self, *args: Any, **options: Any) -> tuple[Self, Any]:
        """Check the user's data. Returns the model with its defaults resolved, and a pytree."""

    @abc.abstractmethod
    def log_evidence(self, data: Any) -> Array:
        """The log marginal likelihood of prepared data."""

    @abc.abstractmethod
    def posterior_given(self, data: Any, uncertainty: Uncertainty | None = None) -> "Posterior":
        """The posterior given prepared data. `fit` passes the parameters' own uncertainty."""

    @abc.abstractmethod
    def units(self, data: Any) -> dict[str, Array]:
        """The sizes in the data to which the parameters' domains refer, such as "length"."""

    def log_prior(self, data: Any) -> Array:
        """The model's own prior on its parameters, which `fit` adds to the evidence."""
        return 0.0

    def refined(self, data: Any, round: int) -> Any | None:
        """New data for another round of optimisation, as in Monte Carlo EM, or None to stop.

        It is called on the host, on the fitted model, after round 0, 1, ...
        """
        return None

    def doubt(self, data: Any) -> str | None:
        """After the last round: a sentence that says why the fit has not settled, if it has not."""
        return None

    def remarks(self, data: Any, evidence: float) -> tuple[str, ...]:
        """After a fit that reached this log evidence: what the user should know of it."""
        return ()

    def exact_evidence(self, data: Any) -> bool:
        """False if `log_evidence` has the likelihood's shape near the optimum but not its value."""
        return True

    @precise
    def log_marginal_likelihood(self, *args: Any, **options: Any) -> Array:
        """log p(data), with all but the model's parameters integrated out."""
        model, data = self.prepare(*args, **options)
        return log_evidence(model, data)

    @precise
    def condition(self, *args: Any, **options: Any) -> Any:
        """The posterior given data, with the parameters as they stand."""
        model, data = self.prepare(*args, **options)
        return model.posterior_given(data)

    def __repr__(self) -> str:
        return constructor_repr(self)


@eqx.filter_jit
def log_evidence(model: Model, data: Any) -> Array:
    """`Model.log_evidence`, compiled."""
    return model.log_evidence(data)


class Posterior(Module):
    """A model conditioned on data."""

    @abc.abstractmethod
    def to_record(self) -> dict[str, Any]:
        """Inputs and estimates, never caches: JSON values, arrays, kernels, transforms, models."""

    @classmethod
    @abc.abstractmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        """The posterior that gave `record`."""

    @abc.abstractmethod
    def summary(self) -> str:
        """What was fitted, in a few lines of text."""

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.summary())}</pre>"
