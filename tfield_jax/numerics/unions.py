"""The chance that any of a few correlated quantities falls in one of its tails."""

import numpy as np
from jaxtyping import Float

from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import special, xp
from tfield_jax.numerics.quadrature import sobol

_POINTS = 64
_LEAST = 1e-6  # of a variance that is left, and of a chance's distance from 1


def chance_of_any(
    low: Float[Array, "cases entries"],
    high: Float[Array, "cases entries"],
    correlations: Float[Array, "cases entries entries"],
) -> Float[Array, " cases"]:
    """Under a normal copula, given each entry's chances of its lower and its upper tail.

    It sums, over the tails, the tail's chance times that of all earlier entries being inside, given
    that tail. So it keeps its relative accuracy however small the chances are. The second factor
    comes from Genz's separation of variables, and is smooth.
    """
    tiny = np.finfo(np.result_type(low.dtype, 1.0)).tiny ** 0.5
    lower, upper = (
        side * special.ndtri(xp.clip(p, tiny, 1 - _LEAST)) for side, p in [(1, low), (-1, high)]
    )
    total, uniform = low[:, 0] + high[:, 0], sobol(_POINTS, low.shape[1])
    for entry in range(1, low.shape[1]):
        for side, chance in (1, low[:, entry]), (-1, high[:, entry]):
            tail = xp.clip(chance[:, None] * uniform[:, 0], tiny, 1 - _LEAST)
            white, inside = side * special.ndtri(tail), 1.0
            left, means, known = correlations, 0.0, entry
            for other in range(entry):
                sd = xp.sqrt(xp.maximum(left[:, known, known], _LEAST))
                column = left[:, known] / sd[:, None]
                means = means + column[..., None] * white[:, None]
                left, known = left - column[..., None] * column[:, None], other
                sd = xp.sqrt(xp.maximum(left[:, other, other], _LEAST))[:, None]
                start, end = (
                    special.ndtr((edge[:, other, None] - means[:, other]) / sd)
                    for edge in (lower, upper)
                )
                inside = inside * xp.maximum(end - start, 0)
                drawn = start + (end - start) * uniform[:, other + 1]
                white = special.ndtri(xp.clip(drawn, tiny, 1 - _LEAST))
            total = total + chance * xp.mean(inside, axis=1)
    return xp.minimum(total, 1)
