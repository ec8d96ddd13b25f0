"""The classical extreme-value methods that our results are set beside."""

from tfield_jax.analysis.baselines.gev import GEV, regional_gev, site_gev, smoothed_gev
from tfield_jax.analysis.baselines.pairs import PAIR_LAWS, PairLaw
from tfield_jax.analysis.baselines.peaks import PeaksOverThreshold, peaks_over_threshold

__all__ = [
    "GEV",
    "PAIR_LAWS",
    "PairLaw",
    "PeaksOverThreshold",
    "peaks_over_threshold",
    "regional_gev",
    "site_gev",
    "smoothed_gev",
]
