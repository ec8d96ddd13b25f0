"""Many small, independent fields, held and worked on as one."""

import itertools
from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import numpy as np

from tfield_jax.core import inputs
from tfield_jax.core.errors import InputError
from tfield_jax.core.geometry import check_lonlat
from tfield_jax.core.precision import precise
from tfield_jax.core.progress import task
from tfield_jax.core.threads import map_in_threads
from tfield_jax.distributions import Distribution, StudentT, Transformed
from tfield_jax.models.field.posterior import FieldPosterior
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import under_transform, xp
from tfield_jax.solvers import devices
from tfield_jax.solvers.batching import padded_rows

CHUNK = 32


@final
class FieldBatch(eqx.Module):
    """The posteriors from `fit_many`. `batch[i]` is one field's, with all its methods."""

    stacked: FieldPosterior

    def __len__(self) -> int:
        return len(self.stacked.y)

    def __getitem__(self, index: int) -> FieldPosterior:
        field = jax.tree.map(lambda leaf: leaf[index], self.stacked)
        return field.without(np.flatnonzero(~field.data.observed))

    @precise
    def predict(self, x: Any, *, covariates: Any = None, latent: bool = False) -> Distribution:
        """Distributions of shape (fields, m), at shared points (m, d) or at (fields, m, d)."""
        data, count = self.stacked.data, len(self)
        if np.ndim(x) < 3:
            targets = inputs.as_targets(x, data.x[0], data.coordinate_names)
        else:
            targets = inputs.as_numbers(x, "x")
        rows = targets.shape[-2]
        if np.ndim(covariates) < 3:
            width, names = data.covariates.shape[-1], data.covariate_names
            covariates = inputs.covariates_at(x, covariates, rows, width, names)
        targets = for_each_field(targets, "x", (count, rows, data.x.shape[-1]))
        covariates = for_each_field(
            covariates, "covariates", (count, rows, data.covariates.shape[-1])
        )
        if self.stacked.model.lonlat:
            check_lonlat(targets.reshape(-1, 2), data.coordinate_names)
        loc, scale = map_fields(_marginals, (self.stacked, targets, covariates), latent)
        t = StudentT(self.stacked.df[:, None], loc, scale)
        # A transform's parameters gain an axis, to broadcast against each field's targets.
        transform = jax.tree.map(lambda leaf: leaf[:, None], self.stacked.transform)
        return t if transform is None else Transformed(t, transform)

    def summary(self) -> str:
        kernel = type(self.stacked.model.kernel).__name__
        return (
            f"{len(self):,} Student-t fields on {self.stacked.y.shape[1]} points: {kernel} kernel"
        )

    def __repr__(self) -> str:
        return self.summary()


def _marginals(field: tuple[FieldPosterior, Array, Array], latent: bool) -> tuple[Array, Array]:
    posterior, targets, covariates = field
    return posterior.marginals(*posterior.data.locate(targets, covariates), latent, 0.0)


def for_each_field(values: Any, what: str, shape: tuple[int, ...]) -> Array:
    """An array of this shape, from itself or from one field's part that all fields share."""
    array = inputs.as_numbers(values, what)
    if array.shape not in (shape, shape[1:]):
        raise InputError(
            f"{what} has shape {array.shape}, but needs {shape[1:]} if all fields share it, "
            f"or else {shape}."
        )
    return xp.broadcast_to(array, shape)


def map_fields(function: Callable[[Any, Any], Any], fields: Any, shared: Any) -> Any:
    """Stack `function(field, shared)` over the leading axis of `fields`.

    On a CPU a compiled loop over fields, in a thread for each core, beats `vmap`: no field waits
    for the slowest fit, and no LAPACK call is batched, which can hang JAX 0.10.
    """
    if under_transform():
        return _map_chunk(function, fields, shared)
    count = len(jax.tree.leaves(fields)[0])
    size = CHUNK if devices.on_cpu() else count

    def work(start: int) -> Any:
        return _map_chunk(function, padded_rows(fields, start, size), shared)

    chunks: list[Any] = []
    with task("Fields", count) as advance:
        # The first goes alone, so that it compiles once.
        for chunk in itertools.chain([work(0)], map_in_threads(work, range(size, count, size))):
            advance(min(size, count - size * len(chunks)))
            chunks.append(chunk)
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *chunks)


@eqx.filter_jit
def _map_chunk(function: Callable[[Any, Any], Any], fields: Any, shared: Any) -> Any:
    together = None if devices.on_cpu() else 1024
    return jax.lax.map(lambda field: function(field, shared), fields, batch_size=together)
