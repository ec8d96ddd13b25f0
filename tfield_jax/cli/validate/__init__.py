"""`tfield validate`."""

from tfield_jax.cli.validate.field import validate_field
from tfield_jax.cli.validate.verdict import Folds, Scheme, validation_summary
from tfield_jax.cli.validate.wishart import EXAMPLES, validate_wishart, wishart_verdict

__all__ = [
    "EXAMPLES",
    "Folds",
    "Scheme",
    "validate_field",
    "validate_wishart",
    "validation_summary",
    "wishart_verdict",
]
