"""Replicates at many sites, such as annual maxima, under an inverse Wishart prior."""

from tfield_jax.models.wishart.model import WishartField
from tfield_jax.models.wishart.posterior import WishartPosterior

__all__ = ["WishartField", "WishartPosterior"]
