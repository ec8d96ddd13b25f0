"""Sequential design: which runs to make next, to find the least or the greatest value."""

from tfield_jax.analysis.design.suggestion import suggest

__all__ = ["suggest"]
