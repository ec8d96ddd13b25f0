"""The types of arrays. Shapes are written in jaxtyping's way: `Float[Array, "rows axes"]`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Generic, TypeAlias, TypeVar

import jax
import numpy as np
from jaxtyping import Float

Given = TypeVar("Given")
Held = TypeVar("Held")

Array: TypeAlias = np.ndarray | jax.Array  # NumPy's from a plain call, JAX's under a transform
ArrayLike: TypeAlias = Array | np.number | float | Sequence[float] | Sequence[Sequence[float]]
Scalar: TypeAlias = Float[Array, ""] | float
Intervals: TypeAlias = dict[str, tuple[Scalar, Scalar]]  # a parameter's ends, by its name
Key: TypeAlias = jax.Array  # from jax.random.key
Data: TypeAlias = Any  # as the user has it: an array, a dict of columns, a pandas or Polars frame


class Converted(Generic[Given, Held]):
    """The type of a field whose constructor takes a `Given` and turns it into a `Held`."""

    if TYPE_CHECKING:

        def __get__(self, instance: object, owner: object) -> Held: ...
        def __set__(self, instance: object, value: Given) -> None: ...


Real: TypeAlias = Converted[ArrayLike, Array]
OptionalReal: TypeAlias = Converted[ArrayLike | None, Array | None]
