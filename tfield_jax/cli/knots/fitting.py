"""`tfield fit --model knots`."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import tfield_jax as tj
from tfield_jax.cli import options
from tfield_jax.cli.fitted import Fitted
from tfield_jax.cli.knots.columns import Roles
from tfield_jax.cli.output import Summary
from tfield_jax.cli.reading import Points, named_rasters, read_points, read_table
from tfield_jax.core.errors import InputError, note, rows_labelled

if TYPE_CHECKING:
    from tfield_jax.models.knots import KnotField

Family = Annotated[
    str,
    Option(
        metavar="NAME", help="normal, lognormal, gamma, poisson, negative-binomial or binomial."
    ),
]
Knots = Annotated[int, Option(min=1, metavar="N", help="How many knots carry each field.")]
KnotsAt = Annotated[
    Path | None, Option(metavar="POINTS", help="A table of knots to use, in place of placing them.")
]
KnotMethod = Annotated[str, Option(metavar="NAME", help="Place the knots by medoids or kmeans.")]
Ar1 = Annotated[bool, Option("--ar1", help="Let each year's field build on the one before.")]
TimeEffect = Annotated[
    str | None, Option(metavar="walk", help="Let the overall level follow a random walk.")
]
VarianceCorrection = Annotated[
    bool, Option("--variance-correction", help="Add back the variance lost between knots.")
]
Formula = Annotated[
    str | None,
    Option(
        metavar="TERMS", help="The covariates' terms: 'log(depth) + C(gear)'. Never run as code."
    ),
]
Offset = Annotated[str | None, Option(metavar="COLUMN", help="An offset, on the link's scale.")]
Exposure = Annotated[
    str | None, Option(metavar="COLUMN", help="Effort, such as hooks: its log is the offset.")
]
Trials = Annotated[str | None, Option(metavar="COLUMN", help="The binomial family's trials.")]


def fit(
    data: Path,
    *,
    coords: options.Coords = None,
    value: options.Value = None,
    lonlat: options.Lonlat = None,
    crs: options.Crs = None,
    units: options.Units = None,
    time: options.Time = None,
    kernel: options.Kernel = "gaussian",
    df: options.Df = None,
    covariates: options.Covariates = None,
    rasters: options.Rasters = None,
    family: Family = "normal",
    knots: Knots = 15,
    knots_at: KnotsAt = None,
    knot_method: KnotMethod = "medoids",
    ar1: Ar1 = False,
    time_effect: TimeEffect = None,
    variance_correction: VarianceCorrection = False,
    formula: Formula = None,
    offset: Offset = None,
    exposure: Exposure = None,
    trials: Trials = None,
) -> Fitted:
    from tfield_jax.models.knots.formulas import columns_of

    model = tj.KnotField(
        tj.kernels.named(kernel or "gaussian"),
        family=family,
        knots=knots,
        knot_method=knot_method,
        ar1=ar1,
        time_effect=time_effect,
        variance_correction=variance_correction,
        formula=formula,
    )
    if df is not None:
        model = dataclasses.replace(model, df=df)
    if formula and covariates:
        raise InputError("--formula names the covariates itself, so leave out --covariates.")
    if exposure and model.family.link_name != "log":
        raise InputError(f"--exposure needs a log link, and the {family} family has none.")
    if time is None and (ar1 or time_effect):
        raise InputError("--ar1 and --time-effect need the column of years: give it with --time.")
    named = (
        columns_of(formula) if formula else [*options.names(covariates), *named_rasters(rasters)]
    )
    roles = Roles(list(named), [], time, offset, exposure, trials)
    points = read_points(
        data,
        coords=coords,
        value=value,
        lonlat=lonlat,
        crs=crs,
        others=roles.columns,
        rasters=rasters,
    )
    place = points.coordinates
    where: Any = read_table(knots_at, main=False).matrix(place.names) if knots_at else knots
    model = dataclasses.replace(model, knots=where, lonlat=place.lonlat)
    return _fitted(model, points, roles, [] if df is None else ["df"], units)


def _fitted(
    model: "KnotField", points: Points, roles: Roles, fixed: list[str], units: str | None
) -> Fitted:
    import pandas as pd

    table, place = points.table, points.coordinates
    if points.value in map(table.find, roles.covariates):
        raise InputError(f"{points.value!r} cannot explain itself. Leave it out of the covariates.")
    if roles.time is None:
        note("With no --time, all the rows are one time slice.")
    words = [name for name in roles.covariates if table.kind(name) == "text"]
    roles = dataclasses.replace(roles, text=words)
    x, y = dict(zip(place.names, points.x.T, strict=True)), pd.Series(points.y, name=points.value)
    with rows_labelled(table.rows):
        result = tj.fit(model, x, y, fixed=fixed, **roles.arguments(table))
    others = table.frame([name for name in roles.columns if table.find(name) not in x], words)
    return Fitted(
        "knots",
        result.posterior,
        list(place.names),
        points.value,
        points.x,
        place.lonlat,
        covariates=[name for name in roles.covariates if name in others and name != roles.time],
        site_columns={
            name: others[name].to_numpy(str if name in words else float) for name in others
        },
        units=units or points.units,
        crs=place.crs,
        extra={
            "roles": dataclasses.asdict(roles),
            "intervals": result.intervals() if result.uncertainty else {},
            "log_marginal_likelihood": result.log_marginal_likelihood,
            "converged": result.converged,
        },
    )


def roles_of(fitted: Fitted) -> Roles:
    return Roles(**fitted.extra["roles"])


def describe(fitted: Fitted) -> Summary:
    from tfield_jax.models.knots.figures import knot_sections, knot_values

    roles, posterior = roles_of(fitted), fitted.posterior
    values = knot_values(posterior, fitted.extra["intervals"])
    time = roles.time or "time"
    sections = knot_sections(posterior, values, fitted.value, fitted.coords, time, fitted.units)
    names = {"value": fitted.value, "coords": fitted.coords, "covariates": roles.covariates}
    outcome = {name: fitted.extra[name] for name in ("log_marginal_likelihood", "converged")}
    return Summary(sections, {"model": "knots", **names, **values, **outcome})
