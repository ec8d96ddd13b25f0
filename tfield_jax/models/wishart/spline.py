"""The thin-plate smoothing spline, with its smoothing chosen by generalised cross-validation."""

from typing import Self, final

import equinox as eqx
import numpy as np
from scipy import linalg

from tfield_jax.core.errors import InputError
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import as_real, xp
from tfield_jax.solvers.batching import in_chunks


@final
class ThinPlateSpline(eqx.Module):
    """s(t) = a + b't + Σᵢ wᵢ·rᵢ²·log rᵢ, where rᵢ is the distance from t to knot i.

    Points are shifted by `origin` and divided by `extent` before anything else.
    """

    origin: Array
    extent: Array
    knots: Array
    plane: Array
    bumps: Array
    effective_df: Array

    @classmethod
    def fit(cls, points: Array, values: Array, *, weights: Array | None = None) -> Self:
        """Minimise Σ weightᵢ·(valueᵢ − s(tᵢ))² + λ·bending, with λ at the minimum of GCV."""
        points, values = as_real(points), as_real(values)
        origin, extent = points.mean(axis=0), as_real(np.ptp(points, axis=0).max() or 1.0)
        knots = (points - origin) / extent
        root = np.ones(len(values)) if weights is None else np.sqrt(weights / np.mean(weights))
        linear = root[:, None] * np.column_stack([np.ones(len(knots)), knots])
        radial = root[:, None] * _radial(knots, knots) * root

        # Only what no plane can fit is smoothed. In the eigenvectors of the bending energy over
        # that space, each λ costs one division per component.
        contrasts = linalg.null_space(linear.T, rcond=1e-8)
        if contrasts.shape[1] < 2:
            needed = len(values) - contrasts.shape[1] + 2
            raise InputError(
                f"A spline mean needs at least {needed} sites with data, and there are "
                f"{len(values)}. Use a constant mean."
            )
        energies, rotation = np.linalg.eigh(contrasts.T @ radial @ contrasts)
        energies, modes = np.maximum(energies, 0), contrasts @ rotation
        components = modes.T @ (root * values)
        smoothing = _best_smoothing(energies, components)
        bumps = modes @ (components / (energies + smoothing))
        plane = np.linalg.lstsq(linear, root * values - radial @ bumps, rcond=1e-8)[0]
        effective_df = len(values) - np.sum(smoothing / (energies + smoothing))
        return cls(origin, extent, knots, plane, root * bumps, as_real(effective_df))

    def __call__(self, points: Array) -> Array:
        def values(part: Array) -> Array:
            return self.plane[0] + part @ self.plane[1:] + _radial(part, self.knots) @ self.bumps

        return in_chunks(values, (points - self.origin) / self.extent, size=1024)


def _radial(a: Array, b: Array) -> Array:
    squared = sum((a[:, None, axis] - b[None, :, axis]) ** 2 for axis in range(a.shape[1]))
    return squared * xp.log(xp.where(squared > 0, squared, 1.0)) / 2


def _best_smoothing(energies: Array, components: Array) -> float:
    """The λ that minimises GCV = n·RSS/(n − tr A)², where A maps values to fitted values."""
    from scipy import optimize  # slow to import

    largest = max(energies.max(), 1e-12)

    def criterion(exponent: Array) -> Array:
        removed = 1 / (1 + energies / (largest * 10 ** np.expand_dims(exponent, -1)))
        return np.sum((removed * components) ** 2, axis=-1) / np.sum(removed, axis=-1) ** 2

    grid = np.linspace(-9, 3, 121)  # from interpolation to a plane; GCV can have several minima
    best = grid[np.argmin(criterion(grid))]
    refined = optimize.minimize_scalar(criterion, bounds=(best - 0.1, best + 0.1))
    return largest * 10**refined.x
