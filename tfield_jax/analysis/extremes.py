"""The questions that a `WishartField` answers, as `tj.analysis` exports them."""

from tfield_jax.models.wishart.exceedance import exceedance, exceedance_counts, joint_return_level
from tfield_jax.models.wishart.levels import return_levels, return_period

__all__ = [
    "exceedance",
    "exceedance_counts",
    "joint_return_level",
    "return_levels",
    "return_period",
]
