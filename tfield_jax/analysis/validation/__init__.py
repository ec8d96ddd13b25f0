"""Cross-validation and test sets, for every model."""

from tfield_jax.analysis.validation.outputs import Validations
from tfield_jax.analysis.validation.result import Validation
from tfield_jax.analysis.validation.schemes import validate

__all__ = ["Validation", "Validations", "validate"]
