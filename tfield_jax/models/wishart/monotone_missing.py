"""The marginal likelihood of records that are nested in each other, which has a closed form."""

import dataclasses

import equinox as eqx
import numpy as np

from tfield_jax.core.errors import InputError
from tfield_jax.models.wishart.prior import Prior
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import is_concrete

_log_density = eqx.filter_jit(Prior.log_density)


def staircase_log_density(prior: Prior, records: Array) -> Array:
    """Σ over steps of log p(the step's sites | sites with longer records), on the step's years.

    Each term is the difference of two complete blocks, as δ is the same for any set of sites.
    """
    seen = ~np.isnan(records) if is_concrete(records) else np.zeros((1, 1, 1), bool)
    lengths = seen.all(axis=1).sum(axis=0)

    def block(years: Array, sites: Array) -> Array:
        if not sites.any():
            return 0.0
        part = dataclasses.replace(
            prior,
            points=prior.points[sites],
            design=prior.design[years],
            mean=prior.mean[years][..., sites],
        )
        return _log_density(part, records[years][None][..., sites])

    steps = [(seen[..., lengths == n].any(axis=(1, 2)), n) for n in np.unique(lengths)]
    if not seen.any() or not all(seen[years][..., lengths >= n].all() for years, n in steps):
        raise InputError(
            "With these gaps the marginal likelihood has no closed form: only records nested in "
            "each other have one. fit and condition take any gaps."
        )
    return sum(block(years, lengths >= n) - block(years, lengths > n) for years, n in steps)
