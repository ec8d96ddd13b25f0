"""The trend's basis: polynomials in the coordinates, and covariates."""

import itertools
from collections.abc import Sequence
from typing import Any, Self, final

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from tfield_jax.core.errors import listing, warn
from tfield_jax.core.formulas import Design
from tfield_jax.core.module import Module
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import is_concrete, scan, stop_gradient, xp

DEGREES = {"zero": -1, "constant": 0, "linear": 1, "quadratic": 2}


@final
class Trend(Module):
    """A basis H whose columns are orthogonal, with mean square 1, on the training rows.

    The raw terms are 1, the monomials of the centred coordinates, and the covariates or the terms
    that a `design` makes of them. Mixing them as `(terms - shift) @ mixing` makes the algebra blind
    to their units and collinearity.
    """

    shift: Float[Array, " terms"]
    mixing: Float[Array, "terms size"]  # a redundant term has a row of zeros
    log_volume: Float[
        Array, ""
    ]  # log|det| of the mixing, to state the likelihood for the raw terms
    kind: str = eqx.field(static=True)
    design: Design | None = eqx.field(static=True, default=None)

    @classmethod
    def of(
        cls,
        kind: str,
        coordinates: Float[Array, "rows axes"],
        covariates: Float[Array, "rows covariates"],
        names: Sequence[str] = (),
        observed: Bool[Array, " rows"] | None = None,
        design: Design | None = None,
    ) -> Self:
        """The basis for the `observed` rows. `names`, from `term_names`, are for messages."""
        terms = _terms(kind, coordinates, covariates, design)
        rows, count = terms.shape
        shares = np.full(rows, 1 / rows) if observed is None else observed / observed.sum()
        shift = shares @ terms * (np.arange(count) > 0) * (kind != "zero")
        mixing = _orthonormalising(terms, shift, shares)
        diagonal = xp.diagonal(mixing)
        log_volume = xp.asarray(xp.sum(xp.log(xp.where(diagonal > 0, diagonal, 1))))
        if is_concrete(mixing):
            if dropped := [
                names[i] if names else f"term {i}" for i in np.flatnonzero(diagonal == 0).tolist()
            ]:
                warn(
                    "Left out of the trend, as constant or implied by other terms: "
                    f"{listing(dropped)}."
                )
            mixing = mixing[:, diagonal > 0]
        return cls(shift, mixing, log_volume, kind, design)

    @property
    def size(self) -> int:
        return self.mixing.shape[-1]

    @property
    def redundant(self) -> Bool[Array, " size"]:
        """The columns of zeros, which traced terms leave where concrete ones are dropped."""
        return (self.mixing == 0).all(axis=0)

    def basis(self, coordinates: Array, covariates: Array) -> Array:
        return (_terms(self.kind, coordinates, covariates, self.design) - self.shift) @ self.mixing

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


def _terms(kind: str, coordinates: Array, covariates: Array, design: Design | None) -> Array:
    polynomial = [
        xp.prod(coordinates[:, axes], axis=1, keepdims=True)
        if axes
        else xp.ones((coordinates.shape[0], 1))
        for axes in _monomials(kind, coordinates.shape[-1])
    ]
    further = covariates if design is None else design.terms_at(covariates)
    return xp.concatenate([*polynomial, further], axis=1)


def _orthonormalising(terms: Array, shift: Array, shares: Array) -> Float[Array, "terms terms"]:
    """Gram-Schmidt's triangle, with zeros for a term that adds nothing to those before it."""
    root = xp.sqrt(stop_gradient(shares))[:, None]
    centred, places = root * (terms - shift), np.eye(terms.shape[1])
    rounding = xp.finfo(centred.dtype).eps
    least = rounding / 2 * xp.sum(centred**2, axis=0) + (450 * rounding) ** 2 * shares @ terms**2

    def add(done: tuple[Array, Array], term: tuple[Array, ...]) -> tuple[Any, Array]:
        (spanned, mixing), (rest, place, floor) = done, term
        recipe = place
        for _ in range(2):  # a second pass removes the rounding that the first leaves
            overlap = rest @ spanned
            rest, recipe = rest - spanned @ overlap, recipe - mixing @ overlap
        adds = rest @ rest > floor
        factor = adds / xp.sqrt(xp.where(adds, rest @ rest, 1))
        rest, recipe = factor * rest, factor * recipe
        return (spanned + xp.outer(rest, place), mixing + xp.outer(recipe, place)), recipe

    if not len(places):
        return places
    start = xp.zeros_like(centred), 0 * places
    return scan(add, start, (centred.T, places, least), on_host=is_concrete(centred)).T
