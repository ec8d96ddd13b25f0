"""Heavy-tailed spatial random effects, carried by knots."""

from tfield_jax.models.knots.model import KnotField
from tfield_jax.models.knots.posterior import KnotPosterior

__all__ = ["KnotField", "KnotPosterior"]
