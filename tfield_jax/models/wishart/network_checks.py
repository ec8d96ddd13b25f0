"""Whether a network suits a model: values that its transform cannot take, or too few to fit."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Bool

from tfield_jax.core.errors import InputError, listing, note, warn
from tfield_jax.core.guards import refuse_if
from tfield_jax.distributions.transforms import Transform
from tfield_jax.models.wishart.censoring import TOO_LOW, Censoring
from tfield_jax.models.wishart.network import Network
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import is_concrete, xp

_MOST_NAMED = 20
_FEWEST_YEARS_ALONE = 5
_NO_LOG = (
    "A transform with a log needs positive values, and under jit or vmap 'auto' takes the log. "
    "For values of any sign, give transform=SinhArcsinh(log=False) or None."
)


def with_censoring(network: Network, *, log: bool, outliers: bool, minima: bool) -> Network:
    """With zeros censored for a `log`, any low `outliers` too, and all of them named.

    Among `minima` the low values are the ones that matter, so they stay as they are.
    """
    outliers &= not minima
    zeros = log and not minima and is_concrete(network.values) and (network.values == 0).any()
    if network.censoring is None and not (outliers or zeros):
        return network
    found = Censoring.found(
        network.values, network.censoring, log=log, zeros=log and not minima, outliers=outliers
    )
    if is_concrete(found):
        dry = ((found.stand_ins == 0) & (found.kind == TOO_LOW)).any(axis=(0, 2))
        if log and dry.any():
            raise InputError(
                f"Every value at site {listing(np.array(network.site_names)[dry])} is 0, so it "
                "has no floods to fit. Leave that site out."
            )
        for serious, sentence in found.accounts(
            network.values, functools.partial(_cells_named, network)
        ):
            (warn if serious else note)(sentence)
    return dataclasses.replace(network, censoring=found)


def _cells_named(network: Network, cells: Bool[Array, "years sites responses"]) -> str:
    years, marked = np.array(network.year_names), np.asarray(cells.any(axis=2))
    each = [
        f"site {network.site_names[site]} in year{'s' * int(marked[:, site].sum() > 1)} "
        + listing(years[marked[:, site]], _MOST_NAMED)
        for site in np.flatnonzero(marked.any(axis=0))
    ]
    rest = [f"and {len(each) - _MOST_NAMED} more sites"] * (len(each) > _MOST_NAMED)
    return "; ".join([*each[:_MOST_NAMED], *rest])


def within_domain(network: Network, transform: Transform) -> Network:
    """Refuse the first value that the transform cannot take, by its site and year."""
    if not is_concrete(network.stand_ins):
        outside = xp.isinf(transform.forward(network.stand_ins))
        values, censoring = refuse_if(outside, _NO_LOG, (network.values, network.censoring))
        return dataclasses.replace(network, values=values, censoring=censoring)
    if not is_concrete(transform):
        transform.check(network.stand_ins, "values")
        return network
    outside = np.argwhere(np.isinf(transform.forward(network.stand_ins)))
    if len(outside):
        year, site, response = outside[0]
        raise InputError(
            f"The value at site {network.site_names[site]} in year {network.year_names[year]} is "
            f"{network.values[year, site, response]:g}, but a transform with a log needs positive "
            f"values (it fails for {len(outside)} in all). If that is a code for a gap, mark "
            "it as missing. If it is real, use the transform 'auto' or 'none'."
        )
    return network


def check_learnable(network: Network) -> None:
    """Refuse data from which no parameters can be fitted."""
    if len(network.years) < 2:
        raise InputError(
            f"The data hold a single year ({network.year_names[0]}), and a Wishart fit needs at "
            "least 2. For one year, krige it with the Field model."
        )
    years = np.isfinite(network.measured).sum(axis=0).min()
    if len(network.x) == 1 and years < _FEWEST_YEARS_ALONE:
        raise InputError(
            f"One gauge alone needs at least {_FEWEST_YEARS_ALONE} measured years, and this "
            f"has {years}. Add years, or fit it together with other gauges."
        )
    ranges = np.nan_to_num(np.fmax.reduce(network.values) - np.fmin.reduce(network.values))
    if not ranges.any(axis=0).all():
        raise InputError(
            "No site's value changes from one year to another, so there is no spread to "
            "fit. Check the value column."
        )
