"""Many small, independent fields, held and worked on as one."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, NoReturn, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from tfield_jax.core import inputs, limits
from tfield_jax.core.errors import InputError
from tfield_jax.core.geometry import check_lonlat
from tfield_jax.core.overview import first_of
from tfield_jax.core.posterior import Posterior
from tfield_jax.core.precision import precise
from tfield_jax.core.progress import task
from tfield_jax.core.threads import map_in_threads
from tfield_jax.distributions import Distribution, StudentT, Transformed
from tfield_jax.drawing.view import View
from tfield_jax.models.field.posterior import FieldPosterior
from tfield_jax.numerics.arrays import Array, Data, Key
from tfield_jax.numerics.backend import row_of, under_transform, xp
from tfield_jax.solvers import devices
from tfield_jax.solvers.batching import padded_rows

CHUNK = 32
_MOST_DRAWN = 4


class BatchTargets(NamedTuple):
    """Each field's own targets."""

    x: Float[Array, "fields targets axes"]
    covariates: Float[Array, "fields targets covariates"]


@final
class FieldBatch(Posterior[BatchTargets]):
    """The fitted models from `fit_many`. `batch[i]` is one field's, with all its methods.

    Predictions, draws and `parameters` have an axis of fields.
    """

    stacked: FieldPosterior

    def __len__(self) -> int:
        return len(self.stacked.y)

    def __getitem__(self, index: int) -> FieldPosterior:
        field = row_of(self.stacked, index).labelled(**vars(self.schema))
        return field if under_transform() else field.without(np.flatnonzero(~field.data.observed))

    @property
    def parameters(self) -> dict[str, Any]:
        return self.stacked.parameters

    @property
    def x(self) -> Float[Array, "fields rows axes"]:
        return self.stacked.x

    @property
    def columns(self) -> dict[str, Array]:
        return {name: column.T for name, column in self.stacked.columns.items()}

    @precise
    def targets(self, x: Data, *, covariates: Data = None) -> BatchTargets:
        data, count = self.stacked.data, len(self)
        if np.ndim(x) < 3:
            points = inputs.as_targets(x, data.x[0], data.coordinate_names)
        else:
            points = inputs.as_numbers(x, "x")
        rows, width = points.shape[-2], data.covariates.shape[-1]
        if np.ndim(covariates) < 3:
            covariates = inputs.covariates_at(x, covariates, rows, width, data.covariate_names)
        points = for_each_field(points, "x", (count, rows, data.x.shape[-1]))
        if self.schema.lonlat:
            check_lonlat(points.reshape(-1, points.shape[-1]), data.coordinate_names, further=True)
        return BatchTargets(points, for_each_field(covariates, "covariates", (count, rows, width)))

    @precise
    def predict_at(self, targets: BatchTargets, *, latent: bool = False) -> Distribution:
        loc, scale = map_fields(_marginals, (self.stacked, targets), latent)
        t = StudentT(self.stacked.df[:, None], loc, scale)
        # A transform's parameters gain an axis, to broadcast against each field's targets.
        transform = jax.tree.map(lambda leaf: leaf[:, None], self.stacked.transform)
        return t if transform is None else Transformed(t, transform)

    def predict(self, x: Data, *, covariates: Data = None, latent: bool = False) -> Distribution:
        """Predict a new measurement of each field at each point.

        Args:
            x: Points that the fields share, (m, d), or each field's own, (fields, m, d).
            covariates: Their values there, laid out in either way.
            latent: Whether to predict the noise-free values, without the nugget.

        Returns:
            Distributions of shape (fields, m).

        Example:
            >>> fits = tj.fit_many(tj.Field("matern32"), x, np.stack([y, y**2]))
            >>> fits.posterior.predict(x[:5]).median.shape
            (2, 5)
        """
        return self.predict_at(self.targets(x, covariates=covariates), latent=latent)

    def sampler(
        self, key: Key, draws: int, *, latent: bool = False
    ) -> Callable[[BatchTargets], Array]:
        key, draws = inputs.as_key(key), inputs.checked_count(draws, "draws")

        @precise
        def sample(targets: BatchTargets) -> Array:
            limits.SIMULATED_VALUES.check(draws * targets.x[..., 0].size, f"{draws:,} draws")
            fields = self.stacked, targets, np.arange(len(self))
            return map_fields(_draws, fields, (key, draws, latent)).swapaxes(0, 1)

        return sample

    def simulate(
        self, key: Key, x: Data, *, draws: int = 1, covariates: Data = None, latent: bool = False
    ) -> Float[Array, "draws fields targets"]:
        """Joint draws of each field at the points that `predict` takes: (draws, fields, m)."""
        return self.sampler(key, draws, latent=latent)(self.targets(x, covariates=covariates))

    def summary(self) -> str:
        kernel = type(self.stacked.model.kernel).__name__
        return (
            f"{len(self):,} Student-t fields on {self.stacked.y.shape[1]} points: {kernel} "
            "covariance"
        )

    def _view(
        self, x: Data, hold: Mapping[str, Any] | None, level: float, cells: int, **options: Any
    ) -> View:
        views = {
            f"Field {index}": self[index]._view(
                x[index] if np.ndim(x) == 3 else x, hold, level, cells, **options
            )
            for index in range(min(len(self), _MOST_DRAWN))
        }
        return View.joined(views).saying(first_of(len(views), len(self), "fields"))

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError("This takes one posterior, not all those from fit_many: pass batch[i].")

    without = update = holdout = describe = own_record = from_own_record = _refuse  # type: ignore[assignment]


def _marginals(field: tuple[FieldPosterior, BatchTargets], latent: bool) -> tuple[Array, Array]:
    posterior, targets = field
    return posterior.kriging.marginals(
        posterior.targets(targets.x, covariates=targets.covariates), latent, 0.0
    )


def _draws(
    field: tuple[FieldPosterior, BatchTargets, Array], shared: tuple[Key, int, bool]
) -> Array:
    (posterior, targets, index), (key, draws, latent) = field, shared
    sample = posterior.sampler(jax.random.fold_in(key, index), draws, latent=latent)
    return sample(posterior.targets(targets.x, covariates=targets.covariates))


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
