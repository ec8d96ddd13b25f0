"""What validation asks of a model, and the ways to split its data into folds."""

import abc
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import numpy as np

from tfield_jax.core import progress
from tfield_jax.core.errors import InputError, TFieldWarning
from tfield_jax.core.scores import Cases

T = TypeVar("T")


@dataclass(frozen=True)
class Holdout(abc.ABC):
    """Predicts parts of one kind of posterior's data from the rest, with parameters as fitted."""

    posterior: Any
    level: float
    seed: int

    unit: ClassVar[str] = "row"

    @property
    def closed_form(self) -> bool:
        """Whether leaving each unit out in turn is cheap."""
        return False

    @property
    def discrete(self) -> bool:
        return False

    @property
    def outputs(self) -> dict[str, str]:
        """The labels of the outputs that are scored apart, by name, if there are several."""
        return {}

    def map_cells(self) -> np.ndarray | None:
        """Points spread over the area that a map would fill, like `places`; None if it has none."""
        return None

    @abc.abstractmethod
    def places(self) -> np.ndarray:
        """Embedded coordinates: a row for each unit that can be held out."""

    @abc.abstractmethod
    def cross_validate(self, fold: np.ndarray) -> Cases:
        """Predict the units that share each label in `fold` from all the others."""

    @abc.abstractmethod
    def test(self, *data: Any, **options: Any) -> Cases:
        """Predict new data, given as `fit` takes them."""

    def other_years(self, folds: int) -> Cases:
        """Predict whole years from the other years, where years are replicates of the field."""
        raise InputError("Only a WishartField holds out years. Use k-fold or blocks.")


def random_folds(count: int, folds: int, seed: int) -> np.ndarray:
    """A fold for each of `count` units, with sizes that differ by one at most."""
    return np.random.default_rng(seed).permutation(count) % folds


def spatial_blocks(points: np.ndarray, folds: int) -> np.ndarray:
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


def members_of(fold: np.ndarray) -> list[np.ndarray]:
    """The positions that share each label."""
    order = np.argsort(fold, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(fold[order])) + 1)


def fold_by_fold(fold: np.ndarray, hold_out: Callable[[np.ndarray], T]) -> list[T]:
    """Call `hold_out` on each fold's positions, without repeating what was said of the data."""
    groups, results = members_of(fold), []
    with progress.task("Cross-validating", len(groups)) as advance, warnings.catch_warnings():
        warnings.simplefilter("ignore", TFieldWarning)
        for rows in groups:
            try:
                with progress.shown_by(None):
                    results.append(hold_out(rows))
            except InputError as reason:
                raise InputError(
                    f"What is left without one of the {len(groups)} folds cannot be modelled; "
                    f"more folds leave more. {reason}"
                ) from None
            advance(1)
    return results
