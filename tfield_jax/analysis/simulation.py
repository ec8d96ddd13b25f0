"""Joint draws from any posterior."""

from typing import Any, Literal

from jaxtyping import Float

from tfield_jax.core.posterior import Posterior
from tfield_jax.numerics.arrays import Array, Data, Key


def simulate(
    posterior: Posterior,
    key: Key,
    x: Data = None,
    *,
    draws: int = 1,
    covariates: Data = None,
    latent: bool = False,
    method: Literal["auto", "exact", "spectral"] = "auto",
    **where: Any,
) -> Float[Array, "draws targets *responses"]:
    """Simulate realisations that agree with the data (conditional simulation).

    This is `posterior.simulate` as a function.

    It works under `jit`, `vmap` and `grad`. A row with a missing value gets NaN.

    Args:
        posterior: A fitted model of any kind.
        key: A JAX random key, such as `jax.random.key(0)`.
        x: The points at which to simulate. A `WishartField` takes None for its gauges.
        draws: The number of realisations.
        covariates: Their values at x, if the model has any and x does not hold them.
        latent: Whether to simulate the noise-free field, without the nugget.
        method: For a `Field`, "exact" factorises the covariance matrix of all the points.
            "spectral" takes a time in proportion to their number, and has the exact mean and
            covariance. "auto" is exact up to 2,048 points.
        **where: The model's own keywords, such as `time` or `year`.

    Returns:
        An array of shape (draws, points), in the data's units.

    Example:
        >>> tj.simulate(tj.krige(x, y), jax.random.key(0), x[:5], draws=100).shape
        (100, 5)
    """
    posterior = Posterior.require(posterior, "simulate")
    options = where | ({"latent": latent} if latent else {})
    options |= {} if method == "auto" else {"method": method}
    return posterior.simulate(key, x, draws=draws, covariates=covariates, **options)
