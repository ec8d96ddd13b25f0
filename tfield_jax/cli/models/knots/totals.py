"""`tfield totals`: a survey's index of abundance."""

from pathlib import Path
from typing import Annotated, Any, cast

import tfield_jax as tj
from tfield_jax.cli import options
from tfield_jax.cli.adapter import load
from tfield_jax.cli.lazy import io, jax, np
from tfield_jax.cli.models.knots.adapter import KnotAdapter
from tfield_jax.cli.options import flag
from tfield_jax.cli.output import Summary, check_output, deliver
from tfield_jax.cli.reading import placed, read_table
from tfield_jax.core import limits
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
    """Total a survey model's expected value over an area, for each year, with intervals."""
    from tfield_jax.models.knots.figures import totals_section

    check_output(output, io.TABLE_FORMATS)
    fitted = cast(KnotAdapter, load(model, "knots"))
    schema = fitted.schema
    table, time = placed(read_table(at), schema, rasters), schema.column("time") or "time"
    if table.has(time) and years:
        raise InputError(f"{at} gives each cell's {time!r}, so leave out --years.")
    wanted = options.numbers(years, "--years") if years else fitted.posterior.times
    cells = _cells(fitted, table, area, [None] if table.has(time) else list(wanted))
    with rows_labelled(list(table.rows) * len(wanted)):
        result = tj.analysis.area_totals(
            fitted.posterior, **cells, level=level, draws=draws, seed=seed
        )
    section = totals_section(result, time, schema.label, level)
    columns = {time if key == "time" else key: values for key, values in vars(result).items()}
    summary = Summary([section], {"level": level, **vars(result)})
    return deliver(summary, output, f"Totals of {schema.label}", columns)


def _cells(fitted: KnotAdapter, table: "io.Table", area: str, years: list[Any]) -> dict[str, Any]:
    """The arguments of `area_totals`, with the table's cells repeated for each year."""
    try:
        areas = np.full(len(table), float(area))
    except ValueError:
        areas = table.numbers(area)
    limits.ROWS.check(len(table) * len(years), "The total over all the years")
    parts = [fitted.arguments(table, year, usual=False) | {"areas": areas} for year in years]
    for part in parts:
        del part["trials"]
    return jax.tree.map(lambda *columns: np.concatenate(columns), *parts)
