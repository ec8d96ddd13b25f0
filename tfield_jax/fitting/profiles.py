"""Profile likelihoods, for the parameters whose curvature at the optimum says too little.

At a limit there is no curvature, and a df known only to within a factor of two has a likelihood
that is far from a parabola.
"""

import dataclasses
import math

import equinox as eqx
import numpy as np

from tfield_jax.core.search_space import Uncertainty
from tfield_jax.core.threads import map_in_threads
from tfield_jax.fitting.loop import Point
from tfield_jax.fitting.quasi_newton import bfgs_update
from tfield_jax.fitting.search import Search
from tfield_jax.numerics.arrays import Array

_WELL_KNOWN = 0.5  # a standard error in the search space, below which the parabola will do
_LARGE_SEARCH, _WELL_KNOWN_IF_LARGE = 20, 1.5  # with more entries, a profile takes seconds
_FURTHEST, _STRIDE = 2.3, 1.0  # in normal scores
_MOST_TRIALS = 12
_NEGLIGIBLE_GAIN = 0.1


def with_profiles(search: Search, optimum: Point, uncertainty: Uncertainty) -> Uncertainty:
    """Add the profile of each bounded scalar parameter that is poorly known, or at a limit."""
    space, profiles = uncertainty.space, {}
    enough = _WELL_KNOWN_IF_LARGE if space.size > _LARGE_SEARCH else _WELL_KNOWN
    vague = uncertainty.loose | (np.diagonal(uncertainty.covariance) > enough**2)
    wanted = vague & np.isfinite(space.high - space.low)
    slots = [slot for slot in space.slots if not slot.shape and wanted[slot.start]]
    ends = [(slot.start, sign) for slot in slots for sign in (-1, 1)]
    sides = list(map_in_threads(lambda end: _side(search, optimum, uncertainty, *end), ends))
    for slot, below, above in zip(slots, sides[::2], sides[1::2], strict=True):
        scores, places = np.concatenate([below[::-1], above]).T
        profiles[slot.name] = scores, space.centre[slot.start] + space.width[slot.start] * places
    return dataclasses.replace(uncertainty, profiles=profiles)


def _side(search: Search, optimum: Point, uncertainty: Uncertainty, entry: int, sign: int) -> Array:
    """Rows of (±√(2·loss of log likelihood), place), from the optimum out to one limit."""
    space, covariance = uncertainty.space, uncertainty.covariance
    limit = float((space.low if sign < 0 else space.high)[entry])
    variance = float(covariance[entry, entry]) or 1.0
    others = covariance - np.outer(covariance[entry], covariance[entry]) / variance
    position, drift = optimum.position, 0 * optimum.position
    score, place = 0.0, float(space.limited(position)[entry])
    rows, step, slope = [(score, place)], min(math.sqrt(variance), 1.0), 0.0
    for _ in range(_MOST_TRIALS):
        step = min(step, abs(limit - place))
        if score > _FURTHEST or step < 1e-4:
            break
        pinned = _pinned(search, entry, place + sign * step)
        found, loss = _descend(pinned, position + step * drift, others)
        rise = math.sqrt(2 * max(loss - float(optimum.loss), score**2 / 2)) - score
        if rise < 1.6 * _STRIDE:
            position, drift, slope = found, (found - position) / step, rise / step
            score, place = score + rise, place + sign * step
            rows.append((sign * score, place))
        step *= np.clip(_STRIDE / max(rise, 1e-9), 0.1, 3) ** (1 + (rise >= 1.6 * _STRIDE))
    return np.array([*rows, (sign * (score + slope * abs(limit - place)), limit)])


def _pinned(search: Search, entry: int, place: float) -> Search:
    """The search with one entry held. Only values change, so that nothing is compiled again."""
    space = search.objective.space
    width = np.where(np.arange(space.size) == entry, 0, space.width)
    held = space.centre + (space.width - width) * place, width
    objective = eqx.tree_at(lambda of: (of.space.centre, of.space.width), search.objective, held)
    return dataclasses.replace(search, objective=objective)


def _descend(search: Search, position: Array, inverse_hessian: Array) -> tuple[Array, float]:
    """A few steps of BFGS, which start from the optimum's curvature. Returns the lowest point."""
    variances, directions = np.linalg.eigh(inverse_hessian)
    axes = directions * np.sqrt(variances.clip(min=0))  # along these, that curvature is 1
    point, length, hessian = search.evaluate(position), 1.0, np.eye(len(axes))
    for _ in range(_MOST_TRIALS):
        newton = -np.linalg.solve(hessian, point.gradient @ axes)
        gain = -point.gradient @ axes @ newton / 2
        if gain < _NEGLIGIBLE_GAIN:
            return point.position + axes @ newton, float(point.loss - gain)
        step = length * newton / max(1, np.abs(axes @ newton).max())
        trial = search.evaluate(point.position + axes @ step)
        if trial.finite:
            hessian = bfgs_update(hessian, step, np.dot(trial.gradient - point.gradient, axes))
        point, length = (trial, 1.0) if trial.loss < point.loss else (point, length / 2)
    return point.position, float(point.loss)
