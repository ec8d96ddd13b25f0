"""The share of parts that fail, and how sure a few runs let us be of it."""

from tfield_jax.analysis.risk.failure import failure_risk, mean_risk
from tfield_jax.analysis.risk.result import FailureRisk

__all__ = ["FailureRisk", "failure_risk", "mean_risk"]
