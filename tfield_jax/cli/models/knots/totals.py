"""`tfield totals`: a survey's index of abundance."""

from pathlib import Path
from typing import Annotated, Any, cast

import tfield_jax as tj
from tfield_jax.cli import options
from tfield_jax.cli.adapter import load
from tfield_jax.cli.lazy import io
from tfield_jax.cli.models.knots.adapter import KnotAdapter
from tfield_jax.cli.options import flag
from tfield_jax.cli.output import Summary, check_output, deliver
from tfield_jax.cli.reading import placed, read_table
from tfield_jax.core.errors import InputError, rows_labelled

Area = Annotated[str, flag("VALUE|COLUMN", "The area of every cell, or a column of areas.")]
Years = Annotated[str | None, flag("A,B", "The years to total. By default, the fitted ones.")]


def totals(
    model: options.ModelFile,
    *,
    at: Annotated[Path, flag("CELLS", "A table or raster of the area's cells.")],
    area: Area = "1",
    years: Years = None,
    rasters: options.Rasters = None,
    level: options.Level = 0.95,
    draws: options.Draws = 2000,
    seed: options.Seed = 0,
    output: options.OptionalOutput = None,
) -> Summary:
    """Compute an abundance index: each year's total over an area, with its CV and interval."""
    from tfield_jax.models.knots.figures import totals_section

    check_output(output, io.TABLE_FORMATS)
    fitted = cast(KnotAdapter, load(model, "knots"))
    schema = fitted.schema
    table, time = placed(read_table(at), schema, rasters), schema.column("time") or "time"
    if table.has(time) and years:
        raise InputError(f"{at} gives each cell's {time!r}, so leave out --years.")
    wanted = options.numbers(years, "--years") if years else fitted.posterior.times
    cells = fitted.arguments(table, None if table.has(time) else float(wanted[0]), usual=False)
    del cells["trials"]
    if not table.has(time):
        cells |= {"time": None, "times": wanted}
    with rows_labelled(table.rows):
        result = tj.analysis.area_totals(
            fitted.posterior,
            **cells,
            areas=_areas(table, area),
            level=level,
            draws=draws,
            seed=seed,
        )
    section = totals_section(result, time, schema.label, level)
    columns = {time if key == "time" else key: values for key, values in vars(result).items()}
    summary = Summary([section], {"level": level, **vars(result)})
    return deliver(summary, output, f"Totals of {schema.label}", columns)


def _areas(table: "io.Table", area: str) -> Any:
    try:
        return float(area)
    except ValueError:
        return table.numbers(area)
