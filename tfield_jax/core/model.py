"""What `fit` asks of a model."""

import abc
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Generic, Self, TypeVar

import equinox as eqx

from tfield_jax.core.errors import InputError, collecting_notes
from tfield_jax.core.inputs import series_name
from tfield_jax.core.module import Module
from tfield_jax.core.parameters import constructor_repr
from tfield_jax.core.posterior import Posterior
from tfield_jax.core.precision import precise
from tfield_jax.core.search_space import SearchSpace, Uncertainty
from tfield_jax.numerics.arrays import Array, Scalar

P = TypeVar("P", bound=Posterior)


class Model(Module, Generic[P]):
    """A model holds parameters and no data. `prepare` runs on the host; the rest is pure."""

    # Defaults for `fit`, which a model with a costly likelihood may loosen.
    starts: ClassVar[int | None] = None
    tolerance: ClassVar[float] = 1e-9
    curvature_step: ClassVar[float] = 1e-3  # in the search space, between two gradients
    profile_intervals: ClassVar[bool] = False  # where the curvature says too little
    small_matrices: ClassVar[bool] = False  # so cores serve better side by side than in BLAS
    long_program: ClassVar[bool] = False  # compiling the likelihood outlasts the search

    @abc.abstractmethod
    def prepare(self, *args: Any, **options: Any) -> tuple[Self, Any]:
        """Check the user's data. Returns the model with its defaults resolved, and a pytree."""

    @abc.abstractmethod
    def log_evidence(self, data: Any) -> Array:
        """The log marginal likelihood of prepared data."""

    @abc.abstractmethod
    def posterior_given(self, data: Any) -> P:
        """The posterior given prepared data, with the parameters taken as known."""

    def posterior_after_fit(self, data: Any, uncertainty: Uncertainty | None) -> P:
        """The same, where the parameters were fitted to these data. `fit` adds their intervals."""
        return self.posterior_given(data)

    def for_search(
        self, data: Any, space: SearchSpace, priors: Mapping[str, Any], improve: bool
    ) -> tuple[Self, Any] | None:
        """The model and data from which `fit` should search this space, if not these.

        With `improve`, the model may move its free parameters to a guess of its own.
        """
        return None

    def fit_by(self, method: str, *data: Any, max_steps: int, **options: Any) -> Any:
        """The result of one of the model's own ways to fit, which `fit(method=...)` names."""
        raise InputError(
            f"A {type(self).__name__} has no method {method!r}. Every model takes 'gradient', and "
            "a WishartField also takes 'em'."
        )

    @abc.abstractmethod
    def units(self, data: Any) -> dict[str, Any]:
        """The sizes in the data to which the parameters' domains refer, such as "length"."""

    def unidentified(self, data: Any) -> tuple[str, ...]:
        """The parameters of which these data say nothing, and which `fit` so leaves alone."""
        return ()

    def term_of(self, name: str) -> int:
        """Where the evidence is a sum: the one term, from 1, that holds this parameter. Else 0."""
        return 0

    def checked_evidence(self, data: Any) -> Scalar:
        """`log_evidence` as the user gets it: compiled, and with any warning that is due."""
        return log_evidence(self, data)

    def log_prior(self, data: Any) -> Scalar:
        """The model's own prior on its parameters, which `fit` adds to the evidence."""
        return 0.0

    def next_round(self, data: Any, round: int) -> Any | None:
        """New data for another round of optimisation, as in Monte Carlo EM, or None to stop.

        It is called on the fitted model after round 0, 1, ... Under a transform the parameters
        are traced, so the choice to stop must not depend on their values.
        """
        return None

    def convergence_warning(self, data: Any) -> str | None:
        """After the last round: a sentence that says why the fit has not settled, if it has not."""
        return None

    def remarks(self, data: Any, evidence: float) -> tuple[str, ...]:
        """After a fit that reached this log evidence: what the user should know of it."""
        return ()

    def exact_evidence(self, data: Any) -> bool:
        """False if `log_evidence` has the likelihood's shape near the optimum but not its value."""
        return True

    @precise
    def log_marginal_likelihood(self, *args: Any, **options: Any) -> Scalar:
        """Compute the log likelihood of the data at the model's parameters as they stand.

        All else that is unknown, such as the trend's coefficients, is integrated out. This works
        under `jit`, `vmap` and `grad`.

        Args:
            *args, **options: The data, as the model's own docstring describes them.

        Returns:
            One number. The higher it is, the better these parameters explain the data.

        Example:
            >>> evidence = tj.Field(tj.kernels.Matern32(0.3)).log_marginal_likelihood(x, y)
        """
        model, data = self.prepare(*args, **options)
        return model.checked_evidence(data)

    @precise
    def condition(self, *args: Any, **options: Any) -> P:
        """Condition the model on data, keeping its parameters as they stand.

        It works under `jit`, `vmap` and `grad`. To learn the parameters too, use `fit`.

        Args:
            *args, **options: The data, as the model's own docstring describes them.

        Returns:
            The fitted model (a posterior), which predicts and simulates.

        Example:
            >>> posterior = tj.Field(tj.kernels.Matern32(0.3)).condition(x, y)
        """
        with collecting_notes() as notes:
            model, data = self.prepare(*args, **options)
            posterior = model.posterior_given(data)
        return posterior.noting(*notes).labelled(value=value_name(args, options))

    def __repr__(self) -> str:
        return constructor_repr(self)


@eqx.filter_jit
def log_evidence(model: Model, data: Any) -> Array:
    """`Model.log_evidence`, compiled."""
    return model.log_evidence(data)


def value_name(args: Sequence[Any], options: Mapping[str, Any]) -> str | None:
    """What the user calls the values, which are every model's second argument."""
    return series_name(args[1] if len(args) > 1 else options.get("y"))
