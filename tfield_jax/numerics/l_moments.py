"""Sample L-moments, on which classical flood frequency analysis rests."""

import numpy as np
from jaxtyping import Float


def l_moments(values: Float[np.ndarray, "years sites"]) -> Float[np.ndarray, "3 sites"]:
    """Each column's first three, from its probability-weighted moments.

    NaN marks a missing year. A column with under three years gets NaN.
    """
    years = np.sum(~np.isnan(values), axis=0)
    count, rank = np.where(years >= 3, years, np.nan), np.arange(len(values))[:, None]
    share = np.nan_to_num(np.sort(values, axis=0)) / count
    first = share.sum(axis=0)
    second = (share * rank).sum(axis=0) / (count - 1)
    third = (share * rank * (rank - 1)).sum(axis=0) / ((count - 1) * (count - 2))
    return np.array([first, 2 * second - first, 6 * third - 6 * second + first])
