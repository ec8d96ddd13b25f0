"""What every predictive distribution offers, and the checks that they share."""

import abc
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from tfield_jax.core.errors import InputError
from tfield_jax.core.improvement import area_of_tail, log_or_minus_infinity
from tfield_jax.core.module import Module
from tfield_jax.core.plotting import plotted_prediction
from tfield_jax.core.precision import precise
from tfield_jax.numerics.arrays import Array, ArrayLike, Data, Key
from tfield_jax.numerics.backend import as_real, is_concrete, xp

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Distribution(Module):
    """A prediction: one probability distribution for each point (target).

    Arguments broadcast against `shape`, as in SciPy, and `distribution[i]` picks targets. A target
    with a missing input gets NaN. Every method works under `jit`, `vmap` and `grad`.

    Example:
        >>> prediction = tj.krige(x, y).predict(x[:3])
        >>> prediction.quantile([[0.1], [0.9]]).shape
        (2, 3)
    """

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of the array of targets."""

    @abc.abstractmethod
    def __getitem__(self, index: Any) -> "Distribution":
        """The distributions at some of the targets."""

    @abc.abstractmethod
    def log_prob(self, value: ArrayLike) -> Array:
        """Compute the log probability density of a value, which scores a prediction.

        Args:
            value: One number, or an array that broadcasts against the targets.

        Returns:
            The log density, or for counts the log probability, at each target.

        Example:
            >>> score = tj.StudentT(5, loc=[0, 10]).log_prob([0.3, 12.0]).sum()
        """

    @abc.abstractmethod
    def cdf(self, value: ArrayLike) -> Array:
        """Compute the probability of being at or below a value.

        Args:
            value: One number, or an array that broadcasts against the targets.

        Returns:
            A probability for each target.

        Example:
            >>> chance_below = tj.StudentT(5, loc=[0, 10]).cdf(2.0)
        """

    @abc.abstractmethod
    def sf(self, value: ArrayLike) -> Array:
        """Compute the probability of exceeding a value.

        It stays accurate far in the tail, where 1 − `cdf` would round to 0.

        Args:
            value: One number, or an array that broadcasts against the targets.

        Returns:
            A probability for each target.

        Example:
            >>> chance_above = tj.StudentT(5, loc=[0, 10]).sf(2.0)
        """

    @abc.abstractmethod
    def quantile(self, probability: ArrayLike) -> Array:
        """Compute the value that is not exceeded with a given probability.

        Args:
            probability: From 0 to 1: one number, or an array that broadcasts against the targets.

        Returns:
            A value for each target.

        Example:
            >>> upper = tj.StudentT(5, loc=[0, 10]).quantile(0.99)
        """

    @abc.abstractmethod
    def crps(self, value: ArrayLike) -> Array:
        """Score the prediction against an observed value, by the CRPS. Lower is better.

        The continuous ranked probability score is ∫ (F(x) − 1{x ≥ value})² dx. It extends the
        absolute error to a whole distribution.

        Args:
            value: One number, or an array that broadcasts against the targets.

        Returns:
            A score for each target, in the data's units.

        Example:
            >>> score = tj.StudentT(5, loc=[0, 10]).crps([0.3, 12.0]).mean()
        """

    @abc.abstractmethod
    def sample(self, key: Key, shape: int | tuple[int, ...] = ()) -> Array:
        """Draw random values, independently at each target.

        Args:
            key: A JAX random key.
            shape: The number of draws, or the shape of their array.

        Returns:
            An array of shape `shape + self.shape`. For realisations that keep the spatial
            correlation, use the fitted model's `simulate`.

        Example:
            >>> draws = tj.StudentT(5, loc=[0, 10]).sample(jax.random.key(0), 100)
        """

    @property
    def median(self) -> Array:
        """The median at each target, which is the best single estimate."""
        return self.quantile(0.5)

    @property
    def mean(self) -> Array:
        """The mean at each target.

        Where no mean exists, as after a log transformation, there is no such attribute.
        """
        raise AttributeError(f"A {type(self).__name__} prediction has no mean: use its median.")

    @property
    def sd(self) -> Array:
        """The standard deviation at each target, if a mean exists."""
        raise AttributeError(f"A {type(self).__name__} prediction has no sd: use its interval.")

    @property
    def moments(self) -> tuple[Array, Array]:
        """`mean` and `sd` together, which may cost less than one after the other."""
        return self.mean, self.sd

    @precise
    def mass(self, value: ArrayLike) -> Array:
        """Compute the probability of exactly this value, such as zero rain or a given count.

        Args:
            value: One number, or an array that broadcasts against the targets.

        Returns:
            A probability for each target. It is 0 wherever the distribution is continuous.

        Example:
            >>> chance_of_zero = tj.krige(x, np.maximum(y, 0)).predict(x[:3]).mass(0)
        """
        if getattr(self, "discrete", False):
            return self.cdf(value) - self.cdf(as_real(value) - 1)
        return xp.zeros(common_shape(value=np.shape(value), targets=self.shape))

    @precise
    def interval(self, level: ArrayLike = 0.95) -> tuple[Array, Array]:
        """Compute the central prediction interval at each target.

        Args:
            level: The probability that the value lies inside. 0.95 gives a 95% interval.

        Returns:
            The lower and the upper ends, each with an entry for each target.

        Example:
            >>> lower, upper = tj.StudentT(df=5, loc=[0, 10]).interval(0.9)
        """
        tail = (1 - checked_probability(level, "level", ends=False)) / 2
        if is_concrete(self, tail):  # the host would copy the parameters for each end
            return self.quantile(tail), self.quantile(1 - tail)
        tail = tail.reshape((1,) * (len(self.shape) - tail.ndim) + tail.shape)
        lower, upper = self.quantile(xp.stack([tail, 1 - tail]))  # one search to compile
        return lower, upper

    @precise
    def expected_improvement(self, best: ArrayLike, maximize: bool = False) -> Array:
        """Compute by how much each target is expected to beat the best value so far.

        This is E[max(best − Y, 0)], so a value that is no better counts as 0. A t and a mixture of
        t's have a closed form. Where it is infinite, as when maximising after a log transformation,
        it is refused.

        Args:
            best: The value to beat: one number, or an array that broadcasts against the targets.
            maximize: Whether higher values are better. By default, lower ones are.

        Returns:
            An amount for each target, in the data's units.

        Example:
            >>> gain = tj.krige(x, y).predict([[0.5, 0.5]]).expected_improvement(y.min())
        """
        return xp.exp(self.log_expected_improvement(best, maximize))

    @precise
    def log_expected_improvement(self, best: ArrayLike, maximize: bool = False) -> Array:
        """Compute the log of the expected improvement, which suits an optimiser.

        It keeps a slope where `expected_improvement` itself rounds to 0.

        Args:
            best: The value to beat.
            maximize: Whether higher values are better. By default, lower ones are.

        Returns:
            A number for each target. It is −∞ only where no improvement is possible.

        Example:
            >>> round(float(tj.StudentT(np.inf, loc=50).log_expected_improvement(0)), 1)
            -1258.7
        """
        best = as_real(best)
        common_shape(best=best.shape, targets=self.shape)
        refuse("best", best, np.isinf, "finite")
        return self._log_improvement(best, 1 if maximize else -1, None)

    def _log_improvement(self, best: Array, side: int, transform: Any) -> Array:
        """log E[max(side·(Y − best), 0)], where this is the law of Y, or of its `transform`."""
        assert transform is None, "only t's and their mixtures are asked to see through one"
        return log_or_minus_infinity(area_of_tail(self, best, side))

    def plot(
        self,
        x: Data = None,
        *,
        level: float = 0.95,
        label: str | Sequence[str] = "value",
        lonlat: bool = False,
    ) -> "Figure":
        """Draw each target's median and interval or, given coordinates, a curve or two maps.

        Args:
            x: Where the predictions were made, a row for each target.
            level: The probability of the intervals.
            label: What is predicted. For shape (targets, columns), a name for each column.
            lonlat: Whether `x` holds longitudes and latitudes.

        Returns:
            A matplotlib figure, with a panel for each column if there are several.

        Example:
            >>> tj.krige(x, y).predict(x).plot(x, label="zinc (mg/kg)").savefig("zinc.png")
        """
        return plotted_prediction(self, x, level, label, lonlat)


def checked_probability(value: ArrayLike, name: str = "probability", *, ends: bool = True) -> Array:
    """`value` as an array, refused unless it is between 0 and 1 (inclusive if `ends`)."""
    value = as_real(value)
    if is_concrete(value):
        valid = (value >= 0) & (value <= 1) if ends else (value > 0) & (value < 1)
        if not valid.all():
            first = float(value[~valid][0])
            hint = f" For {first:g}%, give {first / 100:g}." if 1 < first < 100 else ""
            raise InputError(f"The {name} must be between 0 and 1, not {first:g}.{hint}")
    return value


def refuse(name: str, value: Array, is_bad: Callable[[Array], Array], wanted: str) -> None:
    """Raise if any concrete entry is bad. NaN passes: it marks a target with no result."""
    if is_concrete(value) and (bad := is_bad(value)).any():
        raise InputError(f"{name} must be {wanted}, not {value[bad][0]:g}.")


def common_shape(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """The broadcast of the named shapes, or an error that quotes them."""
    try:
        return xp.broadcast_shapes(*shapes.values())
    except ValueError:
        quoted = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise InputError(
            f"These shapes do not broadcast: {quoted}. Give one number, or one for each target;"
            " for several at every target, add a last axis of length 1."
        ) from None


def as_shape(shape: int | tuple[int, ...]) -> tuple[int, ...]:
    return tuple(int(size) for size in np.atleast_1d(shape))


def as_vectors(value: ArrayLike, size: int, name: str = "value", *, spread: bool = False) -> Array:
    """Vectors along the last axis. With `spread`, one number stands for all entries."""
    value = as_real(value)
    if spread and value.ndim == 0:
        return value + np.zeros(size)
    if value.shape[-1:] != (size,):
        raise InputError(
            f"The last axis of {name} must have {size} entries; its shape is {value.shape}."
        )
    return value


def describe(distribution: Any, *names: str) -> str:
    """A constructor-like repr that shows values, with long arrays cut short."""

    def show(value: Any) -> str:
        if not isinstance(value, np.ndarray | np.generic):
            return repr(value)
        style: Any = {"float_kind": "{:.4g}".format}
        text = np.array2string(
            np.asarray(value), threshold=6, edgeitems=2, separator=", ", formatter=style
        )
        return " ".join(text.split())

    fields = ", ".join(f"{name}={show(getattr(distribution, name))}" for name in names)
    return f"{type(distribution).__name__}({fields})"


class JointDistribution(Module):
    """The law of a vector. What concerns one entry at a time comes from its `marginals`."""

    @property
    @abc.abstractmethod
    def marginals(self) -> Distribution:
        """Each entry alone."""

    @property
    def median(self) -> Array:
        """Each entry's median."""
        return self.marginals.median

    @property
    def mean(self) -> Array:
        """Each entry's mean."""
        return self.marginals.mean

    @property
    def sd(self) -> Array:
        """Each entry's standard deviation."""
        return self.marginals.sd

    def quantile(self, probability: ArrayLike) -> Array:
        """Each entry's quantile."""
        return self.marginals.quantile(probability)

    def interval(self, level: ArrayLike = 0.95) -> tuple[Array, Array]:
        """Each entry's central interval."""
        return self.marginals.interval(level)

    def crps(self, value: ArrayLike) -> Array:
        """Each entry's continuous ranked probability score."""
        return self.marginals.crps(value)

    def expected_improvement(self, best: ArrayLike, maximize: bool = False) -> Array:
        """Each entry's expected improvement on `best`."""
        return self.marginals.expected_improvement(best, maximize)

    def log_expected_improvement(self, best: ArrayLike, maximize: bool = False) -> Array:
        """The log of each entry's expected improvement on `best`."""
        return self.marginals.log_expected_improvement(best, maximize)

    def plot(self, x: Data = None, **options: Any) -> "Figure":
        """The picture of the `marginals`."""
        return self.marginals.plot(x, **options)
