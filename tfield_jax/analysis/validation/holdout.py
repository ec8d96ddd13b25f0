"""What validation asks of a model, and the ways to split its data into folds."""

import abc
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from tfield_jax.analysis.scores import Cases
from tfield_jax.errors import InputError
from tfield_jax.numerics.precision import Array


@dataclass(frozen=True)
class Holdout(abc.ABC):
    """Predicts parts of one kind of posterior's data from the rest, with parameters as fitted."""

    posterior: Any
    level: float
    seed: int

    closed_form: ClassVar[bool] = False  # whether leaving each unit out in turn is cheap
    unit: ClassVar[str] = "row"

    @property
    def discrete(self) -> bool:
        return False

    @abc.abstractmethod
    def places(self) -> Array:
        """Embedded coordinates: a row for each unit that can be held out."""

    @abc.abstractmethod
    def cross_validate(self, fold: Array) -> Cases:
        """Predict the units that share each label in `fold` from all the others."""

    @abc.abstractmethod
    def test(self, *data: Any, **options: Any) -> Cases:
        """Predict new data, given as `fit` takes them."""

    def other_years(self, folds: int) -> Cases:
        """Predict whole years from the other years, where years are replicates of the field."""
        raise InputError("Only a WishartField holds out years. Use k-fold or blocks.")


def random_folds(count: int, folds: int, seed: int) -> Array:
    """A fold for each of `count` units, with sizes that differ by one at most."""
    return np.random.default_rng(seed).permutation(count) % folds


def spatial_blocks(points: Array, folds: int) -> Array:
    """Compact blocks, by cutting across the longest axis again and again.

    Their sizes differ by one at most, so that all the folds share two compiled shapes.
    """
    fold = np.sort(np.arange(len(points)) % folds)
    order = np.arange(len(points))

    def arrange(first: int, last: int) -> None:
        if last - first > 1:
            span = slice(*np.searchsorted(fold, [first, last]))
            inside = points[order[span]]
            along = inside[:, np.argmax(np.ptp(inside, axis=0))]
            order[span] = order[span][np.argsort(along, kind="stable")]
            arrange(first, (first + last) // 2)
            arrange((first + last) // 2, last)

    arrange(0, folds)
    return fold[np.argsort(order)]


def members_of(fold: Array) -> list[Array]:
    """The positions that share each label."""
    order = np.argsort(fold, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(fold[order])) + 1)
