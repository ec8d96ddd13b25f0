"""Learning a loss's curvature from the steps that were taken on it."""

import numpy as np
from jaxtyping import Float

_LEAST_SHARE = 0.2  # of the expected curvature along a step, that one update may leave


def bfgs_update(
    hessian: Float[np.ndarray, "size size"],
    step: Float[np.ndarray, " size"],
    change: Float[np.ndarray, " size"],
) -> Float[np.ndarray, "size size"]:
    """The Hessian after a `step` over which the loss's gradient rose by `change`.

    With B the Hessian, s the step and y the change, it is B + yy′/(s′y) − Bss′B/(s′Bs). That is
    positive definite only if s′y > 0, which noise or a ridge can break. So y is first moved towards
    Bs until enough curvature remains (Powell's damping).
    """
    expected = hessian @ step
    curvature, found = step @ expected, step @ change
    if not curvature > 0:
        return hessian
    if found < _LEAST_SHARE * curvature:
        share = (1 - _LEAST_SHARE) * curvature / (curvature - found)
        change = expected + share * (change - expected)
    learnt = np.outer(change, change) / (step @ change)
    return hessian + learnt - np.outer(expected, expected) / curvature
