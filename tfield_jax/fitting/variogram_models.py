"""A sample semivariogram, and the least-squares fits to it that are valid covariances."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, final

import equinox as eqx
import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

from tfield_jax import kernels
from tfield_jax.core.errors import InputError, listing, note, suggest, warn
from tfield_jax.core.parameters import readable, require_positive
from tfield_jax.core.plotting import plotted, require_host_to_plot
from tfield_jax.core.precision import precise
from tfield_jax.kernels import Radial
from tfield_jax.numerics.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CAPTION = (
    "Each marker is the semivariance of one lag class. The larger it is, the more pairs of points "
    "it holds."
)
MODELS = ("exponential", "spherical", "gaussian", "wave", "linear")

_LONGEST = 20  # length-scales beyond this many cutoffs all look alike
# These kernels are so smooth that their matrices are singular in floating point without a nugget.
_SMOOTH = (kernels.Gaussian, kernels.Wave, kernels.RationalQuadratic)
_LEAST_NUGGET = 1e-6


@final
@dataclass(frozen=True)
class VariogramFit:
    """A variogram model fitted to a sample variogram. Call it with distances to evaluate it.

    The model is γ(h) = nugget + partial_sill·(1 − kernel(h)) for h > 0, and γ(0) = 0.

    The nugget is a variance here; a model's `nugget` is the ratio nugget/partial_sill. The linear
    model has no kernel and no sill: γ(h) = nugget + partial_sill·h/length_scale.

    Attributes:
        model: The model's name, such as "spherical".
        nugget: The nugget variance.
        partial_sill: The sill less the nugget.
        length_scale: The range parameter, as the covariance model of the same name defines it.
        kernel: The covariance model with that range, or None for the linear model.
        squared_error: The sum of squares that the fit minimised.
        sample: The sample variogram that it was fitted to.
    """

    model: str
    nugget: float
    partial_sill: float
    length_scale: float
    kernel: Radial | None
    squared_error: float
    sample: "Variogram | None" = field(default=None, repr=False, compare=False)

    def __call__(self, distance: ArrayLike) -> Array:
        distance = np.asarray(distance, dtype=float)
        rise = _rise(self.kernel, distance / self.length_scale)
        return np.where(distance == 0, 0.0, self.nugget + self.partial_sill * rise)

    def plot(self) -> "Figure":
        """Draw the model's curve over the sample variogram.

        Returns:
            A matplotlib figure.

        Example:
            >>> tj.variogram(x, y).fit("linear").plot().savefig("variogram.png")
        """
        if self.sample is None:
            raise InputError("This curve has no classes to draw: get it from a variogram's fit.")
        return self.sample.plotted_with(lambda _: self)

    def __str__(self) -> str:
        if self.kernel is None:
            slope = readable(self.partial_sill / self.length_scale)
            return f"linear model, nugget {readable(self.nugget)}, slope {slope}"
        return (
            f"{self.model} model, nugget {readable(self.nugget)}, partial sill "
            f"{readable(self.partial_sill)}, range parameter {readable(self.length_scale)}"
        )


@final
@dataclass(frozen=True)
class Variogram:
    """A sample variogram, with one entry for each lag class that holds a pair of points.

    Attributes:
        distance: The mean distance of the class's pairs. It is in km for longitude and latitude.
        semivariance: Half their mean squared difference.
        pairs: How many there are. Pooled over years, a pair counts once for each year it has.
        azimuth: Each class's direction, or None when all directions count together.
        variance: The sample variance of the values, which a stationary field's sill is near.
        dimension: The dimension of the space in which the distances were measured.
        label: What the values are, after any transform.
        lonlat: Whether the coordinates were longitude and latitude.
    """

    distance: np.ndarray
    semivariance: np.ndarray
    pairs: np.ndarray
    azimuth: np.ndarray | None
    variance: float
    dimension: int
    label: str = "value"
    lonlat: bool = False

    @property
    def distance_label(self) -> str:
        return "distance (km)" if self.lonlat else "distance"

    def by_direction(self) -> dict[str, "Variogram"]:
        """The classes of each direction, or else all of them, under a title."""
        if self.azimuth is None:
            return {self.label: self}
        return {f"{self.label}, azimuth {a:g}°": self.along(a) for a in np.unique(self.azimuth)}

    def along(self, azimuth: float) -> "Variogram":
        """Select one direction of a directional variogram.

        Args:
            azimuth: One of the `azimuths` that it was computed for.

        Returns:
            A `Variogram` with that direction's classes alone.
        """
        known = np.zeros(0) if self.azimuth is None else np.unique(self.azimuth)
        if azimuth not in known:
            raise InputError(f"No class has azimuth {azimuth:g}; there are: [{listing(known)}].")
        columns = ("distance", "semivariance", "pairs", "azimuth")
        return replace(
            self, **{name: getattr(self, name)[self.azimuth == azimuth] for name in columns}
        )

    def fit(
        self,
        model: str | Radial | None = None,
        *,
        weighted: bool = False,
        sill: float | None = None,
    ) -> VariogramFit:
        """Fit a variogram model with a nugget, by least squares.

        Args:
            model: "exponential", "gaussian", "wave", "spherical", "linear", or a `Radial`
                covariance model. None takes the one that fits best.
            weighted: Whether to weight each class by pairs/distance², as gstat does by default.
            sill: A value at which to fix the sill, which is the nugget plus the partial sill.

        Returns:
            A `VariogramFit`, with the `nugget`, the `partial_sill` and the range (`length_scale`).
        """
        fit = mended(least_squares(self, model, weighted=weighted, sill=sill), self)
        return replace(fit, sample=self)

    def plot(self) -> "Figure":
        """Draw the sample variogram and the model that fits best, in a panel for each direction.

        Returns:
            A matplotlib figure. For a model of your own choice, plot the result of `fit`.

        Example:
            >>> tj.variogram(x, y, azimuths=[0, 90]).plot().savefig("variogram.png")
        """

        def best(sample: Variogram, model: str | None = None) -> VariogramFit | None:
            if len(sample.distance) < 3 or not sample.semivariance.any():
                return None
            return least_squares(sample, model, weighted=False, sill=None)

        require_host_to_plot()
        overall = best(self)
        return self.plotted_with(lambda part: overall and best(part, overall.model))

    def plotted_with(self, fit_of: Callable[["Variogram"], VariogramFit | None]) -> "Figure":
        from tfield_jax.drawing.variogram import variogram_figure

        require_host_to_plot()
        panels = {title: (part, fit_of(part)) for title, part in self.by_direction().items()}
        return plotted(functools.partial(variogram_figure, panels, self.distance_label), CAPTION)


def least_squares(
    sample: Variogram, model: str | Radial | None, *, weighted: bool, sill: float | None
) -> VariogramFit:
    """The best fit whose variances are not negative."""
    if len(sample.distance) < 3 or not sample.semivariance.any():
        raise InputError(
            "A variogram fit needs 3 or more classes, and values that vary. Use a narrower width "
            "or a longer cutoff."
        )
    if sill is not None:
        require_positive("sill", sill)
    # The class of repeated sites has distance 0, and would otherwise take all the weight.
    distance = np.maximum(sample.distance, sample.distance[sample.distance > 0].min() / 2)
    weights = sample.pairs / distance**2 if weighted else np.ones(len(distance))
    problem = _LeastSquares(sample, np.sqrt(weights / weights.mean()), sill)
    choices = [_kernel_of(name) for name in (MODELS if model is None else [model])]
    if model is None:
        choices = [kernel for kernel in choices if problem.admits(kernel)]
    # A dip in the last, noisy classes is enough to favour the wave, so it must win clearly.
    fits = map(problem.solve, choices)
    return min(fits, key=lambda fit: fit.squared_error * (3 if fit.model == "wave" else 1))


def _kernel_of(model: str | Radial) -> Radial | None:
    if isinstance(model, Radial) and model.length_scale.size == 1:
        return model
    if not isinstance(model, str):
        raise InputError("A variogram model is one radial kernel with one length-scale.")
    if (name := model.lower()) == "linear":
        return None
    if not issubclass(kernels.BY_NAME.get(name, object), Radial):
        raise InputError(f"There is no variogram model {model!r}. {suggest(name, MODELS)}")
    return kernels.BY_NAME[name]()


@precise
def _rise(kernel: Radial | None, scaled_distance: Array) -> Array:
    """The share of the partial sill reached at a distance in length-scales."""
    return scaled_distance if kernel is None else _decorrelation(kernel, scaled_distance)


@eqx.filter_jit
def _decorrelation(kernel: Radial, scaled_distance: Array) -> Array:
    return 1 - kernel.profile(scaled_distance)


@final
@dataclass(frozen=True)
class _LeastSquares:
    """Given the length-scale, the nugget and partial sill are linear: only it needs a search."""

    sample: Variogram
    root_weights: Array
    sill: float | None

    def admits(self, kernel: Radial | None) -> bool:
        if kernel is None:
            return self.sill is None
        return self.sample.dimension <= kernel.highest_dimension

    def solve(self, kernel: Radial | None) -> VariogramFit:
        distance = self.sample.distance
        if kernel is None:
            if self.sill is not None:
                raise InputError("The linear model has no sill to hold. Choose another model.")
            nugget, rise, error = self._variances(distance / distance.max())
            return VariogramFit("linear", nugget, rise, float(distance.max()), None, error)
        kernel.check(self.sample.dimension)
        low, high = distance[distance > 0].min() / 5, _LONGEST * distance.max()
        for _ in range(4):  # the wave model has many local minima, so scan, then zoom in
            lengths = np.geomspace(low, high, 200)
            fits = [self._variances(rise) for rise in _rise(kernel, distance / lengths[:, None])]
            best = int(np.argmin([error for *_, error in fits]))
            low, high = lengths[np.clip([best - 1, best + 1], 0, len(lengths) - 1)]
        fitted = eqx.tree_at(lambda old: old.length_scale, kernel, np.asarray(lengths[best]))
        nugget, partial_sill, error = fits[best]
        return VariogramFit(kernel.name, nugget, partial_sill, float(lengths[best]), fitted, error)

    def _variances(self, rise: Array) -> tuple[float, float, float]:
        """The best nugget and partial sill that are not negative, and their squared error."""
        design = self.root_weights[:, None] * np.column_stack([np.ones(len(rise)), rise])
        target = self.root_weights * self.sample.semivariance
        if self.sill is None:
            unit = target.max()
            best = unit * optimize.nnls(design, target / unit)[0]
        else:
            drop, wanted = design[:, 0] - design[:, 1], self.sill * design[:, 0] - target
            partial_sill = np.clip(drop @ wanted / max(drop @ drop, 1e-300), 0, self.sill)
            best = np.array([self.sill - partial_sill, partial_sill])
        return float(best[0]), float(best[1]), float(np.sum((design @ best - target) ** 2))


def mended(fit: VariogramFit, sample: Variogram) -> VariogramFit:
    """Say where validity, not the data, set a value; and keep the matrix positive definite."""
    if fit.partial_sill == 0:
        warn("The variogram does not rise with distance: the fit is a pure nugget.")
    elif fit.kernel is not None and fit.length_scale > 0.99 * _LONGEST * sample.distance.max():
        warn(
            "The variogram reaches no sill within the cutoff, so only the fitted curve's start "
            "means anything. Take out a trend, or use the linear model."
        )
    least = _LEAST_NUGGET * fit.partial_sill if isinstance(fit.kernel, _SMOOTH) else 0.0
    if fit.nugget > least:
        return fit
    note(
        f"The variogram's nugget is held at {least:.3g}, because with less the kriging matrix "
        "would not be positive definite."
    )
    return replace(fit, nugget=least)
