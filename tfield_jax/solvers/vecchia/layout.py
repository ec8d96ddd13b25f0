"""The sets of neighbours for data and for targets, whether those are concrete or traced."""

import functools
import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import is_concrete, stop_gradient, take, xp
from tfield_jax.numerics.dispatch import called_on_host
from tfield_jax.solvers.batching import map_batches
from tfield_jax.solvers.vecchia import neighbours
from tfield_jax.solvers.vecchia.neighbours import ABSENT


class Layout(NamedTuple):
    """Who conditions on whom.

    Attributes:
        metric: Distances are measured in `points @ metric`.
        sets: In coarse-to-fine order, each point's earlier neighbours and then the point itself.
        observed: Which points hold a value, if some may not. The others come last, and alone.
    """

    metric: Float[Array, "axes axes"]
    sets: Int[Array, "rows members"]
    observed: Bool[Array, " rows"] | None = None

    @classmethod
    def of(cls, metric: Array, points: Array, count: int, observed: Array | None = None) -> Self:
        width = min(count, max(len(points) - 1, 0))
        last: dict[bytes, Array] = {}  # a training loop asks often, and the metric seldom changes

        def search(points: np.ndarray, metric: np.ndarray, observed: np.ndarray | None) -> Array:
            parts = jax.tree.leaves((points, metric, observed))
            digest = hashlib.sha256(b"".join(part.tobytes() for part in parts)).digest()
            if (sets := last.get(digest)) is None:
                last.clear()
                sets = last[digest] = _earlier_sets(points, metric, observed, width)
            return sets

        sets = _on_host(search, (len(points), width + 1), points, metric, observed)
        return cls(metric, sets, observed)

    def set_size(self, count: int) -> int:
        """Of a target's set. Fewer rows can need a larger one, since very few are all taken."""
        sizes = [len(self.sets), min(len(self.sets), 0 if self.observed is None else 6 * count)]
        return max(neighbours.neighbourhood_size(size, count) for size in sizes)

    def cells(self, points: Array, targets: Array, count: int) -> tuple[np.ndarray, np.ndarray]:
        """On the host: the distinct sets that targets are kriged from, and each target's one."""
        order = np.asarray(self.sets[:, -1])
        order = order if self.observed is None else order[: np.sum(self.observed)]
        sets, cell = neighbours.neighbourhoods(*self._places(points, targets, order), count)
        padding = [(0, 0), (0, self.set_size(count) - sets.shape[1])]
        return np.pad(_renumbered(sets, order), padding, constant_values=ABSENT), cell

    def sets_for(self, points: Array, targets: Array, count: int) -> Int[Array, "targets members"]:
        """Each target's set, under a transform: by trees on a CPU, and elsewhere on the device."""

        def search(layout: Layout, points: np.ndarray, targets: np.ndarray) -> np.ndarray:
            sets, cell = layout.cells(points, targets, count)
            return sets[cell]

        def by_trees() -> Array:
            shape = targets.shape[0], self.set_size(count)
            return jnp.asarray(_on_host(search, shape, self, points, targets))

        if self.observed is not None or is_concrete(self, points, targets):
            return by_trees()
        scanned = functools.partial(self.scanned, points, targets, count)
        return jax.lax.platform_dependent(cpu=by_trees, default=scanned)

    def scanned(self, points: Array, targets: Array, count: int) -> Int[Array, "targets members"]:
        """The same sets with no call to the host."""
        order = self.sets[:, -1]
        observed, places = stop_gradient(self._places(points, targets, order))
        search = jax.vmap(
            lambda place: neighbours.neighbourhood_by_scanning(observed, place, count)
        )
        return _renumbered(map_batches(search, places, width=len(points)), order)

    def _places(self, points: Array, targets: Array, order: Array) -> tuple[Any, Any]:
        known = take(points, order)
        observed, places = (
            neighbours.standardised(p, self.metric, known) for p in (known, targets)
        )
        return neighbours.untied(observed), places


def _earlier_sets(
    points: np.ndarray, metric: np.ndarray, observed: np.ndarray | None, width: int
) -> np.ndarray:
    rows = np.arange(len(points)) if observed is None else np.flatnonzero(observed)
    sets = np.full((len(points), width + 1), ABSENT, np.int32)
    sets[len(rows) :, -1] = np.setdiff1d(np.arange(len(points)), rows)
    if len(rows):
        places = neighbours.untied(neighbours.standardised(points[rows], metric, points[rows]))
        order = neighbours.coarse_to_fine(places)
        earlier = neighbours.earlier_neighbours(places[order], width)
        sets[: len(rows)] = np.column_stack([_renumbered(earlier, rows[order]), rows[order]])
    return sets


def _renumbered(ranks: Array, order: Array) -> Any:
    return xp.where(ranks == ABSENT, ABSENT, take(order, ranks)).astype(np.int32)


def _on_host(function: Callable[..., Any], shape: tuple[int, int], *inputs: Any) -> Array:
    return called_on_host(function, jax.ShapeDtypeStruct(shape, np.int32), *inputs)
