"""What a posterior does not know at some places, in the form that a network design needs."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float, Int

from tfield_jax.numerics.arrays import Data

Places = Sequence[tuple[Data, Data]]  # tables of x and covariates, whose rows follow each other


class Covariance(Protocol):
    """A matrix that is too large to hold."""

    @property
    def variances(self) -> Float[np.ndarray, " places"]: ...

    def columns(self, few: Int[np.ndarray, " few"]) -> Float[np.ndarray, "places few"]: ...


class MemberErrors(NamedTuple):
    """The field's errors under one kernel, in units of its own σ.

    Attributes:
        weight: Its probability times σ².
        noise: The variance of a new measurement about the field.
    """

    weight: float
    noise: float
    covariance: Covariance


class KrigingErrors(NamedTuple):
    """The errors at all the places, under each kernel that the posterior averages over.

    Attributes:
        importance: Turns a variance on the model's scale into the one that is to be cut.
        incomplete: The places that lack a value, and so have only stand-ins here.
        meaning: What that variance is of, in words.
    """

    members: Sequence[MemberErrors]
    importance: Float[np.ndarray, " places"]
    incomplete: Bool[np.ndarray, " places"]
    meaning: str
