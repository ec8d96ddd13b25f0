"""A mean function of the user's own, with parameters that `fit` learns."""

import inspect
from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from tfield_jax.core.errors import InputError, row_name
from tfield_jax.core.module import Module
from tfield_jax.core.parameters import parameter, readable
from tfield_jax.core.precision import precise
from tfield_jax.numerics.arrays import Array, Scalar
from tfield_jax.numerics.backend import as_real, is_concrete

Mean = Callable[[Array], Scalar]


@final
class MeanFunction(Module):
    """A plain function of one input, with the values of its further arguments."""

    function: Callable[..., Scalar] = eqx.field(static=True)
    arguments: dict[str, Array] = parameter()

    def __call__(self, point: Array) -> Scalar:
        return self.function(point, **self.arguments)

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={readable(value)}" for name, value in self.arguments.items())
        return f"{name_of(self)}({values})"


def as_mean(mean: Any) -> Mean | None:
    """A pytree whose arrays are the parameters."""
    if mean is not None and not callable(mean):
        raise InputError(
            f"mean is a function of one input, not {mean!r}. For a known constant, give "
            "mean=lambda x: 5.0 with trend='zero'."
        )
    if mean is None or isinstance(mean, eqx.Module):
        return jax.tree.map(lambda leaf: as_real(leaf) if type(leaf) is float else leaf, mean)
    arguments = {}
    for name, argument in list(inspect.signature(mean).parameters.items())[1:]:
        if argument.kind in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD):
            continue
        if argument.default is argument.empty:
            raise InputError(
                f"The mean's argument {name!r} needs a default, such as {name}=1.0, as the value "
                "from which a fit starts."
            )
        if _is_numeric(argument.default):
            arguments[name] = as_real(argument.default)
    return MeanFunction(mean, arguments)


def _is_numeric(value: Any) -> bool:
    return not is_concrete(value) or np.asarray(value).dtype.kind in "fiu"


def name_of(mean: Mean) -> str:
    named = mean.function if isinstance(mean, MeanFunction) else mean
    return getattr(named, "__name__", type(named).__name__)


@precise
def mean_at(mean: Mean, x: Float[Array, "rows ..."]) -> Float[Array, " rows"]:
    """Refused if the function cannot be traced, or gives anything but one finite number."""
    try:
        values = jnp.asarray(jax.vmap(mean)(jnp.asarray(x)))
    except (TypeError, IndexError) as error:
        raise InputError(
            f"The mean {name_of(mean)} failed on one input, of shape {x.shape[1:]}. It gets one "
            "row of x, and must use jax.numpy in place of NumPy, math and `if`. It said: "
            f"{str(error).splitlines()[0]}"
        ) from error
    if values.shape[1:] not in ((), (1,)):
        raise InputError(
            f"The mean {name_of(mean)} must give one number for one input, not an array of shape "
            f"{values.shape[1:]}."
        )
    values = values.reshape(x.shape[0]).astype(float)
    if is_concrete(values) and (bad := np.flatnonzero(~np.isfinite(values))).size:
        raise InputError(
            f"The mean {name_of(mean)} is {values[bad[0]]} in {row_name(bad[0])}, at "
            f"{readable(np.asarray(x[bad[0]], float))}. It must be finite wherever it is used."
        )
    return values
