"""Fitting a `Field` to a table, and its own flags."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self, final

import tfield_jax as tj
from tfield_jax.cli import options
from tfield_jax.cli.adapter import Adapter
from tfield_jax.cli.lazy import io, np
from tfield_jax.cli.models.field.outputs import SeveralOutputs, Values
from tfield_jax.cli.options import flag
from tfield_jax.cli.output import Summary
from tfield_jax.cli.places import Columns, Predictor, Sampler, Simulation
from tfield_jax.cli.reading import BELOW_LIMIT, TableFlags
from tfield_jax.cli.validation import Folds, Trial, validation_summary
from tfield_jax.core.errors import InputError, note, rows_labelled

if TYPE_CHECKING:
    from tfield_jax.models.field import AnyFieldPosterior  # noqa: F401

ErrorVariances = Annotated[
    str | None,
    flag(
        "COLUMN", "The column of each row's error variance, relative to that of a new measurement."
    ),
]
ErrorSd = Annotated[
    str | None,
    flag(
        "COLUMN|NUMBER",
        "The known standard deviation of the measurement errors, in the values' units.",
    ),
]
Censored = Annotated[
    str | None,
    flag(
        "COLUMN",
        "The column that marks non-detects, by 1, < or U. Values written as <0.5 or ND<1 need no "
        "such column.",
    ),
]
Floor = Annotated[
    str,
    flag(
        "NUMBER",
        "The lowest possible value. auto takes 0 if no value is negative, and none sets no limit.",
    ),
]
Ceiling = Annotated[
    float | None, flag("NUMBER", "The highest possible value, such as 100 for a percentage.")
]
LocalScale = Annotated[
    bool,
    flag(
        "--local-scale/--no-local-scale",
        "Widen the intervals where nearby values are harder to predict, if the data show that.",
    ),
]
ScalePrior = Annotated[
    str, flag("NAME", "The prior on the field's standard deviation σ: flat, or reference (1/σ).")
]
Average = Annotated[
    bool | None,
    flag(
        "--average/--no-average",
        "Average over plausible covariance models, so that intervals include their uncertainty. "
        "By default, up to 300 rows.",
    ),
]
Neighbours = Annotated[
    int | None,
    flag(
        "N",
        "Krige with the nearest-neighbour (Vecchia) approximation, using this many neighbours. By "
        "default, only beyond 6,000 rows.",
        min=1,
    ),
]
Method = Annotated[
    str,
    flag(
        "NAME",
        "How to simulate: exact, spectral (fast, approximate), or auto, which is exact up to 2,048 "
        "targets.",
    ),
]


class FieldAdapter(Adapter["AnyFieldPosterior"]):
    @classmethod
    def of(cls, posterior: Any, extra: Mapping[str, Any]) -> Any:
        several = np.ndim(posterior.observed) == 2
        return (_OutputsAdapter if several else FieldAdapter)(posterior, extra)

    @classmethod
    def fit(
        cls,
        data: Path,
        *,
        layout: TableFlags,
        site: options.Site = None,
        sites: options.Sites = None,
        kernel: options.Kernel = None,
        nugget: options.Nugget = None,
        transform: options.Transform = None,
        trend: options.Trend = "constant",
        formula: options.Formula = None,
        error_variances: ErrorVariances = None,
        error_sd: ErrorSd = None,
        censored: Censored = None,
        floor: Floor = "auto",
        ceiling: Ceiling = None,
        local_scale: LocalScale = True,
        scale_prior: ScalePrior = "flat",
        average: Average = None,
        neighbours: Neighbours = None,
        seed: options.Seed = 0,
    ) -> Self:
        from tfield_jax.core.formulas import declared_categories
        from tfield_jax.io.tables.model_columns import fitted_column

        one_error, explaining = _number(error_sd), _explaining(layout, formula)
        columns = [error_variances, censored, error_sd if one_error is None else None]
        others = [*filter(None, columns)]
        rows, layout = layout.samples(data, sites, site, explaining)
        values = Values.read(rows, layout, explaining, others, censored=censored, error_sd=error_sd)
        table, schema, categories = values.table, values.schema, declared_categories(formula)
        covariates = {
            name if formula else table.find(name): fitted_column(table, name, categories)
            for name in explaining
        }
        with rows_labelled(table.rows):
            posterior = tj.krige(
                {name: fitted_column(table, name) for name in schema.coordinates},
                values.y,
                lonlat=schema.lonlat,
                kernel=kernel,
                nugget=nugget,
                transform=transform or "auto",
                error_sd=table.numbers(error_sd) if error_sd and one_error is None else one_error,
                censored=values.censored,
                floor=_floor(floor),
                ceiling=ceiling,
                local_scale=local_scale,
                trend=trend or "constant",
                covariates=covariates or None,
                formula=formula,
                error_variances=table.numbers(error_variances) if error_variances else None,
                scale_prior=scale_prior,
                average=average,
                neighbours=neighbours,
                seed=seed,
            )
        return cls.of(values.labelled(posterior), {})

    @property
    def observed(self) -> "np.ndarray":
        return np.asarray(self.posterior.observed)

    def arguments(self, table: "io.Table") -> dict[str, Any]:
        from tfield_jax.io.tables.model_columns import model_arguments

        return model_arguments(table, self.schema)

    def predictor(
        self,
        *,
        spread: options.Spread,
        latent: options.Latent = False,
        tolerance: options.Tolerance = None,
    ) -> Predictor:
        asked = {} if tolerance is None else {"tolerance": tolerance}
        predict = self._predictor(spread, self.arguments, latent=latent, **asked)
        predict = io.grid_prediction.interpolating(predict, self.posterior, spread.level, tolerance)
        positive = np.nanmin(self.observed) > 0

        def checked(table: "io.Table") -> Columns:
            columns = predict(table)
            if positive and np.any(columns.get("lower", 0) < 0):
                note(
                    "Some intervals reach below zero, though all the data are positive. If "
                    "negative values are impossible, fit with --floor 0."
                )
            return columns

        return checked

    def validate(
        self,
        *,
        trial: Trial,
        folds: Folds = 10,
        sites: options.Sites = None,
        site: options.Site = None,
    ) -> Summary:
        return validation_summary(self.validation(trial, folds, sites, site), self.schema.label)

    def test_set(self, table: "io.Table") -> tuple["io.Table", dict[str, Any]]:
        from tfield_jax.io.tables.units import in_one_unit

        table = table.split_limits(value := self.schema.value, BELOW_LIMIT)
        table, where = super().test_set(in_one_unit(table, value, self.schema.units))
        return table, where | {"censored": table.numbers(BELOW_LIMIT)}

    def sampler(
        self, request: Simulation, *, latent: options.Latent = False, method: Method = "auto"
    ) -> Sampler:
        return self._sampler(request, self.arguments, latent=latent, method=method)


@final
class _OutputsAdapter(SeveralOutputs, FieldAdapter):  # type: ignore[misc]
    """With a field's flags."""


def _explaining(layout: TableFlags, formula: str | None) -> list[str]:
    from tfield_jax.core.formulas import columns_of

    if formula and layout.covariates:
        raise InputError("--formula names the covariates itself, so leave out --covariates.")
    return list(columns_of(formula)) if formula else layout.explaining


def _number(text: str | None) -> float | None:
    try:
        return float(text or "")
    except ValueError:
        return None


def _floor(text: str) -> float | Literal["auto"] | None:
    if text.lower() in ("auto", "none"):
        return "auto" if text.lower() == "auto" else None
    if (floor := _number(text)) is None:
        raise InputError(f"--floor takes a number, auto or none, not {text!r}.")
    return floor
