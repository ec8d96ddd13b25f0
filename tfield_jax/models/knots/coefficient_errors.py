"""How well the data know the coefficients, with all the random effects integrated out."""

import jax
import numpy as np

from tfield_jax.models.knots import laplace
from tfield_jax.models.knots.part import Part
from tfield_jax.models.knots.survey import SearchAid
from tfield_jax.models.knots.terms import Terms
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import xp


def covariance_root(part: Part, terms: Terms, at: laplace.Centre, aid: SearchAid) -> Array:
    """R, with R·R' the coefficients' covariance given the other parameters."""
    unit, coefficients = aid.unit, part.link.coefficients
    information = laplace.beside_coefficients(terms, part.design_along(unit), at)[1].information
    precision = information + aid.prior.along(unit, coefficients).precision
    if aid.own_prior is not None:
        log_prob = getattr(aid.own_prior, "log_prob", aid.own_prior)
        bend = jax.hessian(lambda step: log_prob(coefficients + unit @ step).sum())
        precision = precision - bend(xp.zeros(len(unit)))
    curvatures, directions = xp.linalg.eigh(precision)
    return unit @ directions / xp.sqrt(curvatures.clip(min=1e-6))[None]


def covariance(part: Part, terms: Terms, at: laplace.Centre, aid: SearchAid) -> Array:
    """That covariance, and what the family's own parameter adds to the overall level."""
    root = covariance_root(part, terms, at, aid)
    columns = part.survey.samples.design @ aid.unit
    level = aid.unit @ xp.linalg.pinv(columns.T @ columns, hermitian=True) @ columns.sum(axis=0)
    added = part.family.level_variance(np.sum(terms.included))
    return root @ root.T + added * xp.outer(level, level)


def symmetric_root(covariance: Array) -> Array:
    """From the correlations' symmetric root, which is unique and is blind to the terms' units."""
    sizes = xp.sqrt(xp.diagonal(covariance)).clip(min=np.finfo(covariance.dtype).tiny ** 0.4)
    variances, directions = xp.linalg.eigh(covariance / sizes / sizes[:, None])
    return sizes[:, None] * directions * xp.sqrt(variances.clip(min=0)) @ directions.T
