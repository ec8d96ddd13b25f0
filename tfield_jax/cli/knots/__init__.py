"""The commands' side of `KnotField`: surveys with a random field for each year."""

from tfield_jax.cli.knots.answers import maps, predictor, simulate, totals, validate
from tfield_jax.cli.knots.example import EXAMPLES, demo
from tfield_jax.cli.knots.fitting import describe, fit

__all__ = [
    "EXAMPLES",
    "demo",
    "describe",
    "fit",
    "maps",
    "predictor",
    "simulate",
    "totals",
    "validate",
]
