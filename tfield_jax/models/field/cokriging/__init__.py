"""Several outputs of one field, each of which sharpens the others."""

from tfield_jax.models.field.cokriging.model import CoField
from tfield_jax.models.field.cokriging.posterior import CoPosterior, OutputPosterior

__all__ = ["CoField", "CoPosterior", "OutputPosterior"]
