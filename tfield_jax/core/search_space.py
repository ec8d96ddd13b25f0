"""A model's free parameters as one unconstrained vector, and the uncertainty in that vector."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from statistics import NormalDist
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from tfield_jax.core.errors import InputError
from tfield_jax.core.module import Module
from tfield_jax.core.parameters import Domain, Parameter, find_parameters, plain, select
from tfield_jax.numerics.arrays import Array, Intervals, Scalar
from tfield_jax.numerics.backend import as_real, is_concrete, xp


class Slot(NamedTuple):
    """One free parameter's stretch of the search vector."""

    name: str
    leaf: int
    shape: tuple[int, ...]
    start: int
    domain: Domain

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + math.prod(self.shape))


class Floor(NamedTuple):
    """Among a model's units, as "NAME_floor": the least share of that unit which means anything."""

    share: Scalar
    meaning: str


class SearchSpace(Module):
    """A map between a model's free parameters and one unconstrained, unit-free vector.

    A value, or its log, is `centre + width * limited(position)`. `limited` is the identity well
    inside the limits and flattens towards them, so that no optimiser needs to know of bounds.
    """

    model: Any
    centre: Array
    width: Array
    spread: Array  # plausible positions lie within this of zero
    low: Array
    high: Array
    whitening: dict[str, Array]  # for the parameters whose unit is a matrix
    slots: tuple[Slot, ...] = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        model: Any,
        units: Mapping[str, Any],
        fixed: Sequence[str] | str = (),
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    ) -> Self:
        """The space of all parameters but those `fixed`, and positive ones set to 0 or infinity."""
        parameters = find_parameters(model)
        fixed = [fixed] if isinstance(fixed, str) else fixed
        held = {found.leaf for name in fixed for found in select(parameters, name)}
        narrowed = {
            found.leaf: pair
            for name, pair in (bounds or {}).items()
            for found in select(parameters, name)
        }
        slots: list[Slot] = []
        axes: list[Array] = [np.zeros((5, 0))]
        for found in parameters:
            if found.leaf not in held and not _on_boundary(found):
                start = slots[-1].span.stop if slots else 0
                domain, own_bounds = found.domain, narrowed.get(found.leaf, (None, None))
                floor = units.get(f"{domain.unit}_floor") if own_bounds[0] is None else None
                if floor:
                    domain = dataclasses.replace(domain, at_low=floor.meaning)
                slots.append(Slot(found.name, found.leaf, found.value.shape, start, domain))
                axes.append(_axes(_above(found, floor) if floor else found, units, own_bounds))
        centre, width, spread, low, high = xp.concatenate(axes, axis=1)
        matrices = {slot.name: units[slot.domain.unit] for slot in slots if slot.domain.unit}
        whitening = {name: unit for name, unit in matrices.items() if np.ndim(unit) == 2}
        return cls(model, centre, width, spread, low, high, whitening, tuple(slots))

    @classmethod
    def for_data(
        cls,
        model: Any,
        data: Any,
        fixed: Sequence[str] | str = (),
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    ) -> Self:
        """The space of those parameters that a model can learn from its prepared data."""
        held = [*([fixed] if isinstance(fixed, str) else fixed), *model.unidentified(data)]
        return cls.of(model, model.units(data), held, bounds)

    @property
    def size(self) -> int:
        return self.centre.shape[-1]

    def values(self, position: Array) -> dict[str, Array]:
        """The free parameters at a position, in natural units."""
        return self.natural(self.mixed(position))

    def mixed(self, position: Array) -> Array:
        """The position with any whitening undone, so that each entry moves one number alone."""
        if not self.whitening:
            return position
        parts = [
            self.whitening[slot.name] @ position[slot.span]
            if slot.name in self.whitening
            else position[slot.span]
            for slot in self.slots
        ]
        return xp.concatenate(parts)

    def limited(self, mixed: Array) -> Array:
        near = xp.clip(mixed, self.low - 25, self.high + 25)  # further out, the terms would cancel
        return near + xp.logaddexp(self.low - near, 0) - xp.logaddexp(near - self.high, 0)

    def natural(self, mixed: Array) -> dict[str, Array]:
        parts = self.named(self.centre + self.width * self.limited(mixed))
        return {
            slot.name: xp.asarray(xp.exp(parts[slot.name])) if slot.domain.log else parts[slot.name]
            for slot in self.slots
        }

    def named(self, vector: Array) -> dict[str, Array]:
        """A vector cut into the parameters' shapes. In a stack of vectors, a number is a column."""
        if vector.ndim > 1:
            return {slot.name: vector[:, slot.span] for slot in self.slots}
        return {slot.name: vector[slot.span].reshape(slot.shape) for slot in self.slots}

    def build(self, position: Array) -> Any:
        """The model with its free parameters at a position."""
        leaves, structure = jax.tree.flatten(self.model)
        for slot, value in zip(self.slots, self.values(position).values(), strict=True):
            leaves[slot.leaf] = value
        return jax.tree.unflatten(structure, leaves)

    def position(self) -> Array:
        """Where the model's own values lie, drawn just inside the limits if they are beyond."""
        leaves = jax.tree.leaves(self.model)
        parts = [_unbounded(leaves[slot.leaf], slot.domain).ravel() for slot in self.slots]
        return self.unlimited((xp.concatenate([np.zeros(0), *parts]) - self.centre) / self.width)

    def starts(self, count: int) -> Array:
        """The model's own position, the centre, then points spread over the plausible ones."""
        own = self.position()
        points = _well_spread(max(count - 2, 0), self.size)
        offsets = np.concatenate([np.zeros((1, self.size)), 2 * points - 1])
        others = xp.where(self.spread > 0, self.unlimited(offsets * self.spread), own)
        return xp.concatenate([own[None], others])[:count]

    def unlimited(self, limited: Array) -> Array:
        """The inverse of `limited`, which draws an entry just inside a limit that it is beyond."""
        margin = xp.minimum(0.05, (self.high - self.low) / 20)
        inside = xp.clip(limited, self.low + margin, self.high - margin)
        return inside + xp.log(xp.expm1(self.low - inside) / xp.expm1(inside - self.high))


def _well_spread(count: int, dimension: int) -> Array:
    """A Kronecker sequence in the unit cube. SciPy's own would add a second to every start-up."""
    ratio = 2.0
    for _ in range(30):
        ratio = (1 + ratio) ** (1 / (dimension + 1))
    return (0.5 + np.outer(np.arange(1, count + 1), ratio ** -np.arange(1.0, dimension + 1))) % 1


def _on_boundary(found: Parameter) -> bool:
    if not (found.domain.log and is_concrete(found.value)):
        return False
    return bool(np.any(np.isin(found.value, (0, np.inf))))


def _above(found: Parameter, floor: Floor) -> Parameter:
    domain = found.domain
    if domain.starts is None or domain.limits is None:
        return found
    first, last = xp.maximum(np.array(domain.starts), floor.share * np.array([1.5, 4]))
    limits = xp.maximum(domain.limits[0], floor.share), domain.limits[1]
    return found._replace(domain=dataclasses.replace(domain, starts=(first, last), limits=limits))


def _unbounded(value: Scalar, domain: Domain) -> Array:
    with np.errstate(divide="ignore"):
        return xp.log(xp.maximum(value, 0)) if domain.log else xp.asarray(value)


def _axes(
    found: Parameter, units: Mapping[str, Array], bounds: tuple[float | None, float | None]
) -> Array:
    """Centre, width, spread, low and high of each element of one parameter, as five rows."""
    domain = found.domain
    unit = as_real(1.0 if domain.unit is None else units[domain.unit])
    if found.columns and domain.unit == "length" and unit.ndim == 1:
        unit = unit[np.array(found.columns)]
    if unit.ndim == 2:
        unit = np.ones(())
    elif unit.shape != found.value.shape:
        unit = xp.sqrt(xp.mean(unit**2))
    spread: Scalar
    if domain.starts is None:
        centre, spread = _unbounded(found.value, domain), 0.0
        width = 1.0 if domain.log else unit
    else:
        first, last = (_unbounded(unit * value, domain) for value in domain.starts)
        centre, width = (first + last) / 2, 1.0 if domain.log else (last - first) / 2
        spread = (last - first) / 2 / width
    limits = domain.limits or ((1e-12, 1e12) if domain.log else (-np.inf, np.inf))
    low, high = (
        (_unbounded(unit * limit if bound is None else bound, domain) - centre) / width
        for limit, bound in zip(limits, bounds, strict=True)
    )
    if is_concrete(low, high) and not np.all(low < high):
        raise InputError(f"The bounds {bounds} leave no room for {found.name}: give (low, high).")
    rows = (centre, width, spread, low, high)
    return xp.stack([xp.broadcast_to(row, found.value.shape).ravel() for row in rows])


class Uncertainty(eqx.Module):
    """The normal approximation to the parameters' posterior, in a search space."""

    space: SearchSpace
    mode: Array
    covariance: Array  # zero in the rows that are `loose`
    loose: Array  # entries at a limit, or that the data do not pin down
    # By name: normal scores of a profile likelihood, and the value, or its log, at each.
    profiles: dict[str, tuple[Array, Array]] = eqx.field(default_factory=dict)

    def standard_errors(self) -> dict[str, Array]:
        """In natural units, by the delta method; infinite for a loose entry."""
        step = 1e-3
        above, below = self._shifted(step * self._sd()), self._shifted(-step * self._sd())
        loose = self.space.named(self.loose)
        return {
            name: plain(xp.where(loose[name], np.inf, (above[name] - below[name]) / (2 * step)))
            for name in loose
        }

    def intervals(self, level: float = 0.95) -> Intervals:
        """From a profile, or else symmetric in the search space: a loose one spans the limits."""
        space, score = self.space, NormalDist().inv_cdf((1 + level) / 2)
        whole = xp.minimum(space.high - space.low + 100, 1e6)
        reach = xp.where(self.loose, whole, score * self._sd())
        above, below = self._shifted(reach), self._shifted(-reach)
        for slot in space.slots:
            if slot.name in self.profiles:
                ends = xp.interp([-score, score], *self.profiles[slot.name])
                below[slot.name], above[slot.name] = xp.exp(ends) if slot.domain.log else ends
        return {name: (plain(below[name]), plain(above[name])) for name in above}

    def sample(self, key: Array, count: int) -> Any:
        """`count` models drawn from it, stacked along a new leading axis of every array."""
        variances, directions = jnp.linalg.eigh(self.covariance)
        factor = directions * jnp.sqrt(jnp.maximum(variances, 0))
        positions = self.mode + jax.random.normal(key, (count, self.space.size)) @ factor.T
        return eqx.filter_vmap(lambda position: self.space.build(position))(positions)

    def _sd(self) -> Array:
        return xp.sqrt(xp.abs(xp.diagonal(self.space.mixed(self.space.mixed(self.covariance).T))))

    def _shifted(self, shift: Array) -> dict[str, Array]:
        return self.space.natural(self.space.mixed(self.mode) + shift)
