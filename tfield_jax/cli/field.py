"""The commands' side of `Field`: one set of measurements."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import tfield_jax as tj
from tfield_jax.cli import options
from tfield_jax.cli.fitted import Fitted
from tfield_jax.cli.output import Summary
from tfield_jax.cli.predict import Columns, Predictor
from tfield_jax.cli.preview import prediction_section
from tfield_jax.cli.reading import named_rasters, read_points
from tfield_jax.core.errors import InputError, note, rows_labelled
from tfield_jax.report.content import Section

if TYPE_CHECKING:
    from tfield_jax import io

ErrorVariances = Annotated[
    str | None,
    Option(metavar="COLUMN", help="Each row's error variance, relative to a new measurement's."),
]
ScalePrior = Annotated[
    str, Option(metavar="NAME", help="The prior on the field's scale: flat, or reference (1/σ).")
]
Average = Annotated[
    bool | None,
    Option(
        "--average/--no-average",
        help="Average over the kernel's parameters. By default, only for small data.",
    ),
]
Neighbours = Annotated[
    int | None,
    Option(min=1, help="Use the nearest-neighbour solver. By default, only for large data."),
]


def fit(
    data: Path,
    *,
    coords: options.Coords = None,
    value: options.Value = None,
    lonlat: options.Lonlat = None,
    crs: options.Crs = None,
    units: options.Units = None,
    kernel: options.Kernel = None,
    nugget: options.Nugget = None,
    transform: options.Transform = None,
    trend: options.Trend = "constant",
    covariates: options.Covariates = None,
    rasters: options.Rasters = None,
    error_variances: ErrorVariances = None,
    scale_prior: ScalePrior = "flat",
    average: Average = None,
    neighbours: Neighbours = None,
    seed: options.Seed = 0,
) -> Fitted:
    import pandas as pd

    explaining = [*options.names(covariates), *named_rasters(rasters)]
    others = [*explaining, *([error_variances] if error_variances else [])]
    points = read_points(
        data, coords=coords, value=value, lonlat=lonlat, crs=crs, others=others, rasters=rasters
    )
    table, place = points.table, points.coordinates
    for name in explaining:
        if table.kind(name) == "text":
            raise InputError(
                f"Column {name!r} of {table.source} holds text, and a field's covariates are "
                "numbers. Give each category but one a column of 0 and 1."
            )
    columns = {table.find(name): table.numbers(name) for name in explaining}
    if points.value in columns:
        raise InputError(f"{points.value!r} cannot explain itself. Leave it out of --covariates.")
    with rows_labelled(table.rows):
        posterior = tj.krige(
            dict(zip(place.names, points.x.T, strict=True)),
            pd.Series(points.y, name=points.value),
            lonlat=place.lonlat,
            kernel=kernel,
            nugget=nugget,
            transform=None if transform == "none" else transform,
            trend=trend or "constant",
            covariates=columns or None,
            error_variances=table.numbers(error_variances) if error_variances else None,
            scale_prior=scale_prior,
            average=average,
            neighbours=neighbours,
            seed=seed,
        )
    return Fitted.of_field(posterior, points.value, units=units or points.units, crs=place.crs)


def describe(fitted: Fitted) -> Summary:
    from tfield_jax.report.parameters import parameter_table

    posterior, told = fitted.posterior, fitted.posterior.describe()
    fit = {"parameters": posterior.parameters, "intervals": posterior.intervals}
    table = parameter_table(*fit.values(), fitted.coords, fitted.lonlat, told.units, {})
    names = {"value": fitted.value, "coords": fitted.coords, "covariates": fitted.covariates}
    section = Section("What was fitted", told.story, [table, *told.tables])
    return Summary([section], {"model": "field", **names, **told.facts, **fit})


def predictor(
    fitted: Fitted,
    *,
    level: options.Level = 0.95,
    exceed: options.Exceed = None,
    latent: options.Latent = False,
    tolerance: options.Tolerance = 1e-3,
) -> Predictor:
    from tfield_jax.io.grid_prediction import prediction_columns

    posterior = fitted.posterior

    def predict(targets: "io.Table") -> Columns:
        x, covariates = targets.matrix(fitted.coords), targets.matrix(fitted.covariates)
        columns = prediction_columns(
            posterior, x, covariates, level, exceed, latent=latent, tolerance=tolerance
        )
        if posterior.transform is None and posterior.y.min() > 0 and (columns["lower"] < 0).any():
            note(
                "Some intervals reach below zero, though all the data are positive. "
                "If zero is a floor, fit with --transform log or boxcox."
            )
        return columns

    return predict


def maps(fitted: Fitted) -> list[Section]:
    return [prediction_section(fitted, predictor(fitted))]
