"""A model's parameters as free real numbers, for an optimiser or a sampler of your own."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

from tfield_jax.core.errors import InputError, listing
from tfield_jax.core.model import Model
from tfield_jax.core.precision import precise
from tfield_jax.core.search_space import SearchSpace
from tfield_jax.numerics.arrays import Array, ArrayLike
from tfield_jax.numerics.backend import as_real, unshared, xp

M = TypeVar("M", bound=Model)


@precise
def unconstrain(
    model: M, *data: Any, fixed: Sequence[str] | str = (), **options: Any
) -> tuple[dict[str, Array], Callable[[Mapping[str, ArrayLike]], M]]:
    """Express a model's parameters as unconstrained numbers, for your own optimiser or sampler.

    They are the ones that `fit` searches over: free of the data's units, with plausible values
    within about 2 of zero. A positive parameter is on the log scale, and limits are approached
    smoothly. So one learning rate, or one normal prior, suits them all.

    Args:
        model: A `Field`, `WishartField` or `KnotField`. Its values are the start.
        *data, **options: The data, as the model's `condition` takes them. They set the units, and
            any parameter that the model leaves open.
        fixed: Names of parameters to leave alone, as for `fit`.

    Returns:
        `free`, a dict of arrays by parameter name, and `rebuild`, which turns any such dict into a
        valid model. `rebuild` works under `jit`, `vmap` and `grad`.

    Example:
        >>> free, rebuild = tj.unconstrain(tj.Field("matern32"), x, y)
        >>> slopes = jax.grad(lambda free: rebuild(free).log_marginal_likelihood(x, y))(free)
        >>> sorted(slopes)
        ['length_scale', 'nugget']
    """
    if not isinstance(model, Model):
        raise InputError(f"unconstrain needs a model first, such as Field(kernel), not {model!r}.")
    model, prepared = model.prepare(*data, **options)
    space = SearchSpace.for_data(model, prepared, fixed)
    shapes = {slot.name: slot.shape for slot in space.slots}

    def rebuild(free: Mapping[str, ArrayLike]) -> M:
        parts = {name: as_real(value) for name, value in free.items()}
        if {name: part.shape for name, part in parts.items()} != shapes:
            wanted = listing((f"{name} of shape {shape}" for name, shape in shapes.items()), 20)
            raise InputError(f"rebuild takes a dict like `free`: {wanted}. For many, use vmap.")
        position = xp.concatenate([xp.zeros(0), *(parts[name].ravel() for name in shapes)])
        return unshared(space).build(position)

    return space.named(space.position()), rebuild
