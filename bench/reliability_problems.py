"""Test functions of structural reliability.

The margins fail below 0, and the stresses above a limit.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.stats import qmc

from tfield_jax.analysis.laws import Law, Lognormal, Normal, Uniform


@dataclass(frozen=True)
class Problem:
    name: str
    response: Callable[..., np.ndarray]
    laws: Sequence[Law]
    runs: int
    above: float | None = None

    @property
    def limit(self) -> dict[str, float]:
        return {"below": 0.0} if self.above is None else {"above": self.above}

    def inputs(self, normal: np.ndarray) -> np.ndarray:
        return np.column_stack(
            [law.from_normal(z) for law, z in zip(self.laws, normal.T, strict=True)]
        )

    def at(self, x: np.ndarray) -> np.ndarray:
        return self.response(*x.T)

    def design(self, runs: int, random: np.random.Generator) -> np.ndarray:
        """A random Latin hypercube over each input's range, or its central 4 sd either side."""
        low, high = self.inputs(np.outer([-4, 4], np.ones(len(self.laws))))
        return low + (high - low) * qmc.LatinHypercube(len(self.laws), rng=random).random(runs)

    def truth(self) -> float:
        """The failure probability, from two million Sobol points of the function itself."""
        uniform = qmc.Sobol(len(self.laws), rng=0).random_base2(21).clip(1e-12)
        values = self.at(self.inputs(special.ndtri(uniform)))
        return float(np.mean(values < 0 if self.above is None else values > self.above))


def ishigami(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    return 8 - (np.sin(a) + 7 * np.sin(b) ** 2 + 0.1 * c**4 * np.sin(a))


def wavy(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return 2 + np.sin(2.5 * a) - (a**2 + 4) * (b - 1) / 20


def four_branches(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    curved = 3 + 0.1 * (a - b) ** 2 - np.abs(a + b) / 2**0.5
    return np.minimum(curved, 7 / 2**0.5 - np.abs(a - b))


def short_column(force: np.ndarray, moment: np.ndarray, strength: np.ndarray) -> np.ndarray:
    width, depth = 8.6, 25
    bending = 4 * moment / (width * depth**2 * strength)
    return 1 - bending - (force / (width * depth * strength)) ** 2


def oscillator(
    mass: np.ndarray,
    first_spring: np.ndarray,
    second_spring: np.ndarray,
    yield_point: np.ndarray,
    force: np.ndarray,
    duration: np.ndarray,
) -> np.ndarray:
    stiffness = first_spring + second_spring
    swing = 2 * force / stiffness * np.sin(np.sqrt(stiffness / mass) * duration / 2)
    return 3 * yield_point - np.abs(swing)


def _uniform(*ranges: tuple[float, float]) -> list[Law]:
    return [Uniform(*ends) for ends in ranges]


_OSCILLATOR = [(1, 0.05), (1, 0.1), (0.1, 0.01), (0.5, 0.05), (1, 0.2), (1, 0.2)]

PROBLEMS = [
    Problem("wavy", wavy, [Normal(1.5, 1), Normal(2.5, 1)], 20),
    Problem("four branches", four_branches, [Normal(0, 1)] * 2, 30),
    Problem("Ishigami", ishigami, [Uniform(-np.pi, np.pi)] * 3, 40),
    Problem(
        "short column", short_column, [Normal(500, 100), Normal(2000, 400), Lognormal(5, 0.5)], 15
    ),
    Problem("oscillator", oscillator, [Normal(*pair) for pair in _OSCILLATOR], 40),
]

# Skewed responses, with a limit that about 3% pass. Those with a star played no part in tuning.
PROBLEMS += [
    Problem(
        "cantilever",
        lambda load, width, depth: load / (width * depth**3),
        _uniform((1, 2), (0.6, 1.2), (0.6, 1.2)),
        25,
        8.21,
    ),
    Problem(
        "shaft",
        lambda bending, torque, d: np.hypot(bending, 0.87 * torque) / d**3,
        _uniform((1, 3), (0.5, 2), (0.6, 1.3)),
        25,
        10.5,
    ),
    Problem(
        "resonance",
        lambda w, damping, f: f / np.hypot(1 - w**2, 2 * damping * w),
        _uniform((0.3, 0.9), (0.05, 0.3), (1, 1.5)),
        25,
        3.92,
    ),
    Problem(
        "crack",
        lambda s, a, w: s * np.sqrt(np.pi * a / np.cos(np.pi * a / w / 2)),
        _uniform((1, 1.5), (0.1, 0.7), (0.9, 1.2)),
        25,
        2.74,
    ),
    Problem(
        "cylinder*",
        lambda p, inner, wall: p * ((inner + wall) ** 2 + inner**2) / (wall * (2 * inner + wall)),
        _uniform((1, 2), (1, 1.5), (0.15, 0.6)),
        25,
        13.5,
    ),
    Problem(
        "spring*",
        lambda f, coil, wire, turns: f * coil**3 * turns / wire**4,
        _uniform((1, 1.5), (0.8, 1.2), (0.8, 1.2), (5, 8)),
        25,
        25.0,
    ),
    Problem(
        "notch*",
        lambda s, depth, radius: s * (1 + 2 * np.sqrt(depth / radius)),
        _uniform((1, 1.4), (0.5, 2), (0.1, 1)),
        25,
        9.18,
    ),
]
