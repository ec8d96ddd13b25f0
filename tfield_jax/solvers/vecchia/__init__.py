"""Vecchia's approximation: each point depends on its nearest earlier neighbours alone."""

from tfield_jax.solvers.vecchia.solver import Vecchia, VecchiaFactor

__all__ = ["Vecchia", "VecchiaFactor"]
