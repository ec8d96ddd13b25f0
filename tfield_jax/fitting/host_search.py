"""A search on a loss that the host finds for many positions at once, sooner than it would compile.

Derivatives come from differences, so only L-BFGS's own step is a program, whatever the data's size.
"""

import dataclasses
from collections.abc import Callable
from typing import final

import numpy as np

from tfield_jax.core.progress import task
from tfield_jax.fitting import loop
from tfield_jax.fitting.loop import Point, State, Status
from tfield_jax.fitting.search import Search
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import to_host

_SLOPE_STEP, _BEND_STEP = 1e-4, 2e-2
_STRIDE = 5.0  # standard errors in a unit of the loop's coordinates, whose steps are short


@final
@dataclasses.dataclass(frozen=True)
class HostSearch(Search):
    stacked: Callable[[Array], Array]

    def losses(self, positions: Array) -> Array:
        return np.nan_to_num(self.stacked(positions), nan=np.inf, posinf=np.inf)

    def evaluate(self, position: Array) -> Point:
        steps = _SLOPE_STEP * np.eye(len(position) + 1, len(position), -1)
        losses = self.stacked(position + steps)
        return Point(position, losses[0], (losses[1:] - losses[0]) / _SLOPE_STEP)

    def hessian(self, at: Point) -> Array:
        return self._curvature(at.position)

    def _curvature(self, position: Array) -> Array:
        size = len(position)
        steps, (first, second) = _BEND_STEP * np.eye(size + 1, size, -1), np.triu_indices(size + 1)
        losses = np.empty((size + 1, size + 1))
        losses[first, second] = self.stacked(position + steps[first] + steps[second])
        losses[second, first] = losses[first, second]
        return (
            np.nan_to_num(losses - losses[0] - losses[:, :1] + losses[0, 0])[1:, 1:] / _BEND_STEP**2
        )

    def run(self, position: Array) -> State:
        """Along axes that the start's curvature makes round, which takes a third of the steps."""
        curvatures, directions = np.linalg.eigh(self._curvature(position))
        axes = _STRIDE * directions / np.sqrt(np.clip(np.abs(curvatures), 1, 1e8))
        state, tolerance = self.begin(np.zeros(len(position))), np.asarray(self.tolerance)
        with task("Fitting") as advance:
            while int(state.status) == Status.RUNNING and int(state.steps) < self.max_steps:
                _, loss, gradient = self.evaluate(position + axes @ np.asarray(state.trial))
                point = Point(state.trial, np.asarray(loss), gradient @ axes)
                state = loop.lbfgs_step(state, point, tolerance)
                advance(1)
        place, loss, gradient = to_host(state.best)
        best = Point(position + axes @ place, loss, np.linalg.solve(axes.T, gradient))
        return state._replace(best=best)
