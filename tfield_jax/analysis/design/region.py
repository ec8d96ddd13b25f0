"""Where the next runs may lie: anywhere in a box, or at some of a list of candidates."""

import math
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float
from scipy.spatial.distance import cdist

from tfield_jax.analysis.design.acquisition import Acquisition
from tfield_jax.analysis.design.ascent import highest
from tfield_jax.analysis.design.runs import Runs
from tfield_jax.core.errors import InputError, check_choice, listing
from tfield_jax.models.field.posterior import AnyFieldPosterior
from tfield_jax.numerics.arrays import Data
from tfield_jax.solvers.batching import in_chunks

# Distances as shares of the box. Runs of one batch keep further apart, since none of them can
# learn from another.
_SAME_RUN, _SAME_BATCH = 1e-4, 0.05
_PROMISING = 4  # how many of the best runs are searched around


class Box(NamedTuple):
    """The inputs' ranges, with any covariates held at one value."""

    low: Float[np.ndarray, " axes"]
    high: Float[np.ndarray, " axes"]
    covariates: Float[np.ndarray, "1 covariates"]

    @classmethod
    def of(cls, posterior: AnyFieldPosterior, bounds: Data, covariates: Data) -> Self:
        names = posterior.schema.coordinates
        if posterior.schema.covariates and covariates is None:
            raise InputError(
                f"The model has covariates ({listing(posterior.schema.covariates)}). Give the "
                "value at which each is held, or give candidates that have their own."
            )
        ends = _ends(bounds, names)
        corners = Runs.read(posterior, ends, _twice(covariates), "bounds")
        low, high = corners.x.astype(float)
        for axis in np.flatnonzero(low > high):
            raise InputError(
                f"The bounds of {names[axis]} run from {low[axis]:g} down to {high[axis]:g}. Give "
                "a row of (lower, upper) for each input."
            )
        if np.all(low == high):
            raise InputError("The bounds hold every input at one value. Give one of them a range.")
        return cls(low, high, corners.covariates[:1])

    def best(
        self, worth: Acquisition, made: Runs, unfinished: int, random: np.random.Generator
    ) -> Runs:
        """The worthiest run that is new. The last few of those `made` are `unfinished`."""
        free = self.low < self.high
        width = np.where(free, self.high - self.low, 1)
        shares = (made.x - self.low) / width
        rivals = np.all(made.x[:, ~free] == self.low[~free], axis=1)
        rivals &= np.all(made.covariates == self.covariates, axis=1)
        room = np.full(len(shares), _SAME_RUN)
        room[len(room) - unfinished :] = _SAME_BATCH * (unfinished + 1) ** (-1 / free.sum())

        def runs_at(places: np.ndarray) -> Runs:
            x = np.tile(self.low, (len(places), 1))
            x[:, free] += width[free] * places
            return Runs(x.clip(self.low, self.high), self.covariates.repeat(len(x), axis=0))

        def height(places: np.ndarray) -> np.ndarray:
            taken = cdist(places, shares[rivals][:, free]) < room[rivals]
            return np.where(taken.any(axis=1), -np.inf, worth(runs_at(places)))

        promising = shares[worth.ranked_runs[:_PROMISING]][:, free].clip(0, 1)
        return runs_at(highest(height, promising, random)[None])


class Shortlist(NamedTuple):
    """The only runs that can be made."""

    runs: Runs

    def best(self, worth: Acquisition, made: Runs, *_: Any) -> Runs:
        """As `Box.best`."""
        both = np.vstack([made.table, self.runs.table]) + 0  # which makes −0 equal 0
        first = np.unique(both, axis=0, return_index=True)[1] - len(made.x)
        if not (first >= 0).any():
            raise InputError(
                "Too few candidates are left, as no run is suggested twice. Give more of them, or "
                "ask for fewer runs."
            )
        new = self.runs.select(np.sort(first[first >= 0]))
        heights = in_chunks(worth, new, size=4096, width=1)
        return new.select([heights.argmax()])


def _ends(bounds: Data, names: tuple[str, ...]) -> np.ndarray:
    """The lowest and the highest corner, as two rows."""
    if isinstance(bounds, Mapping):
        for name in bounds:
            check_choice(name, names, "input")
        if missing := [name for name in names if name not in bounds]:
            raise InputError(f"The bounds lack {listing(missing)}. Give (lower, upper) for each.")
        bounds = [bounds[name] if np.ndim(bounds[name]) else [bounds[name]] * 2 for name in names]
    ends = np.atleast_2d(np.asarray(bounds, object))
    if ends.shape != (len(names), 2):
        raise InputError(
            f"bounds has shape {ends.shape}, but needs a row of (lower, upper) for each input "
            f"({listing(names)}): {(len(names), 2)}."
        )
    for name, pair in zip(names, ends, strict=True):
        if any(isinstance(end, numbers.Real) and not math.isfinite(end) for end in pair):
            raise InputError(f"The bounds of {name} must be finite, not {pair[0]} and {pair[1]}.")
    return ends.T


def _twice(covariates: Data) -> Data:
    """Held covariates, for both corners."""
    if covariates is None:
        return None
    if isinstance(covariates, Mapping):
        return {name: [*np.ravel(value)] * 2 for name, value in covariates.items()}
    return np.tile(np.ravel(covariates), (2, 1))
