"""The few draws of a field's parameters that predict as the whole sample does.

Every member costs a factorisation and a pass over each map. Chosen by what they predict, a dozen
stand about as close to the sample as three times as many that are chosen by where they lie.
"""

import numpy as np

from tfield_jax.distributions import StudentTMixture
from tfield_jax.fitting.importance import Sample
from tfield_jax.fitting.search import Objective
from tfield_jax.models.field import draws, tuning
from tfield_jax.models.field.kriging import Marginals
from tfield_jax.models.field.observations import FieldTargets, Observations, coordinates_of
from tfield_jax.numerics import student

POOL = 512
PROBES = 64
_MARGIN = 0.1  # of the data's range, by which probes reach beyond it
_LEVELS = np.array([[0.025], [0.5], [0.975]])  # where the predictions are compared
_DF = 15.0  # the choice hardly depends on it, and one table of the cdf then serves all data
_PARAMETERS_COUNT = 0.2  # the parameters' own means count too, for places that no probe is like


def members_of(objective: Objective, sample: Sample) -> Sample:
    pool, probes = sample.pooled(POOL), _probes(objective.data)
    by_family = [
        draws.marginals(objective, family, pool.positions[pool.choices == family], probes)
        for family in np.unique(pool.choices).tolist()
    ]
    new, latent = np.concatenate(by_family, axis=2)
    spreads = np.sqrt(np.diag(pool.covariance))
    parameters = _PARAMETERS_COUNT * (pool.positions / spreads) / np.sqrt(len(spreads))
    features = [_cdfs(pool.weights, new), _cdfs(pool.weights, latent), parameters]
    return pool.thinned(np.hstack(features), tuning.MEMBERS)


def _cdfs(weights: np.ndarray, marginals: Marginals) -> np.ndarray:
    """Each draw's, in such units that an error in their mean is one in a quantile, in scales."""
    (loc, scale), standard = marginals, student.tabulated(_DF)
    quantiles = StudentTMixture(weights, _DF, loc, scale).quantile(_LEVELS)
    with np.errstate(all="ignore"):
        cdfs = standard(np.nan_to_num((quantiles[:, None] - loc) / scale))[0]
    densities = standard(student.quantile(np.asarray(_DF), _LEVELS))[1]
    return np.hstack(list(cdfs / densities[..., None])) / np.sqrt(quantiles.size)


def _probes(data: Observations) -> FieldTargets:
    """Places near the rows, between them and a little beyond. Labels or images have no between."""
    random, points = np.random.default_rng(0), data.points
    usable = data.observed if data.readings is None else ~data.readings.stray
    own, other = random.choice(np.flatnonzero(usable), (2, PROBES))
    if data.frame is None:
        return data.as_targets.select(own)
    low, high = points[usable].min(axis=0), points[usable].max(axis=0)
    anywhere = low + (high - low) * random.uniform(-_MARGIN, 1 + _MARGIN, (PROBES, len(low)))
    between = points[own] + random.random((PROBES, 1)) ** 2 * (points[other] - points[own])
    either = np.where(np.arange(PROBES)[:, None] % 2, between, anywhere)
    probes = data.frame.embed(data.frame.restore(either))  # lon/lat must lie on the globe
    basis = data.trend.basis(coordinates_of(data.frame, probes), data.covariates[own])
    return FieldTargets(probes, basis, np.zeros(PROBES, bool))
