"""Joint draws of a field that agree with its data."""

from tfield_jax.analysis.simulation.conditional import simulate

__all__ = ["simulate"]
