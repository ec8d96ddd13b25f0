"""`tfield polygons`: a field's mean over each polygon, and the area above a limit."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument

from tfield_jax.cli import options
from tfield_jax.cli.adapter import load
from tfield_jax.cli.lazy import io
from tfield_jax.cli.options import flag
from tfield_jax.cli.output import Summary, wrote
from tfield_jax.cli.places import Hold
from tfield_jax.cli.reading import named_rasters, read_options
from tfield_jax.core.description import TextTable, percent
from tfield_jax.core.errors import InputError, note
from tfield_jax.report.content import Section

_MOST_SHOWN = 30


def polygons(
    model: options.ModelFile,
    shapes: Annotated[
        Path, Argument(metavar="POLYGONS", help="A Shapefile, GeoPackage, GeoParquet or GeoJSON.")
    ],
    *,
    output: Annotated[
        Path | None,
        flag(
            "--output -o FILE",
            "The file to write: a table, or a GIS file of the polygons with their results.",
        ),
    ] = None,
    above: Annotated[float | None, flag("VALUE", "Also give the area above this value.")] = None,
    level: options.Level = 0.95,
    year: options.Year = None,
    hold: Hold = None,
    rasters: options.Rasters = None,
    draws: options.Draws = 2000,
    seed: options.Seed = 0,
) -> Summary:
    """Estimate the mean over each polygon, and the area above a limit, with intervals."""
    from tfield_jax.io.polygon_prediction import predict_polygons
    from tfield_jax.io.polygons import Polygons
    from tfield_jax.io.write import write_polygons

    posterior, read = load(model).posterior, Polygons.of(shapes, read_options())
    if output is not None:
        io.check_output(output, formats=[*io.TABLE_FORMATS, *io.output.FEATURE_FORMATS])
    held, layers = options.pairs(hold, "--hold", "depth=5"), named_rasters(rasters)
    when = _when(posterior, year)
    if (time := posterior.schema.column("time")) in posterior.schema.covariates and "time" in when:
        held = {str(time): when["time"], **held}
    asked: dict[str, Any] = {"above": above, "level": level, "draws": draws, "seed": seed}
    found = predict_polygons(posterior, read, hold=held, rasters=layers, **asked, **when)
    names = read.table.text_columns[:1]
    labels = read.table.text(names[0]) if names else read.table.rows
    rows = [[label, *row] for label, row in zip(labels.tolist(), found.to_numpy(), strict=True)]
    unit = "km" if posterior.schema.lonlat else io.crs.length_unit(posterior.schema.crs)
    story = (
        f"Means of {posterior.schema.label}, with {percent(level)} intervals. Areas are in "
        f"{f'{unit}²' if unit else 'the square of the unit of the coordinates'}."
    ) + f" These are the first {_MOST_SHOWN} of {len(rows):,}." * (len(rows) > _MOST_SHOWN)
    table = TextTable([names[0] if names else "polygon", *found.columns], rows[:_MOST_SHOWN])
    summary = Summary(
        [Section("Polygons", [story], [table])], {"polygons": found.to_dict("records")}
    )
    if output is None:
        return summary
    write_polygons(output, read, {name: column.to_numpy() for name, column in found.items()})
    return summary + wrote(output)


def _when(posterior: Any, year: float | None) -> dict[str, Any]:
    """The year, under the keyword that the model has for it."""
    if posterior.kind == "field" and year is not None:
        raise InputError("--year does not apply to a field model. Fix a time with --hold.")
    if posterior.kind == "wishart":
        note(f"These are the values of {'a future year' if year is None else f'{year:g}'}.")
        return {"year": year}
    if posterior.kind == "knots" and year is None and len(posterior.times) > 1:
        note(
            f"These are the values of the last year, {(year := posterior.times[-1]):g}. See --year."
        )
    return {} if year is None else {"time": year}
