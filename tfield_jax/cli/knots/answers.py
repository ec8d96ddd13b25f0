"""Predicting, simulating, totalling and validating with a saved `KnotField`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import tfield_jax as tj
from tfield_jax.cli import options
from tfield_jax.cli.fitted import Fitted, load_fitted
from tfield_jax.cli.knots.fitting import roles_of
from tfield_jax.cli.output import FIGURE_FORMATS, PAGE_FORMATS, Summary, write_sections, wrote
from tfield_jax.cli.predict import Columns, Predictor, choose_targets, distribution_columns
from tfield_jax.cli.preview import prediction_section
from tfield_jax.cli.reading import named_rasters, read_table
from tfield_jax.cli.run_log import journal
from tfield_jax.cli.validate import Folds, Scheme, validation_summary
from tfield_jax.core import limits
from tfield_jax.core.errors import InputError, note, rows_labelled
from tfield_jax.report.content import Section

if TYPE_CHECKING:
    from tfield_jax import io
    from tfield_jax.models.knots.survey import Samples

Link = Annotated[bool, Option("--link", help="The linear predictor, on the link's scale.")]
Prior = Annotated[
    bool, Option("--prior", help="New fields from the fitted parameters, ignoring the data.")
]
Residuals = Annotated[
    Path | None, Option(metavar="FILE", help="Write each fitted row's quantile residual here.")
]
Area = Annotated[
    str, Option(metavar="VALUE|COLUMN", help="The area of every cell, or a column of areas.")
]
Years = Annotated[
    str | None, Option(metavar="A,B", help="The years to total. By default, the fitted ones.")
]


def predictor(
    fitted: Fitted,
    *,
    level: options.Level = 0.95,
    exceed: options.Exceed = None,
    latent: options.Latent = False,
    link: Link = False,
    year: options.Year = None,
) -> Predictor:
    if fitted.posterior.model.family.name == "binomial" and not (latent or link):
        note("The predictions are of a new count of successes. For their chance, use --latent.")

    def predict(chunk: "io.Table") -> Columns:
        law = fitted.posterior.predict_at(_targets(fitted, chunk, year), latent=latent, link=link)
        return distribution_columns(law, level, exceed)

    return predict


def _targets(fitted: Fitted, table: "io.Table", year: float | None) -> "Samples":
    """At `year`, or else at the table's own times, or else in the last fitted slice."""
    roles, posterior = roles_of(fitted), fitted.posterior
    if year is None and roles.time and not table.has(roles.time):
        year = float(posterior.times[-1])
        note(f"The targets have no {roles.time!r}, so it is the last, {year:g}. See --year.")
    with rows_labelled(table.rows):
        given = roles.arguments(table, year, fitted.site_columns)
        return posterior.targets(table.matrix(fitted.coords), **given)


def maps(fitted: Fitted) -> list[Section]:
    import numpy as np

    from tfield_jax import io
    from tfield_jax.models.knots.figures import maps_section

    if len(fitted.coords) != 2:
        return [prediction_section(fitted, predictor(fitted))]
    grid = io.Grid.covering(fitted.sites, shape=(90, 90), names=fitted.coords, lonlat=fitted.lonlat)
    cells = np.vstack([chunk.matrix(fitted.coords) for chunk in grid.chunks()])
    return [maps_section(fitted.posterior, cells, fitted.coords, fitted.label)]


def simulate(
    fitted: Fitted,
    *,
    output: options.Output,
    at: options.At = None,
    grid: options.Grid = None,
    bounds: options.Bounds = None,
    rasters: options.Rasters = None,
    draws: options.Draws = 10,
    latent: options.Latent = False,
    link: Link = False,
    year: options.Year = None,
    prior: Prior = False,
    seed: options.Seed = 0,
) -> Summary:
    import jax

    from tfield_jax import io

    io.check_output(output, formats=io.RESULT_FORMATS)
    limits.COLUMNS.check(draws, "The output, with a column for each draw,")
    targets = choose_targets(fitted, at, grid, bounds, rasters)
    realised = fitted.posterior.realise(jax.random.key(seed), draws, prior=prior)
    names = [f"draw_{number}" for number in range(1, draws + 1)]

    def read(chunk: "io.Table") -> Columns:
        values = realised.at(_targets(fitted, chunk, year), latent=latent, link=link)
        return dict(zip(names, values, strict=True))

    count = io.write_results(
        output,
        targets,
        read,
        units=dict.fromkeys(names, fitted.units) if fitted.units and not link else None,
        attributes={"title": f"Simulations of {fitted.label}", "history": journal().command},
        coordinates=fitted.coordinates,
    )
    line = f"{draws:,} joint draw{'s' * (draws != 1)} of {fitted.label} at {count:,} targets."
    summary = Summary([Section("Simulation", [line])], {"draws": draws, "targets": count})
    return summary + wrote(output)


def totals(
    model: options.ModelFile,
    *,
    at: Annotated[Path, Option(metavar="CELLS", help="A table or raster of the area's cells.")],
    area: Area = "1",
    years: Years = None,
    rasters: options.Rasters = None,
    level: options.Level = 0.95,
    draws: options.Draws = 2000,
    seed: options.Seed = 0,
    output: options.OptionalOutput = None,
) -> Summary:
    """Total a survey model's expected value over an area, for each year, with intervals."""
    from tfield_jax import io
    from tfield_jax.models.knots.figures import totals_section

    fitted, pictures = load_fitted(model, "knots"), PAGE_FORMATS + FIGURE_FORMATS
    if output:
        io.check_output(output, formats=(*io.TABLE_FORMATS, *pictures))
    table, time = _with_rasters(fitted, read_table(at), rasters), roles_of(fitted).time or "time"
    if table.has(time) and years:
        raise InputError(f"{at} gives each cell's {time!r}, so leave out --years.")
    wanted = options.numbers(years, "--years") if years else fitted.posterior.times
    cells = _cells(fitted, table, area, [None] if table.has(time) else list(wanted))
    with rows_labelled(list(table.rows) * len(wanted)):
        result = tj.analysis.area_totals(
            fitted.posterior, **cells, level=level, draws=draws, seed=seed
        )
    section = totals_section(result, time, fitted.label, level)
    summary = Summary([section], {"level": level, **vars(result)})
    if output is None:
        return summary
    if output.suffix.lower() in pictures:
        write_sections(output, f"Totals of {fitted.label}", [section], command_first=fitted.command)
    else:
        io.write_table(
            output, {time if key == "time" else key: v for key, v in vars(result).items()}
        )
    return summary + wrote(output)


def _cells(fitted: Fitted, table: "io.Table", area: str, years: list[Any]) -> dict[str, Any]:
    """The arguments of `area_totals`, with the table's cells repeated for each year."""
    import jax
    import numpy as np

    try:
        areas = np.full(len(table), float(area))
    except ValueError:
        areas = table.numbers(area)
    limits.ROWS.check(len(table) * len(years), "The total over all the years")
    shared, parts = {"x": table.matrix(fitted.coords), "areas": areas}, []
    for year in years:
        given = roles_of(fitted).arguments(table, year)
        time = given["time"] if year is None else np.full(len(table), year)
        parts.append(
            shared | {"time": time, "covariates": given["covariates"], "offset": given["offset"]}
        )
    return jax.tree.map(lambda *columns: np.concatenate(columns), *parts)


def validate(
    fitted: Fitted,
    *,
    against: options.Against = None,
    scheme: Scheme = None,
    folds: Folds = 10,
    level: options.Level = 0.95,
    seed: options.Seed = 0,
    rasters: options.Rasters = None,
    residuals: Residuals = None,
) -> Summary:
    from tfield_jax import io
    from tfield_jax.models.knots.figures import residuals_section

    if residuals:
        io.check_output(residuals, formats=io.TABLE_FORMATS)
    posterior, roles = fitted.posterior, roles_of(fitted)
    settings: dict[str, Any] = {"scheme": scheme, "folds": folds, "level": level, "seed": seed}
    if against is None:
        validation = tj.analysis.validate(posterior, **settings)
    else:
        table = _with_rasters(fitted, read_table(against), rasters)
        table = table.complete([*fitted.coords, fitted.value, *roles.columns])
        test = table.matrix(fitted.coords), table.frame([fitted.value])[fitted.value]
        with rows_labelled(table.rows):
            validation = tj.analysis.validate(
                posterior, *test, **settings, **roles.arguments(table)
            )
    values = tj.analysis.quantile_residuals(posterior, seed=seed)
    total = float(validation.cases.log_density.sum())
    line = f"The held-out log density is {total:,.1f} in all. Of two models, the higher is better."
    sections = [Section("", [line]), residuals_section(posterior, values, fitted.coords)]
    summary = validation_summary(validation, fitted.label) + Summary(
        sections, {"log_density": total}
    )
    if residuals is None:
        return summary
    sites = dict(zip(fitted.coords, fitted.sites.T, strict=True)) | dict(fitted.site_columns)
    io.write_table(residuals, sites | {fitted.value: posterior.survey.y, "residual": values})
    return summary + wrote(residuals)


def _with_rasters(fitted: Fitted, table: "io.Table", rasters: list[Path] | None) -> "io.Table":
    from tfield_jax import io

    return io.with_rasters(table, fitted.coordinates, named_rasters(rasters)) if rasters else table
