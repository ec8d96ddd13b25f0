"""Standard functions to minimise, and the loop that every contestant runs. It needs no JAX."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

Propose = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Problem(NamedTuple):
    """A function of rows, its box as (d, 2), its least value, and the runs allowed."""

    function: Callable[[np.ndarray], np.ndarray]
    bounds: np.ndarray
    least: float
    steps: int

    def first_runs(self, seed: int) -> np.ndarray:
        """A Latin hypercube of 2d + 2 runs."""
        axes = len(self.bounds)
        return qmc.scale(qmc.LatinHypercube(axes, seed=seed).random(2 * axes + 2), *self.bounds.T)


def branin(x: np.ndarray) -> np.ndarray:
    a, b = x.T
    valley = b - 5.1 / (4 * np.pi**2) * a**2 + 5 / np.pi * a - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10


def goldstein_price(x: np.ndarray) -> np.ndarray:
    a, b = x.T
    first = 19 - 14 * a + 3 * a**2 - 14 * b + 6 * a * b + 3 * b**2
    second = 18 - 32 * a + 12 * a**2 + 48 * b - 36 * a * b + 27 * b**2
    return (1 + (a + b + 1) ** 2 * first) * (30 + (2 * a - 3 * b) ** 2 * second)


def _four_wells(x: np.ndarray, steepness: list, centres: list) -> np.ndarray:
    squares = np.array(steepness) * (x[:, None] - 1e-4 * np.array(centres)) ** 2
    return -np.exp(-squares.sum(axis=-1)) @ np.array([1.0, 1.2, 3.0, 3.2])


def hartmann3(x: np.ndarray) -> np.ndarray:
    steepness = [[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]]
    centres = [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]]
    return _four_wells(x, steepness, centres)


def hartmann6(x: np.ndarray) -> np.ndarray:
    steepness = [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
    centres = [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
    return _four_wells(x, steepness, centres)


PROBLEMS = {
    "Branin": Problem(branin, np.array([[-5.0, 10], [0, 15]]), 5 / (4 * np.pi), 30),
    "Hartmann-3": Problem(hartmann3, np.array([[0.0, 1]] * 3), -3.86277979, 30),
    "Hartmann-6": Problem(hartmann6, np.array([[0.0, 1]] * 6), -3.32236802, 40),
    "Goldstein-Price": Problem(goldstein_price, np.array([[-2.0, 2]] * 2), 3.0, 30),
}


def minimise(problem: Problem, propose: Propose, seed: int, steps: int) -> dict:
    """Run one loop. Returns the regret after each run, and the wall and processor seconds."""
    x = problem.first_runs(seed)
    y = problem.function(x)
    wall, processor = time.perf_counter(), time.process_time()
    for _ in range(steps):
        new = propose(x, y)
        x, y = np.vstack([x, new]), np.append(y, problem.function(new))
    return {
        "regret": (np.minimum.accumulate(y) - problem.least).tolist(),
        "wall": time.perf_counter() - wall,
        "processor": time.process_time() - processor,
    }
