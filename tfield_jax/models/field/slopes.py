"""Observed gradients, as further rows of the system that a field solves."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from tfield_jax.core import inputs
from tfield_jax.core.errors import InputError, row_name
from tfield_jax.distributions.transforms import Transform
from tfield_jax.kernels import Kernel
from tfield_jax.kernels.slopes import WithSlopes, functionals
from tfield_jax.models.field.mean import Mean, mean_at
from tfield_jax.numerics.arrays import Array, Data
from tfield_jax.numerics.backend import is_concrete, take, to_host, xp


class SlopeRows(NamedTuple):
    """One row for each site and axis, on the model's scale and divided by its prior sd.

    That gives them a variance of 1 like the values', whatever the coordinates' units.
    """

    points: Float[Array, "slopes width"]
    values: Float[Array, " slopes"]
    basis: Float[Array, "slopes terms"]
    log_jacobian: Float[Array, ""]


class Gradients(NamedTuple):
    """As they were observed, with NaN for the entries that were not.

    Attributes:
        x: Their sites, which need no value of their own.
        rows: The row of the data that holds each site's value, or −1.
    """

    x: Float[Array, "sites axes"]
    values: Float[Array, "sites axes"]
    rows: Int[Array, " sites"]

    @classmethod
    def read(cls, gradients: Data, x: Array, names: inputs.Names) -> Self:
        """From a table like x. A frame's columns go by name if they have the coordinates' names."""
        by_name = names and set(names) <= set(inputs.column_names(gradients) or ())
        if len(x) == 1 and not by_name and np.ndim(gradients) == 1:
            gradients = inputs.as_numbers(gradients, "gradients")[None]
        values = inputs.as_table(gradients, "gradients", names if by_name else None)
        if x.ndim != 2 or values.shape != x.shape:
            raise InputError(
                f"gradients has shape {values.shape}, but needs one slope for each row and column "
                f"of x: {x.shape}. Put NaN where a slope was not observed."
            )
        nowhere = inputs.incomplete_rows(x)
        x = xp.where(nowhere[:, None], take(x, nowhere.argmin()), x)
        read = cls(x, xp.where(nowhere[:, None], np.nan, values), np.arange(len(x)))
        return read._at(~np.isnan(read.values).all(axis=1)) if is_concrete(read) else read

    @property
    def known(self) -> int:
        """How many slopes were observed, or may have been if they are traced."""
        return int(np.sum(~np.isnan(self.values))) if is_concrete(self.values) else self.values.size

    def beside(self, kept: Int[Array, " rows"], transform: Transform | None = None) -> Self:
        """All of them, once the data hold only the rows `kept`."""
        matches = self.rows[:, None] == np.append(kept, -1)
        rows = xp.where(matches[:, :-1].any(axis=1), matches.argmax(axis=1), -1)
        if transform is not None and is_concrete(self.values, rows):
            alone = (rows < 0) & ~np.isnan(self.values).all(axis=1)
            for row in np.asarray(self.rows)[alone][:1]:
                raise InputError(
                    f"There is a gradient but no value in {row_name(row)}. A transform needs the "
                    "value to convert the slope: give it, or leave out that row or the transform."
                )
        return self._replace(rows=rows)

    def only(self, kept: Int[np.ndarray, " rows"]) -> Self:
        """Likewise, but the other rows take their gradients with them."""
        if not is_concrete(self.rows):
            return self
        return self._at(np.isin(self.rows, np.append(kept, -1))).beside(kept)

    def after(self, count: int) -> Self:
        """Once so many rows have been put before their own."""
        return self._replace(rows=xp.where(self.rows < 0, -1, self.rows + count))

    def _at(self, sites: Any) -> Self:
        return type(self)(*(part[sites] for part in self))


@final
class Slopes(eqx.Module):
    """Gradients, laid out with a row for each site and axis.

    Attributes:
        points: What the kernel sees.
        directions, basis: How that point, and the trend's basis, change along the axis.
    """

    observed: Gradients
    points: Float[Array, "slopes width"]
    directions: Float[Array, "slopes width"]
    basis: Float[Array, "slopes terms"]

    @classmethod
    def of(cls, observed: Gradients, place: Callable[[Array], tuple[Array, Array]]) -> Self:
        """`place` takes inputs to their points and their trend's basis."""
        (points, _), (directions, basis) = to_host(_along_axes(place, observed.x))
        return cls(observed, points, directions, basis)

    @property
    def seen(self) -> Bool[Array, " slopes"]:
        return ~xp.isnan(self.observed.values).ravel()

    def system(
        self, kernel: Kernel, mean: Mean | None, transform: Transform | None, y: Array
    ) -> SlopeRows:
        (x, given, rows), axes, seen = self.observed, self.points.shape[1], self.seen
        sd = xp.sqrt(WithSlopes(kernel, axes).diagonal(functionals(self.points, self.directions)))
        sd = xp.where(seen, sd, 1)
        log_stretch = np.zeros(seen.shape)
        if transform is not None:
            log_stretch = xp.repeat(transform.log_derivative(take(y, rows)), x.shape[1])
        values = xp.where(seen, given.ravel(), 0) * xp.exp(log_stretch)
        if mean is not None:
            values -= _along_axes(lambda at: mean_at(mean, at), x)[1]
        return SlopeRows(
            functionals(self.points, self.directions * (seen / sd)[:, None]),
            values / sd,
            self.basis / sd[:, None],
            xp.sum(seen * (log_stretch - xp.log(sd))),
        )

    def beside_rows(self, count: int) -> tuple[Int[Array, "rows block"], Bool[Array, "rows block"]]:
        """For each row, where it and its slopes are in the system, and which of them were seen."""
        axes, own = self.observed.x.shape[1], np.arange(count)[:, None]
        matches = self.observed.rows == own
        slopes = matches.argmax(axis=1)[:, None] * axes + np.arange(axes)
        seen = matches.any(axis=1)[:, None] & take(self.seen, slopes)
        return xp.hstack([own, count + slopes]), xp.hstack([own >= 0, seen])


def _along_axes(function: Callable[[Array], Any], x: Array) -> tuple[Any, Any]:
    """A row-wise function and its slope, with a row for each site and axis."""
    sites, axes = x.shape
    repeated = jnp.repeat(jnp.asarray(x, float), axes, axis=0)
    return jax.jvp(function, (repeated,), (jnp.tile(jnp.eye(axes), (sites, 1)),))


def require_gradient(kernel: Kernel, purpose: str) -> None:
    if is_concrete(smooth := kernel.is_differentiable) and not np.any(smooth):
        raise InputError(
            f"{purpose} needs a smooth field, and this one's kernel is too rough to have a "
            "gradient. Use a smoother kernel, such as 'matern32' or 'matern52'."
        )
