"""The predictions of several outputs, side by side."""

from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import numpy as np

from tfield_jax.core.distribution import Distribution, common_shape
from tfield_jax.core.errors import InputError, check_choice
from tfield_jax.core.precision import precise
from tfield_jax.numerics.arrays import Array, ArrayLike, Key
from tfield_jax.numerics.backend import as_real, xp


@final
class Outputs(Distribution):
    """A distribution for each target and output, with the outputs on the last axis.

    `prediction["zinc"]` and `prediction[:, 0]` are one output's own. Arguments broadcast against
    the whole shape, so a row of r numbers gives each output its own.
    """

    each: tuple[Distribution, ...]
    names: tuple[str, ...] = eqx.field(static=True)

    def __repr__(self) -> str:
        lines = (f"  {name}: {one!r}" for name, one in zip(self.names, self.each, strict=True))
        return "\n".join([f"Predictions of shape {self.shape}", *lines])

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.each[0].shape, len(self.each))

    def __getitem__(self, index: Any) -> Distribution:
        if isinstance(index, str):
            check_choice(index, self.names, "output")
            return self.each[self.names.index(index)]
        parts: tuple[Any, ...] = index if isinstance(index, tuple) else (index,)
        if len(parts) < len(self.shape) and not any(part is Ellipsis for part in parts):
            parts = (*parts, slice(None))
        rows, outputs = (parts, slice(None)) if parts[-1] is Ellipsis else (parts[:-1], parts[-1])
        ranks = [np.asarray(part).ndim for part in (*rows, outputs)]
        if max(ranks) > 1 or (ranks[-1] and any(ranks[:-1])):
            raise InputError(
                "Cells of several outputs cannot be picked one by one. Pick from an answer, as in "
                "prediction.median[mask], or take one output: prediction[rows, 0]."
            )
        whole = all(
            part is Ellipsis or (isinstance(part, slice) and part == slice(None)) for part in rows
        )
        chosen = np.arange(len(self.each))[outputs]
        each = [self.each[at] if whole else self.each[at][rows] for at in chosen.ravel()]
        return (
            Outputs(tuple(each), tuple(self.names[at] for at in chosen)) if chosen.ndim else each[0]
        )

    @property
    def median(self) -> Array:
        return self._joined(lambda one: one.median)

    @property
    def mean(self) -> Array:
        return self._joined(lambda one: one.mean)

    @property
    def sd(self) -> Array:
        return self._joined(lambda one: one.sd)

    @property
    def moments(self) -> tuple[Array, Array]:
        mean, sd = zip(*(one.moments for one in self.each), strict=True)
        return xp.stack(mean, axis=-1), xp.stack(sd, axis=-1)

    @property
    def loc(self) -> Array:
        """As each output's own, where it has one."""
        return self._joined(lambda one: one.loc)

    @property
    def scale(self) -> Array:
        """Likewise."""
        return self._joined(lambda one: one.scale)

    @property
    def df(self) -> Array:
        """One for each output."""
        return self._joined(lambda one: getattr(one, "base", one).df)

    def log_prob(self, value: ArrayLike) -> Array:
        return self._at("log_prob", value)

    def cdf(self, value: ArrayLike) -> Array:
        return self._at("cdf", value)

    def sf(self, value: ArrayLike) -> Array:
        return self._at("sf", value)

    def mass(self, value: ArrayLike) -> Array:
        return self._at("mass", value)

    def crps(self, value: ArrayLike) -> Array:
        return self._at("crps", value)

    def quantile(self, probability: ArrayLike) -> Array:
        return self._at("quantile", probability)

    def log_expected_improvement(self, best: ArrayLike, maximize: bool = False) -> Array:
        return self._at("log_expected_improvement", best, maximize=maximize)

    @precise
    def sample(self, key: Key, shape: int | tuple[int, ...] = ()) -> Array:
        keys = jax.random.split(key, len(self.each))
        draws = [one.sample(keys[at], shape) for at, one in enumerate(self.each)]
        return xp.stack(draws, axis=-1)

    def _joined(self, answer: Callable[[Any], Array]) -> Array:
        return xp.stack([answer(one) for one in self.each], axis=-1)

    @precise
    def _at(self, method: str, value: ArrayLike, **options: Any) -> Array:
        value = as_real(value)
        common_shape(value=value.shape, targets=self.shape)
        value = xp.broadcast_to(value, (*value.shape[:-1], len(self.each)))
        each = (getattr(one, method)(value[..., at], **options) for at, one in enumerate(self.each))
        return xp.stack(list(each), axis=-1)
