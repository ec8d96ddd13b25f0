"""`tfield simulate` for a `Field`: whole maps that agree with the data."""

from typing import TYPE_CHECKING, Annotated

from typer import Option

import tfield_jax as tj
from tfield_jax.cli import options
from tfield_jax.cli.fitted import Fitted
from tfield_jax.cli.output import FIGURE_FORMATS, PAGE_FORMATS, Summary, write_sections, wrote
from tfield_jax.cli.predict import Columns, Predictor, choose_targets
from tfield_jax.cli.run_log import journal
from tfield_jax.core import limits
from tfield_jax.core.errors import InputError

if TYPE_CHECKING:
    import numpy as np

    from tfield_jax import io

Method = Annotated[
    str,
    Option(metavar="NAME", help="exact, spectral, or auto: exact up to 2,048 targets."),
]
Above = Annotated[
    float | None,
    Option(metavar="VALUE", help="Also report the share of the targets above this value."),
]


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
    method: Method = "auto",
    above: Above = None,
    level: options.Level = 0.95,
    seed: options.Seed = 0,
) -> Summary:
    import jax

    from tfield_jax import io
    from tfield_jax.report.simulation import draws_section, simulation_summary

    pictures = PAGE_FORMATS + FIGURE_FORMATS
    io.check_output(output, formats=(*io.RESULT_FORMATS, *pictures))
    limits.COLUMNS.check(draws, "The output, with a column for each draw,")
    targets = choose_targets(fitted, at, grid, bounds, rasters)
    x, covariates = all_rows(fitted, targets, draws)
    fields = tj.simulate(
        fitted.posterior,
        jax.random.key(seed),
        x,
        draws=draws,
        covariates=covariates,
        latent=latent,
        method=method,  # type: ignore[arg-type]
    )
    section, values = simulation_summary(fields, fitted.label, level, above)
    if output.suffix.lower() in pictures:
        shown = draws_section(
            x,
            fields,
            coords=fitted.coords,
            lonlat=fitted.lonlat,
            sites=fitted.sites,
            label=fitted.label,
        )
        title = f"Simulations of {fitted.label}"
        write_sections(output, title, [shown, section], command_first=fitted.command)
    else:
        names = [f"draw_{number}" for number in range(1, draws + 1)]
        io.write_results(
            output,
            targets,
            served(fitted, x, dict(zip(names, fields, strict=True))),
            units=dict.fromkeys(names, fitted.units) if fitted.units else None,
            attributes={"title": f"Simulations of {fitted.label}", "history": journal().command},
            coordinates=fitted.coordinates,
        )
    return Summary([section], values) + wrote(output)


def all_rows(
    fitted: Fitted, targets: "io.Targets", draws: int
) -> tuple["np.ndarray", "np.ndarray"]:
    """Coordinates and covariates of every target: a joint draw cannot be streamed."""
    import numpy as np

    from tfield_jax import io

    subject = f"Simulating {draws:,} draws at these targets"
    if isinstance(targets, io.Grid) and targets.mask is None:
        limits.SIMULATED_VALUES.check(draws * targets.size, subject)
    parts, count = [], 0
    for chunk in [targets] if isinstance(targets, io.Table) else targets.chunks():
        count += len(chunk)
        limits.SIMULATED_VALUES.check(draws * count, subject)
        parts.append(chunk.matrix([*fitted.coords, *fitted.covariates]))
    if not any(np.isfinite(part).all(axis=1).any() for part in parts):
        raise InputError(
            "There is no complete target to simulate at. Check the file given to --at."
        )
    rows = np.vstack(parts)
    return rows[:, : len(fitted.coords)], rows[:, len(fitted.coords) :]


def served(fitted: Fitted, x: "np.ndarray", columns: Columns) -> Predictor:
    """Hand the finished columns to the writer, one chunk of targets at a time."""
    import numpy as np
    from scipy.spatial import KDTree

    done = 0

    def serve(chunk: "io.Table") -> Columns:
        nonlocal done
        own, rows = chunk.matrix(fitted.coords), np.arange(done, done + len(chunk))
        done += len(chunk)
        if not np.array_equal(own, x[rows[0] : done] if len(own) else own, equal_nan=True):
            # A table that goes to a raster comes back in the raster's order.
            rows = KDTree(np.nan_to_num(x, nan=1e150)).query(own)[1]
        return {name: values[rows] for name, values in columns.items()}

    return serve
