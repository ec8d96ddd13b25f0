"""One realisation of a field with an uncertain mean and scale."""

from tfield_jax.models.field.averaged import AveragedPosterior
from tfield_jax.models.field.model import Field
from tfield_jax.models.field.posterior import AnyFieldPosterior, FieldPosterior

__all__ = ["AnyFieldPosterior", "AveragedPosterior", "Field", "FieldPosterior"]
