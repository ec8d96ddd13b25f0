"""The multivariate t: a normal vector whose entries share one uncertain scale."""

from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from tfield_jax.core.distribution import JointDistribution, as_shape, as_vectors, describe, refuse
from tfield_jax.core.errors import InputError
from tfield_jax.core.precision import precise
from tfield_jax.distributions.student import StudentT
from tfield_jax.numerics import student
from tfield_jax.numerics.arrays import Array, ArrayLike, Key
from tfield_jax.numerics.backend import as_real, is_concrete, xp
from tfield_jax.numerics.covariance import covariance_root
from tfield_jax.numerics.linalg import log_determinant, safe_sqrt
from tfield_jax.numerics.orthant import orthant_samples
from tfield_jax.numerics.quadrature import sobol


@final
class MultivariateT(JointDistribution):
    """The multivariate t distribution, which a joint prediction of several points follows.

    It is that of loc + √(df/χ²)·N(0, scale_matrix), with one χ² shared by all entries.

    `log_prob`, `cdf` and `sf` are joint, and take vectors along the last axis. `quantile`,
    `interval` and `crps` are those of each entry alone.

    Args:
        df: The degrees of freedom, as one number. Infinity gives the normal distribution.
        loc: The centre, as one number or one for each entry.
        scale_matrix: A positive semidefinite matrix. The covariance is df/(df − 2) times this.

    Example:
        >>> pair = tj.MultivariateT(5, [0, 0], [[1, 0.8], [0.8, 1]])
        >>> difference = pair.linear([1, -1])
    """

    df: Float[Array, ""]
    loc: Float[Array, " entries"]
    scale_matrix: Float[Array, "entries entries"]

    def __init__(self, df: ArrayLike, loc: ArrayLike, scale_matrix: ArrayLike) -> None:
        df, loc, matrix = as_real(df), as_real(loc), as_real(scale_matrix)
        square = matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1]
        if df.ndim or not square or loc.shape not in ((), matrix.shape[:1]):
            raise InputError(
                "MultivariateT needs one df, a loc of shape (n,) and a scale matrix of shape "
                f"(n, n), not shapes {df.shape}, {loc.shape} and {matrix.shape}."
            )
        refuse("df", df, lambda df: df <= 0, "positive")
        self.df, self.scale_matrix = df, matrix
        self.loc = xp.broadcast_to(loc, matrix.shape[:1])

    def __repr__(self) -> str:
        return describe(self, "df", "loc", "scale_matrix")

    @property
    def shape(self) -> tuple[int, ...]:
        return self.loc.shape

    @property
    @precise
    def marginals(self) -> StudentT:
        """The distribution of each entry by itself, as a `StudentT`."""
        return StudentT(self.df, self.loc, safe_sqrt(self.scale_matrix.diagonal()))

    @property
    @precise
    def covariance(self) -> Array:
        """scale_matrix·df/(df − 2); NaN where df ≤ 2, as none exists."""
        return self.scale_matrix / xp.where(self.df > 2, 1 - 2 / self.df, np.nan)

    def __getitem__(self, index: Any) -> "MultivariateT | StudentT":
        """The joint distribution of some entries, or a `StudentT` for a single index."""
        entries = np.arange(len(self.loc))[index]
        if entries.ndim == 0:
            return self.marginals[entries]
        matrix = self.scale_matrix[np.ix_(entries, entries)]
        return MultivariateT(self.df, self.loc[entries], matrix)

    @precise
    def linear(self, weights: ArrayLike) -> "MultivariateT | StudentT":
        """Compute the distribution of a weighted sum of the entries, or of several such sums.

        Args:
            weights: One for each entry, or a row of them for each sum.

        Returns:
            A `StudentT` for one sum, or a `MultivariateT` for several.

        Example:
            >>> difference = tj.MultivariateT(5, 0.0, np.eye(3) + 1).linear([1, -1, 0])
        """
        weights = as_vectors(weights, len(self.loc), "weights")
        loc, matrix = weights @ self.loc, weights @ self.scale_matrix @ weights.T
        if weights.ndim == 1:
            return StudentT(self.df, loc, safe_sqrt(matrix))
        return MultivariateT(self.df, loc, matrix)

    @precise
    def conditional(self, index: Any, values: ArrayLike) -> "MultivariateT":
        """Compute the distribution of the other entries, once some entries are known.

        With k given entries at squared Mahalanobis distance d², df grows by k and the Gaussian
        conditional scale matrix is multiplied by (df + d²)/(df + k).

        Args:
            index: The known entries, as positions, a slice or a boolean mask.
            values: The value of each known entry.

        Returns:
            The joint distribution of the other entries, in their order.

        Example:
            >>> rest = tj.MultivariateT(5, 0.0, np.eye(3) + 1).conditional([0], [2.5])
        """
        entries, values = np.arange(len(self.loc)), as_real(values).reshape(-1)
        given = entries[index].reshape(-1)
        if len(values) != len(given) or len(set(given)) != len(given):
            raise InputError(
                f"Give one value for each of {len(set(given))} distinct entries, not {len(values)}."
            )
        return _conditional(self, given, np.setdiff1d(entries, given), values)

    @precise
    def log_prob(self, value: ArrayLike) -> Array:
        """Compute the joint log probability density.

        Args:
            value: A vector, or several along the last axis.

        Returns:
            A number for each vector.

        Example:
            >>> density = tj.MultivariateT(5, 0.0, np.eye(3) + 1).log_prob([0.0, 1.0, 0.5])
        """
        return _log_prob(self._checked(), as_vectors(value, len(self.loc)))

    @precise
    def cdf(self, value: ArrayLike, *, draws: int = 2**14) -> Array:
        """Compute the probability that every entry is at or below its value.

        It is a quasi-random estimate, with an absolute error of about 1e-4.

        Args:
            value: A vector, or several along the last axis. One number stands for all entries.
            draws: The number of quasi-random points. More give a smaller error.

        Returns:
            A probability for each vector.

        Example:
            >>> all_below = tj.MultivariateT(5, 0.0, np.eye(3) + 1).cdf(1.0)
        """
        return self._orthant(value, 1, draws)

    @precise
    def sf(self, value: ArrayLike, *, draws: int = 2**14) -> Array:
        """Compute the probability that every entry exceeds its value.

        The probability that at least one does is 1 − `cdf`.

        Args:
            value: A vector, or several along the last axis. One number stands for all entries.
            draws: The number of quasi-random points. More give a smaller error.

        Returns:
            A probability for each vector.

        Example:
            >>> all_above = tj.MultivariateT(5, 0.0, np.eye(3) + 1).sf(1.0)
        """
        return self._orthant(value, -1, draws)

    @precise
    def sample(self, key: Key, shape: int | tuple[int, ...] = ()) -> Array:
        """Draw random vectors.

        Args:
            key: A JAX random key.
            shape: The number of draws, or the shape of their array.

        Returns:
            The draws, with the entries on the last axis.

        Example:
            >>> draws = tj.MultivariateT(5, 0.0, np.eye(3) + 1).sample(jax.random.key(0), 100)
        """
        return _sample(self._checked(), key, as_shape(shape))

    def _orthant(self, value: ArrayLike, side: int, draws: int) -> Array:
        limits = side * (as_vectors(value, len(self.loc), spread=True) - self.loc)
        return _orthant(self._checked(), limits, sobol(draws, len(self.loc) + 1))

    def _checked(self) -> "MultivariateT":
        """Refuse a matrix that is indefinite beyond the rounding error of it or of `loc`."""
        matrix = self.scale_matrix
        if is_concrete(self) and np.isfinite(matrix).all():
            sizes = np.r_[1e-4 * np.abs(matrix.diagonal()), 1e-10 * np.nan_to_num(self.loc) ** 2]
            try:
                np.linalg.cholesky(matrix + sizes.max(initial=1e-300) * np.eye(len(matrix)))
            except np.linalg.LinAlgError:
                raise InputError(
                    "The scale matrix is not positive semidefinite. Check how it was built."
                ) from None
        return self


@eqx.filter_jit
def _log_prob(t: MultivariateT, value: Array) -> Array:
    size, df, factor = len(t.loc), student.finite_df(t.df), covariance_root(t.scale_matrix)[0]
    white = solve_triangular(factor, (value - t.loc).reshape(-1, size).T, lower=True)
    distance = jnp.sum(white**2, axis=0).reshape(value.shape[:-1])
    # The normaliser as a product of univariate ones, each of which is accurate for any df.
    earlier = np.arange(size)
    normaliser = jnp.sum(student.log_peak(df + earlier) + jnp.log1p(earlier / df) / 2)
    return normaliser - log_determinant(factor) / 2 - (df + size) / 2 * jnp.log1p(distance / df)


@eqx.filter_jit
def _conditional(t: MultivariateT, given: Array, rest: Array, values: Array) -> MultivariateT:
    factor = covariance_root(t.scale_matrix[jnp.ix_(given, given)])[0]
    cross = solve_triangular(factor, t.scale_matrix[jnp.ix_(given, rest)], lower=True)
    white = solve_triangular(factor, values - t.loc[given], lower=True)
    inflation = 1 + (white @ white - len(given)) / (student.finite_df(t.df) + len(given))
    matrix = inflation * (t.scale_matrix[jnp.ix_(rest, rest)] - cross.T @ cross)
    return MultivariateT(t.df + len(given), t.loc[rest] + white @ cross, matrix)


@eqx.filter_jit
def _sample(t: MultivariateT, key: Key, shape: tuple[int, ...]) -> Array:
    normal_key, scale_key = jax.random.split(key)
    normal = jax.random.normal(normal_key, shape + t.shape) @ covariance_root(t.scale_matrix)[0].T
    return normal * student.scale_draws(scale_key, t.df, (*shape, 1)) + t.loc[(None,) * len(shape)]


@eqx.filter_jit
def _orthant(t: MultivariateT, limits: Array, points: Array) -> Array:
    """P(Y − loc ≤ limits), as a normal probability averaged over the shared scale.

    log(χ²/df) is drawn from a logistic law and reweighted, which keeps a gradient in df.
    """
    half = student.finite_df(t.df).clip(max=1e8) / 2
    log_odds = jnp.log(points[:, 0]) - jnp.log1p(-points[:, 0])
    log_ratio = jnp.clip(jnp.sqrt(1 + 3 / half) / jnp.sqrt(half) * log_odds, -150, 20)
    log_weights = half * (log_ratio - jnp.expm1(log_ratio))
    weights = jax.nn.softmax(log_weights - jnp.log(points[:, 0] * (1 - points[:, 0])))
    shrink = jnp.exp(log_ratio / 2)[:, None]

    def probability(limit: Array) -> Array:
        scaled = jnp.where(jnp.isinf(limit), limit, jnp.where(jnp.isinf(limit), 0, limit) * shrink)
        return orthant_samples(t.scale_matrix, scaled, points[:, 1:]) @ weights

    rows = limits.reshape(-1, 1, len(t.loc))
    return jax.lax.map(probability, rows).reshape(limits.shape[:-1])
