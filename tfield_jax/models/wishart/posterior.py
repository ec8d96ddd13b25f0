"""A Wishart model conditioned on a network's records."""

from typing import Any, Self, final

import numpy as np

from tfield_jax.core.description import Description
from tfield_jax.core.precision import precise
from tfield_jax.models.wishart.description import describe
from tfield_jax.models.wishart.holdout import WishartHoldout
from tfield_jax.models.wishart.imputation import Diagnostics
from tfield_jax.models.wishart.moments import Moments, Records
from tfield_jax.models.wishart.parameter_uncertainty import ParameterUncertainty
from tfield_jax.models.wishart.predictor import WishartPredictor

_SAVED_UNCERTAINTY = ("widening", "wobble", "swing")  # as the file format calls its fields


@final
class WishartPosterior(WishartPredictor):
    """Next year at the gauged sites is t(δ + n, ν + E·(x̄ − ν), (1 + E/n)·Ψ̂/(δ + n)).

    Its predictions, and the functions of return levels and exceedance, take the keywords of
    `targets` for where and when, and `response` for which one. It can be passed into `jit`.

    Attributes:
        year_df: The df of the factor on a future year's variance; infinite if there is none.
        parameter_uncertainty: After `fit`, what the parameters' own error adds to future years.
        diagnostics: Of the draws of the gaps; None for complete data.

    Example:
        >>> posterior = tj.fit(tj.WishartField(), sites, rain).posterior
    """

    def holdout(self, level: float, seed: int) -> WishartHoldout:
        return WishartHoldout(self, level, seed)

    def describe(self) -> Description:
        return describe(self)

    def own_record(self) -> dict[str, Any]:
        return {
            "model": self.model,
            "network": self.network,
            "gaps": np.asarray(self.moments.records.completions)[:, self.network.missing],
            "year_df": float(self.year_df),
            "regional": dict(zip(_SAVED_UNCERTAINTY, self.parameter_uncertainty, strict=True)),
            "diagnostics": self.diagnostics and self.diagnostics.as_numbers(),
        }

    @classmethod
    @precise
    def from_own_record(cls, record: dict[str, Any]) -> Self:
        model, network, gaps = record["model"], record["network"], record["gaps"]
        completions = np.repeat(model.records(network)[None], len(gaps), axis=0)
        completions[:, network.missing] = gaps
        return cls(
            model,
            network,
            Moments.of(Records.of(model.prior(network), completions)),
            np.float64(record["year_df"]),
            ParameterUncertainty(*(record["regional"][key] for key in _SAVED_UNCERTAINTY)),
            record["diagnostics"] and Diagnostics.of(**record["diagnostics"]),
            schema=network.schema(model.lonlat),
        )
