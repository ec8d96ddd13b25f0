"""A Wishart model conditioned on a network's records."""

from typing import Any, Self, final

from tfield_jax.core.description import Description
from tfield_jax.core.precision import precise
from tfield_jax.models.wishart.description import describe
from tfield_jax.models.wishart.holdout import WishartHoldout
from tfield_jax.models.wishart.imputation import Diagnostics
from tfield_jax.models.wishart.moments import Moments
from tfield_jax.models.wishart.parameter_uncertainty import Regional
from tfield_jax.models.wishart.predictor import WishartPredictor, records_of


@final
class WishartPosterior(WishartPredictor):
    """Next year at the gauged sites is t(δ + n, ν + E·(x̄ − ν), (1 + E/n)·Ψ̂/(δ + n)).

    Predictions take these keywords, as do the functions of return levels and exceedance:

    - `x`, with `covariates`: new, ungauged sites. Without it, the gauged ones, or only `sites`.
    - `year`, `time_covariates`: when. A year outside the record, or none, is a future year.
    - `response`: which one, by name or position, if there are several.
    """

    def holdout(self, level: float, seed: int) -> WishartHoldout:
        return WishartHoldout(self, level, seed)

    def describe(self) -> Description:
        return describe(self)

    def own_record(self) -> dict[str, Any]:
        return {
            "model": self.model,
            "network": self.network,
            "gaps": self.moments.records.gaps,
            "year_df": self.year_df,
            "regional": self.regional._asdict(),
            "diagnostics": self.diagnostics and self.diagnostics._asdict(),
        }

    @classmethod
    @precise
    def from_own_record(cls, record: dict[str, Any]) -> Self:
        model, network = record["model"], record["network"]
        return cls(
            model,
            network,
            Moments.of(records_of(model, network, record["gaps"])),
            record["year_df"],
            Regional(**record["regional"]),
            record["diagnostics"] and Diagnostics(**record["diagnostics"]),
            schema=network.schema(model.lonlat),
        )
