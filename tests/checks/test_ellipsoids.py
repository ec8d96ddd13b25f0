import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

from tfield_jax.models.wishart.ellipsoids import Anomalies

SITES, DF, INFLATION = 12, 5.0, 1.3


def simulated(years, missing=0.0, responses=1):
    """Independent years from the prior predictive t."""
    generator = np.random.default_rng(0)
    x = generator.uniform(size=(SITES, 2))
    psi = np.kron(0.5 + np.eye(responses), np.exp(-cdist(x, x) / 0.4))
    law = stats.multivariate_t(shape=INFLATION * psi / DF, df=DF)
    values = law.rvs(years, random_state=generator)
    values[generator.uniform(size=values.shape) < missing] = np.nan
    site = np.tile(np.arange(SITES), responses)
    return Anomalies(values, psi, DF, np.full(years, INFLATION), site)


def theorem(anomalies, year, sites):
    """Theorem 3.1 as printed, solved afresh: the columns removed and their conditional t."""
    values, psi = anomalies.values[year], anomalies.psi
    seen, removed = np.isfinite(values), np.isin(anomalies.site, sites)
    u, g = seen & removed, seen & ~removed
    weights = np.linalg.solve(psi[np.ix_(g, g)], psi[np.ix_(g, u)])
    spread = INFLATION + values[g] @ np.linalg.solve(psi[np.ix_(g, g)], values[g])
    conditional = psi[np.ix_(u, u)] - psi[np.ix_(u, g)] @ weights
    return u, DF + g.sum(), values[g] @ weights, spread * conditional / (DF + g.sum())


@pytest.mark.parametrize(("missing", "responses"), [(0, 1), (0.6, 1), (0.3, 2)])
def test_ellipsoids_and_folds_follow_the_theorem(missing, responses):
    anomalies = simulated(6, missing, responses)
    removals = anomalies.removals(3, runs=5, seed=0)
    for (run, year), boundary in np.ndenumerate(removals.boundary):
        u, df, loc, matrix = theorem(anomalies, year, removals.sites[run])
        error = anomalies.values[year, u] - loc
        ratio = error @ np.linalg.solve(matrix, error) / max(u.sum(), 1)
        np.testing.assert_allclose(boundary, stats.f.cdf(ratio, u.sum(), df), rtol=1e-9)
    fold = np.arange(SITES) % 4
    t = anomalies.held_out(fold)
    u, df, loc, matrix = theorem(anomalies, 2, np.flatnonzero(fold == 1))
    expected = [np.full(u.sum(), df), loc, np.sqrt(np.diagonal(matrix))]
    np.testing.assert_allclose([t.df[2, u], t.loc[2, u], t.scale[2, u]], expected, rtol=1e-9)


def test_ellipsoids_cover_at_their_level_for_any_number_removed():
    anomalies = simulated(4000)
    for level in (0.3, 0.95):
        error = np.sqrt(level * (1 - level) / 4000)
        coverage = anomalies.coverage_by_count(np.array([1, 4, 11]), level, runs=5, seed=1)
        np.testing.assert_allclose(coverage, level, atol=3 * error)
        assert coverage[1] == pytest.approx(anomalies.removals(4, 5, seed=1).coverage(level).mean())
