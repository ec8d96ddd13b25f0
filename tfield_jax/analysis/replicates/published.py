"""The setting and the results of Fu, Le and Zidek (2003), whose own data are not public."""

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist

from tfield_jax.numerics.arrays import Array

# Table 1: for each level, the mean and median coverage in percent. The last median is printed as 1.
COVERAGE = {0.3: (35.0, 35.0), 0.95: (96.0, 97.0), 0.999: (99.9, 100.0)}
# Table 2: for each return period, 100·MOD and its smallest feasible value.
DISCREPANCY: dict[float, tuple[float, float]] = {
    10: (8.35, 0.48),
    20: (4.62, 0.24),
    50: (1.96, 0.41),
    100: (1.00, 0.59),
}

COLUMNS, ROWS, YEARS = 26, 12, 63
WISHART_DF, WISHART_SCALE = 355, 49


def cells() -> Array:
    """The grid, numbered from 1 eastwards and northwards as in the paper."""
    return np.indices((COLUMNS, ROWS)).reshape(2, -1).T + 1.0


def shape_matrix() -> Array:
    """Φ = 0.23 − γ(h), with the paper's wave model γ(h) = 0.09 + 0.15·(1 − 3·sin(h/3)/h)."""
    distance = cdist(cells(), cells())
    return 0.23 - np.where(distance > 0, 0.09 + 0.15 * (1 - np.sinc(distance / 3 / np.pi)), 0)


def mean_surface() -> Array:
    """A smooth mean log maximum, wetter to the south and on the coasts. The paper prints none."""
    east, north = ((cells() - 1) / np.array([COLUMNS - 1, ROWS - 1])).T
    return 3.7 - 0.9 * north + 0.25 * (1 - north) * np.cos(2 * np.pi * east)


def simulate_maxima(seed: int, years: int = YEARS) -> Array:
    """(years, cells): one Σ from the inverse Wishart(49·Φ, 355), then log-normal years; f = 0."""
    generator = np.random.default_rng(seed)
    prior = stats.invwishart(WISHART_DF, WISHART_SCALE * shape_matrix())
    factor = np.linalg.cholesky(prior.rvs(random_state=generator))
    return np.exp(mean_surface() + generator.normal(size=(years, len(factor))) @ factor.T)
