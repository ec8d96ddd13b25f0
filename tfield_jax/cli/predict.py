"""Prediction for any model: where to predict, and the columns that are written."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from tfield_jax.cli.fitted import Fitted
from tfield_jax.cli.options import numbers
from tfield_jax.cli.output import Summary
from tfield_jax.cli.reading import named_rasters, read_options
from tfield_jax.cli.run_log import journal
from tfield_jax.core import limits
from tfield_jax.core.errors import InputError, listing, note
from tfield_jax.report.content import Section

if TYPE_CHECKING:
    import numpy as np

    from tfield_jax import io
    from tfield_jax.distributions import Distribution

Columns: TypeAlias = "dict[str, np.ndarray]"
Predictor: TypeAlias = "Callable[[io.Table], Columns]"

_IN_DATA_UNITS = ("median", "lower", "upper", "mean", "sd", "level")


def distribution_columns(
    distribution: "Distribution", level: float, exceed: float | None = None
) -> Columns:
    """The columns of every model's predictions, imported late so that `--help` stays quick."""
    from tfield_jax.io import grid_prediction

    return grid_prediction.distribution_columns(distribution, level, exceed)


def check_target_flags(at: Path | None, grid: str | None, bounds: str | None) -> None:
    """Catch a slip in these flags before a long fit, not after it."""
    from tfield_jax import io

    if at and (grid or bounds):
        raise InputError("--at gives the targets, so leave out --grid and --bounds.")
    if at and at != Path("-") and not at.expanduser().exists():
        raise InputError(f"There is no file {at} to take the targets from. Check --at.")
    if at and at.expanduser().is_file():
        limits.STREAM_BYTES.check(at.expanduser().stat().st_size, str(at))
    if grid:
        io.parse_shape(grid)


def choose_targets(
    fitted: Fitted,
    at: Path | None = None,
    grid: str | None = None,
    bounds: str | None = None,
    rasters: Sequence[Path] | None = None,
    *,
    main: bool = True,
) -> "io.Targets":
    """The user's points or grid. Failing those, a grid where one will do, or else the sites."""
    from tfield_jax import io

    check_target_flags(at, grid, bounds)
    layers = named_rasters(rasters)
    if at:
        return io.read_targets(at, fitted.coordinates, read_options(main), rasters=layers)
    lacking = [name for name in fitted.covariates if name not in layers]
    if lacking and (grid or bounds or not fitted.site_columns):
        raise InputError(
            f"The model needs {listing(lacking)} at each target, which a bare grid lacks. Give "
            "--at a table or raster that has those columns, or a --raster named after each."
        )
    if not (grid or bounds) and (lacking or len(fitted.coords) > 2):
        reason = f"lacks {listing(lacking)}" if lacking else "suits one or two coordinates"
        note(f"Predicted at the data's own sites, as a grid {reason}. Give other points with --at.")
        return table_of(fitted, fitted.sites, fitted.site_columns)
    cells = io.Grid.covering(
        fitted.sites,
        shape=io.parse_shape(grid) if grid else None,
        names=tuple(fitted.coords),
        lonlat=fitted.lonlat,
        crs=fitted.crs,
        bounds=numbers(bounds, "--bounds") if bounds else None,
    )
    if not grid:
        shape = "x".join(map(str, reversed(cells.shape)))
        note(f"Predicted on a {shape} grid. Choose another with --grid, or points with --at.")
    return io.with_rasters(cells, fitted.coordinates, layers) if layers else cells


def table_of(fitted: Fitted, points: "np.ndarray", others: Mapping[str, Any]) -> "io.Table":
    """Targets that we made ourselves, in the form that a predictor takes."""
    import pandas as pd

    from tfield_jax import io

    columns = {**dict(zip(fitted.coords, points.T, strict=True)), **others}
    return io.Table("the sites", pd.DataFrame(columns, index=range(1, len(points) + 1)))


def write_predictions(
    fitted: Fitted, predictor: Predictor, targets: "io.Targets", output: Path
) -> Summary:
    """Stream the targets through the predictor into a file."""
    from tfield_jax import io

    count = io.write_results(
        output,
        targets,
        predictor,
        units=dict.fromkeys(_IN_DATA_UNITS, fitted.units) if fitted.units else None,
        attributes={"title": f"Predictions of {fitted.label}", "history": journal().command},
        coordinates=fitted.coordinates,
    )
    line = f"Wrote {count:,} prediction{'s' * (count != 1)} of {fitted.label} to {output}"
    return Summary([Section("", [line])], {"targets": count, "files": [output]})
