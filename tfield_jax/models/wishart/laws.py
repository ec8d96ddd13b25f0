"""The law of a year at checked targets: site by site, jointly, and as draws.

Each function is pure. A future year allows for the parameters' own error and for stormy years, and
at a gauge it goes by that gauge's frequency curve.
"""

import dataclasses
from typing import cast

import numpy as np
from jaxtyping import Float

from tfield_jax.core import limits
from tfield_jax.core.errors import InputError
from tfield_jax.distributions import Distribution, MultivariateT, StudentT, Transformed
from tfield_jax.distributions.transforms import Transform
from tfield_jax.models.wishart import simulation, tails
from tfield_jax.models.wishart.conditioned import ConditionedNetwork
from tfield_jax.models.wishart.frequency_curves import Climate, CurveTransform
from tfield_jax.models.wishart.moments import SiteLaw
from tfield_jax.models.wishart.targets import WishartTargets
from tfield_jax.numerics.arrays import Array, Key, Scalar
from tfield_jax.numerics.backend import is_concrete, xp
from tfield_jax.numerics.linalg import safe_sqrt
from tfield_jax.solvers.projection import DEFAULT_TOLERANCE


def future_climate(
    state: ConditionedNetwork, targets: WishartTargets, response: int, tolerance: float
) -> Climate:
    """The posterior of each target's mean and variance, with the curves of any gauges."""
    if targets.points is None:
        law = state.moments.gauged(targets.row, response)
    else:
        law = state.moments.ungauged(targets.points, targets.row, response, tolerance)
    df, widening, shift = _widened(state, law.df, targets, response)
    law = SiteLaw(df, law.loc, widening * law.variance, widening * law.mean_variance + shift)
    law = _placed(state, law, targets, response)
    if state.curves is None or targets.points is not None:
        return Climate(*law)
    transform = state.transform_of(response)
    return Climate(*law, state.curves[response].placed(targets.sites, law, transform))


def future_year(state: ConditionedNetwork, climate: Climate, response: int) -> Distribution:
    """Each site's value in such a climate, in the data's units."""
    t, transform = _year_under(climate, state.year_df), state.transform_of(response)
    if climate.curves is not None:
        transform = CurveTransform.of(climate.curves, t, state.year_df, transform)
    return t if transform is None else Transformed(t, transform)


def site_by_site(
    state: ConditionedNetwork, targets: WishartTargets, response: int, tolerance: float
) -> Distribution:
    """Each site's value in the targets' year, recorded or future, in the data's units."""

    def past(year: Array) -> Distribution:
        law = state.moments.past(targets.points, year, response, tolerance)
        t = _year_under(_placed(state, law, targets, response), np.inf)
        transform = transform_at(state, targets, response)
        return t if transform is None else Transformed(t, transform)

    def future() -> Distribution:
        return future_year(state, future_climate(state, targets, response, tolerance), response)

    return targets.past_or_future(past, future)


def joint_year(state: ConditionedNetwork, targets: WishartTargets, response: int) -> MultivariateT:
    """All the sites together, on the transformed scale."""
    records = state.moments.records

    def past(year: Array) -> MultivariateT:
        laws = simulation.past_laws(records, year, response, cast(Array, targets.points))
        return _joint(state, records.kriging_df, *laws, targets, response)

    def future() -> MultivariateT:
        df, locs, common, roots = _future_mixture(state, targets, response, seed=0)
        rows = roots.reshape(-1, len(common))
        return _joint(state, df, locs, common + rows.T @ rows / len(locs), targets, response)

    return targets.past_or_future(past, future)


def joint_components(
    state: ConditionedNetwork, targets: WishartTargets, response: int, seed: int
) -> list[MultivariateT]:
    """A future year on the transformed scale, for each draw of what was not seen."""
    df, locs, common, roots = _future_mixture(state, targets, response, seed)
    return [
        _joint(state, df, loc[None], common + root.T @ root, targets, response)
        for loc, root in zip(locs, roots, strict=True)
    ]


def drawn_years(
    state: ConditionedNetwork, targets: WishartTargets, key: Key, draws: int
) -> Float[Array, "draws sites responses"]:
    """Whole years, in the data's units."""
    records, uncertainty = state.moments.records, state.parameter_uncertainty
    cells = max(targets.mean.size, records.prior.mean[0].size)
    limits.SIMULATED_VALUES.check(draws * cells, f"Simulating {draws:,} years")
    values = simulation.simulate_years(records, targets, uncertainty, state.year_df, key, draws)
    values = targets.mean + records.prior.units * values
    transforms = [transform_at(state, targets, each) for each in range(values.shape[1])]
    each = [t.inverse(values[:, r]) if t else values[:, r] for r, t in enumerate(transforms)]
    return xp.stack(each, axis=2)


def transform_at(
    state: ConditionedNetwork, targets: WishartTargets, response: int
) -> Transform | None:
    """From the data's units to the field's scale. A future year goes by the gauges' curves."""
    regional, year = state.transform_of(response), targets.recorded
    if state.curves is None or targets.points is not None:
        return regional
    if year is not None and is_concrete(year) and year >= 0:
        return regional
    future = future_year(
        state, future_climate(state, targets, response, DEFAULT_TOLERANCE), response
    )
    curved = cast(CurveTransform, cast(Transformed, future).transform)
    return curved if year is None else dataclasses.replace(curved, own=curved.own & (year < 0))


def _widened(
    state: ConditionedNetwork, df: Array, targets: WishartTargets, response: int
) -> tuple[Array, ...]:
    """What fitted parameters do to a t: its df, a factor on its variance, and an addition."""
    uncertainty = state.parameter_uncertainty
    shift = uncertainty.shift_variance(state.moments.records, targets.row)[response]
    df = df / (1 + df * uncertainty.log_scale_variance[response])
    return df, uncertainty.widening[response], shift


def _placed(
    state: ConditionedNetwork, law: SiteLaw, targets: WishartTargets, response: int
) -> SiteLaw:
    """From standardised units to the transformed scale, at the sites asked for."""
    if targets.points is None:
        law = SiteLaw(*(xp.take(part, targets.sites) if part.ndim else part for part in law))
    unit = state.moments.records.prior.units[response, 0]
    loc = targets.mean[response] + unit * law.loc
    return SiteLaw(law.df, loc, unit**2 * law.variance, unit**2 * law.mean_variance)


def _future_mixture(
    state: ConditionedNetwork, targets: WishartTargets, response: int, seed: int
) -> tuple[Array, ...]:
    """df, locations, and scale matrices as a common part plus each root's Gram matrix."""
    records, row = state.moments.records, targets.row
    locs, whole, roots = simulation.future_laws(records, targets, response, seed)
    df, widening, shift = _widened(state, records.df, targets, response)
    df, factor = tails.with_stormy_years(df, state.year_df)
    size = factor**2 * widening * (1 + row @ records.coefficient_covariance @ row) / records.df
    return df, locs, size * whole + factor**2 * shift, size**0.5 * roots


def _joint(
    state: ConditionedNetwork,
    df: Array,
    locs: Array,
    matrix: Array,
    targets: WishartTargets,
    response: int,
) -> MultivariateT:
    """The t with the moments of an equal mixture, whose mean scale matrix is `matrix`."""
    mean, unit = targets.mean[response], state.moments.records.prior.units[response, 0]
    if is_concrete(mean) and np.isnan(mean).any():
        raise InputError(f"Target {np.isnan(mean).argmax()} lacks a coordinate or a covariate.")
    offsets = locs - locs.mean(axis=0)
    between = offsets.T @ offsets / (len(locs) * tails.variance_factor(df))
    return MultivariateT(df, mean + unit * locs.mean(axis=0), unit**2 * (matrix + between))


def _year_under(law: SiteLaw | Climate, year_df: Scalar) -> StudentT:
    df, factor = tails.with_stormy_years(law.df, year_df)
    return StudentT(df, law.loc, factor * safe_sqrt(law.variance + law.mean_variance))
