"""The expected improvement of any distribution, from its tail probabilities alone."""

from typing import Any

import numpy as np

from tfield_jax.core.guards import refuse_if
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import stop_gradient, xp
from tfield_jax.numerics.quadrature import integrate

_CELLS = 400


def finite_improvement(infinite: Array, result: Array) -> Array:
    """`result`, unless the expected improvement is infinite somewhere."""
    message = (
        "The expected improvement is infinite, as the prediction's tail on that side has no mean. "
        "In place of a log transformation, use krige's default one, or model the logarithms "
        "themselves. With 1 degree of freedom or less, add data."
    )
    return refuse_if(infinite, message, result)


def log_or_minus_infinity(value: Array) -> Array:
    """log value, with a gradient of 0 in place of NaN where the value is 0."""
    return xp.where(value <= 0, -np.inf, xp.log(xp.where(value <= 0, 1, value)))


def area_of_tail(law: Any, best: Array, side: int) -> Array:
    """E[max(side·(Y − best), 0)] = ∫ P(side·Y > v) dv from side·best on, by the midpoint rule.

    The cells widen away from the bulk. For counts they end at whole numbers, where the tail steps.
    """
    fixed, least = stop_gradient(law), 1e3 * float(np.finfo(best.dtype).eps)
    near, median, far, last = (
        side * fixed.quantile(0.5 + side * (0.5 - tail)) for tail in (0.1, 0.5, least, 0)
    )
    start = side * best
    centre = xp.maximum(median, stop_gradient(start))
    end = xp.maximum(xp.minimum(centre + far - median, last), centre)
    width = xp.maximum(near - median, 1e-6 * (end - centre)) + least * xp.abs(centre)
    width = xp.where(width == 0, 1, width)
    low, high = (xp.arcsinh((each - centre) / width) for each in (start, end))

    def edge(cell: Array) -> Array:
        place = centre + width * xp.sinh(low + (high - low) * cell / _CELLS)
        if getattr(law, "discrete", False):
            place = xp.round(place)
        return xp.where((cell == 0) | (place < start), start, place)

    def area(cell: Array) -> Array:
        left, right = edge(cell), edge(cell + 1)
        middle = side * (left + right) / 2
        tail = law.sf if side > 0 else law.cdf
        if getattr(law, "discrete", False):  # a middle may fall on a step
            return (right - left) * (tail(xp.floor(middle)) + tail(xp.ceil(middle) - 1)) / 2
        return (right - left) * tail(middle)

    total = integrate(area, np.arange(float(_CELLS)), np.ones(_CELLS), like=low)
    mean = getattr(fixed, "mean", np.inf)
    return finite_improvement(xp.isinf(last) & xp.isinf(mean), total)
