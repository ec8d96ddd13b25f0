"""Prediction from all n observations at far less than n² operations a target."""

from tfield_jax.solvers.tiles.checked import project_by_tiles, tiles_pay
from tfield_jax.solvers.tiles.tree import Tolerance

__all__ = ["Tolerance", "project_by_tiles", "tiles_pay"]
