"""The search for a count's quantile."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import while_loop, xp
from tfield_jax.numerics.dispatch import apply_where

_Bracket = tuple[Array, Array, Array, Array]


def least_count(
    enough: Callable[..., Array], args: Any, guess: Array, stride: Array, top: Array
) -> Array:
    """The least whole number from 0 to `top` at which `enough(count, *args)` holds, elementwise.

    The search gallops from `guess`, by a `stride` on the log scale that doubles, and then bisects.
    A huge count is found to nine digits. Nothing that it reads may carry a derivative.
    """

    def unsettled(bracket: _Bracket) -> Array:
        low, high, *_ = bracket
        return high > low * (1 + max(1e-9, 16 * float(np.finfo(high.dtype).eps)))

    def advance(bracket: _Bracket) -> _Bracket:
        (low, high, probe, stride), open_ = bracket, unsettled(bracket)
        probe = xp.maximum(xp.minimum(xp.floor(probe), high - 1), low)
        reached = apply_where(open_, enough, (probe, *args), False)
        low, high = xp.where(open_ & ~reached, probe + 1, low), xp.where(reached, probe, high)
        middle, factor = xp.sqrt(low + 0.5) * xp.sqrt(high), xp.exp(xp.minimum(stride, 40))
        down, up = xp.maximum(probe / factor, middle), xp.minimum(low * factor, middle)
        return low, high, xp.where(reached, down, up), 2 * stride

    start = xp.broadcast_arrays(0.0, xp.floor(top), xp.nan_to_num(guess), xp.fmax(stride, 1e-9))
    return while_loop(lambda bracket: unsettled(bracket).any(), advance, tuple(start))[1]
