"""The trend's basis: polynomials in the coordinates, and covariates."""

import itertools
from collections.abc import Sequence
from typing import Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from tfield_jax.core.errors import InputError, listing, suggest, warn
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import is_concrete, xp

DEGREES = {"zero": -1, "constant": 0, "linear": 1, "quadratic": 2}


def check_trend(kind: str) -> None:
    if not isinstance(kind, str) or kind not in DEGREES:
        raise InputError(f"There is no trend {kind!r}. {suggest(str(kind), DEGREES)}")


@final
class Trend(eqx.Module):
    """A basis H whose columns are orthogonal, with mean square 1, on the training rows.

    The raw terms are 1, the monomials of the centred coordinates, and the covariates. Mixing them
    as `(terms - shift) @ mixing` makes the algebra blind to their units and collinearity.
    """

    shift: Array
    mixing: Array  # (terms, basis columns); a redundant term has a row of zeros
    log_volume: Array  # log|det| of the mixing, to state the likelihood for the raw terms
    kind: str = eqx.field(static=True)

    @classmethod
    def of(
        cls, kind: str, coordinates: Array, covariates: Array, names: Sequence[str] = ()
    ) -> Self:
        """The basis for these rows. `names` are the terms', from `term_names`, for messages."""
        terms = _terms(kind, coordinates, covariates)
        concrete = is_concrete(terms)
        # Any mixing spans the same trend, so no gradient need flow through the choice.
        terms = terms if concrete else jax.lax.stop_gradient(terms)
        rows, count = terms.shape
        shift = xp.mean(terms, axis=0) * (np.arange(count) > 0) * (kind != "zero")
        kept = _independent_terms(terms, shift, names) if concrete else np.arange(count)
        triangle = xp.linalg.qr((terms - shift)[:, kept] / rows**0.5, mode="r")
        triangle = triangle * xp.sign(xp.diagonal(triangle))[:, None]  # columns rise with terms
        inverse = np.linalg.inv(triangle) if concrete else jnp.linalg.inv(triangle)
        log_volume = -xp.sum(xp.log(xp.abs(xp.diagonal(triangle))))
        return cls(shift, np.eye(count)[:, kept] @ inverse, xp.asarray(log_volume), kind)

    @property
    def size(self) -> int:
        return self.mixing.shape[-1]

    def basis(self, coordinates: Array, covariates: Array) -> Array:
        return (_terms(self.kind, coordinates, covariates) - self.shift) @ self.mixing

    def to_terms(self) -> Array:
        """The matrix that turns coefficients of the basis into those of the raw terms."""
        intercept = np.arange(len(self.shift))[:, None] == 0
        return self.mixing - intercept * (self.shift @ self.mixing)


def term_names(kind: str, coordinates: Sequence[str], covariates: Sequence[str]) -> list[str]:
    products = [
        "*".join(coordinates[axis] for axis in m) for m in _monomials(kind, len(coordinates))
    ]
    return [*(name or "intercept" for name in products), *covariates]


def _monomials(kind: str, dimension: int) -> list[tuple[int, ...]]:
    return [
        axes
        for degree in range(DEGREES[kind] + 1)
        for axes in itertools.combinations_with_replacement(range(dimension), degree)
    ]


def _terms(kind: str, coordinates: Array, covariates: Array) -> Array:
    polynomial = [
        xp.prod(coordinates[:, axes], axis=1, keepdims=True)
        if axes
        else np.ones((len(coordinates), 1))
        for axes in _monomials(kind, coordinates.shape[-1])
    ]
    return xp.concatenate([*polynomial, covariates], axis=1)


def _independent_terms(terms: Array, shift: Array, names: Sequence[str]) -> Array:
    """The terms that add something to those before them; a warning names the others."""
    kept: list[int] = []
    spanned = np.zeros((len(terms), 0))
    for index, column in enumerate((terms - shift).T):
        rest = column
        for _ in range(2):  # a second pass removes the rounding that the first leaves
            rest = rest - spanned @ (spanned.T @ rest)
        rounding = max(1e-8 * np.linalg.norm(column), 1e-13 * np.linalg.norm(terms[:, index]))
        if np.linalg.norm(rest) > rounding:
            kept.append(index)
            spanned = np.column_stack([spanned, rest / np.linalg.norm(rest)])
    dropped = [names[i] if names else f"term {i}" for i in range(len(shift)) if i not in kept]
    if dropped:
        warn(f"Left out of the trend, as constant or implied by other terms: {listing(dropped)}.")
    return np.array(kept, dtype=int)
