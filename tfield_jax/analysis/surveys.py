"""The questions that a `KnotField` answers, as `tj.analysis` exports them."""

from tfield_jax.models.knots.totals import area_totals, quantile_residuals

__all__ = ["area_totals", "quantile_residuals"]
