"""Increasing maps from the data's units to the scale on which a model holds."""

import abc
import dataclasses
from typing import Any, ClassVar, Self, final

import equinox as eqx
import numpy as np

from tfield_jax.core import registry
from tfield_jax.core.errors import InputError, row_name
from tfield_jax.core.module import Module
from tfield_jax.core.parameters import (
    Domain,
    constructor_repr,
    converted,
    parameter,
    require_positive,
)
from tfield_jax.numerics.arrays import Array, OptionalReal, Real, Scalar
from tfield_jax.numerics.backend import as_real, is_concrete, xp


class Transform(Module):
    """The base class of transformations, which are increasing functions z = T(y).

    The model is fitted to z. Medians and intervals are back-transformed exactly, but a mean cannot
    be found in that way.

    A subclass gives `forward`, `inverse` and `log_derivative`. Its `parameter` fields are fitted.

    Example:
        >>> posterior = tj.krige(x, np.exp(y), transform=tj.transforms.Log())
    """

    # Whether a t that is transformed back keeps its mean and sd.
    keeps_moments: ClassVar[bool] = False

    @abc.abstractmethod
    def forward(self, y: Array) -> Array:
        """Transform values.

        Args:
            y: Values in the data's units.

        Returns:
            T(y). A value below the domain goes to −∞.
        """

    @abc.abstractmethod
    def inverse(self, z: Array) -> Array:
        """Back-transform values.

        Args:
            z: Transformed values.

        Returns:
            T⁻¹(z), in the data's units. A value beyond the range goes to that end of the domain.
        """

    @abc.abstractmethod
    def log_derivative(self, y: Array) -> Array:
        """log T′(y): the Jacobian that makes densities of different transforms comparable."""

    def log_jacobian(self, y: Array) -> Array:
        """`log_derivative`, as a fit's likelihood takes it."""
        return self.log_derivative(y)

    @property
    def limits(self) -> tuple[Scalar, Scalar]:
        """The floor and the ceiling, which have a probability of their own where finite."""
        return -np.inf, np.inf

    @property
    def bends(self) -> tuple[Array, ...]:
        """The z at which the inverse changes its formula, and so where a quadrature should."""
        return ()

    def threshold(self, y: Array) -> Array:
        """The z for which Y ≤ y means Z ≤ z. It is T(y), but nothing passes a ceiling."""
        return xp.where(y >= self.limits[1], np.inf, self.forward(y))

    def at(self, index: Any) -> Self:
        """This transform at some of the targets, if it differs between them."""
        return self

    def check(self, values: Array, name: str = "y") -> None:
        """Raise `InputError` for the first value outside the domain. NaN is not one."""

    def anchored(self, values: Array) -> Self:
        """This transform with whatever it takes from the data filled in, so units do not matter."""
        return self

    def __repr__(self) -> str:
        return constructor_repr(self)


class PositiveTransform(Transform):
    """A transform of positive values."""

    def check(self, values: Array, name: str = "y") -> None:
        if is_concrete(values) and (outside := np.argwhere(values <= 0)).size:
            raise InputError(
                f"{name} is {values[tuple(outside[0])]:g} in {row_name(outside[0][0])}, but the "
                f"{type(self).__name__} transform needs positive values ({len(outside)} are not). "
                "Use no transform, or add a constant to the values first."
            )


def _optional_real(value: Array | None) -> Array | None:
    return None if value is None else as_real(value)


def _log(y: Array) -> Array:
    """log y, and −∞ with a finite gradient where y ≤ 0."""
    return xp.where(y <= 0, -np.inf, xp.log(xp.where(y <= 0, 1.0, y)))


def _exp(z: Array) -> Array:
    with np.errstate(over="ignore"):
        return xp.exp(z)


@final
class Log(PositiveTransform):
    """The log transformation, for positive values whose scatter grows with their size.

    Example:
        >>> field = tj.Field("matern32", transform=tj.transforms.Log())
    """

    def forward(self, y: Array) -> Array:
        return _log(y)

    def inverse(self, z: Array) -> Array:
        return _exp(z)

    def log_derivative(self, y: Array) -> Array:
        return -_log(y)


@final
class BoxCox(PositiveTransform):
    """The Box-Cox transformation, for positive values that are skewed.

    It is z = ((y/reference)^power − 1)/power, which is log(y/reference) at power 0.

    Args:
        power: 1 leaves the shape of the values alone, and lower powers mend a skew to the right.
        reference: By default the data's geometric mean, which frees the power from y's units.
        largest: A negative power has a bounded range, beyond which quantiles would be infinite. It
            goes on as a straight line above this value. A `Field` takes its largest datum.

    Example:
        >>> field = tj.Field("matern32", transform=tj.transforms.BoxCox(0.3))
    """

    power: Real = parameter(
        Domain(
            starts=(-0.2, 1.0),
            limits=(-3, 4),
            at_low="the values are more skewed than a Box-Cox transform can mend",
            at_high="the values are skewed to the left, or hardly vary beside their size",
        ),
        default=0.5,
    )
    _: dataclasses.KW_ONLY
    reference: OptionalReal = converted(_optional_real, default=None)
    largest: OptionalReal = converted(_optional_real, default=None)

    def anchored(self, values: Array) -> "BoxCox":
        if self.reference is not None:
            return self
        return dataclasses.replace(self, reference=xp.exp(xp.nanmean(_log(values))))

    def forward(self, y: Array) -> Array:
        if self.largest is None:
            return self._curved(y)
        straight = (self.power < 0) & (y > self.largest)
        beyond = xp.where(straight, y - self.largest, 0) * self._last_slope
        return self._curved(xp.where(straight, self.largest, y)) + beyond

    def inverse(self, z: Array) -> Array:
        if self.largest is None:
            return self._uncurved(z)
        last = self._curved(self.largest)
        straight = (self.power < 0) & (z > last)
        beyond = xp.where(straight, z - last, 0) / self._last_slope
        return self._uncurved(xp.where(straight, last, z)) + beyond

    def log_derivative(self, y: Array) -> Array:
        if self.largest is not None:
            y = xp.where((self.power < 0) & (y > self.largest), self.largest, y)
        return (self.power - 1) * _log(y / self._reference) - _log(self._reference)

    @property
    def bends(self) -> tuple[Array, ...]:
        last = 0.0 if self.largest is None else self._curved(self.largest)
        return (xp.where(self.power > 0, -1 / xp.where(self.power > 0, self.power, 1), last),)

    @property
    def _last_slope(self) -> Array:
        return xp.exp(self.log_derivative(as_real(self.largest)))

    def _curved(self, y: Array) -> Array:
        logs = _log(xp.where(y <= 0, 1.0, y) / self._reference)
        with np.errstate(invalid="ignore"):
            exponent = xp.where(self.power == 0, xp.nan_to_num(logs), logs) * self.power
        small = xp.abs(exponent) < 1e-4  # expm1(t)/t by its series, which has a gradient at 0
        tiny = xp.where(small, exponent, 0)
        series = logs * (1 + tiny / 2 + tiny**2 / 6 + tiny**3 / 24)
        z = xp.where(small, series, xp.expm1(exponent) / xp.where(small, 1, self.power))
        return xp.where(y <= 0, -np.inf, z)

    def _uncurved(self, z: Array) -> Array:
        with np.errstate(invalid="ignore"):
            step = xp.where(self.power == 0, xp.nan_to_num(z), z) * self.power
        small, beyond = xp.abs(step) < 1e-4, step <= -1
        tiny = xp.where(small, step, 0)
        series = z * (1 - tiny / 2 + tiny**2 / 3 - tiny**3 / 4)
        exact = xp.log1p(xp.where(beyond, 0, step)) / xp.where(small, 1, self.power)
        y = self._reference * _exp(xp.where(small, series, exact))
        return xp.where(beyond, xp.where(self.power > 0, 0, np.inf), y)

    @property
    def _reference(self) -> Array:
        return np.ones(()) if self.reference is None else self.reference


@final
class SinhArcsinh(Transform):
    """The sinh-arcsinh transformation, which adjusts both the skew and the weight of the tails.

    It is z = centre + width·(sinh(power·asinh(u) − skew) + sinh(skew))/(power·cosh(skew)).

    Here u = (v − centre)/width, and v is log y, or y itself with `log=False`. Skew 0 and power 1
    leave v as it is. A positive skew makes the upper tail the heavier one, and a power below 1
    makes both heavier. Unlike Box-Cox it maps onto the whole line, so every quantile is finite.

    Args:
        skew: Above 0, the data's upper tail is the heavier. `fit` learns it.
        power: Below 1, both of the data's tails are heavier. `fit` learns it.
        log: Whether to take logs first. By default, they are taken if all the data are positive.
        centre: By default, the mean of v.
        width: By default, twice the standard deviation of v.

    Example:
        >>> field = tj.Field("matern32", transform=tj.transforms.SinhArcsinh(log=False))
    """

    skew: Real = parameter(
        Domain(
            starts=(-0.2, 0.4),
            limits=(-3, 3),
            at_low="the values are more skewed to the left than this transform can mend",
            at_high="the values are more skewed to the right than this transform can mend",
        ),
        default=0.0,
    )
    power: Real = parameter(
        Domain(
            log=True,
            starts=(0.8, 1.2),
            limits=(0.1, 10),
            at_low="the tails are extremely heavy: look for wrong values",
            at_high="the values are confined to a narrow band",
        ),
        default=1.0,
    )
    _: dataclasses.KW_ONLY
    log: bool | None = eqx.field(default=None, static=True)
    centre: OptionalReal = converted(_optional_real, default=None)
    width: OptionalReal = converted(_optional_real, default=None)

    def __check_init__(self) -> None:
        require_positive("power", self.power)

    def check(self, values: Array, name: str = "y") -> None:
        if self.log:
            Log().check(values, name)

    def anchored(self, values: Array) -> "SinhArcsinh":
        """Values of shape (years, sites, responses) get a centre and width for each response."""
        if self.log is None:
            if not is_concrete(values):
                raise InputError("With traced values, give SinhArcsinh log=True or log=False.")
            return dataclasses.replace(self, log=bool(np.nanmin(values) > 0)).anchored(values)
        inner = self._inner(values)
        axis = (0, 1) if np.ndim(values) == 3 else None
        spread = xp.nanstd(inner, axis=axis)
        width = xp.squeeze(2 * xp.where(spread > 0, spread, 1.0))
        return dataclasses.replace(
            self,
            centre=xp.squeeze(xp.nanmean(inner, axis=axis)) if self.centre is None else self.centre,
            width=width if self.width is None else self.width,
        )

    def forward(self, y: Array) -> Array:
        centre, width = self._anchor
        outside = (y <= 0) & bool(self.log)
        angle = self.power * xp.arcsinh(self._standard(xp.where(outside, 1.0, y))) - self.skew
        bent = (xp.sinh(angle) + xp.sinh(self.skew)) / (self.power * xp.cosh(self.skew))
        return xp.where(outside, -np.inf, centre + width * bent)

    def inverse(self, z: Array) -> Array:
        centre, width = self._anchor
        sine = (z - centre) / width * self.power * xp.cosh(self.skew) - xp.sinh(self.skew)
        inner = centre + width * xp.sinh((xp.arcsinh(sine) + self.skew) / self.power)
        return _exp(inner) if self.log else inner

    def log_derivative(self, y: Array) -> Array:
        standard = self._standard(y)
        angle = self.power * xp.arcsinh(standard) - self.skew
        slope = xp.log(xp.cosh(angle) / xp.cosh(self.skew)) - xp.log1p(standard**2) / 2
        return slope - _log(y) if self.log else slope

    def _inner(self, y: Array) -> Array:
        return _log(y) if self.log else y

    def _standard(self, y: Array) -> Array:
        centre, width = self._anchor
        return (self._inner(y) - centre) / width

    @property
    def _anchor(self) -> tuple[Scalar, Scalar]:
        return (
            0.0 if self.centre is None else self.centre,
            1.0 if self.width is None else self.width,
        )


def as_transform(transform: Transform | str | None) -> Transform | None:
    """A transform from itself or its name. None and "none" stand for no transform."""
    if transform is None or isinstance(transform, Transform):
        return transform
    if str(transform).lower() == "none":
        return None
    return registry.lookup({"none": "", **registry.TRANSFORMS}, transform, "transform")()
