"""`tfield variogram`: the sample semivariogram and its fitted curve."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import tfield_jax as tj
from tfield_jax.cli import options
from tfield_jax.cli.output import FIGURE_FORMATS, PAGE_FORMATS, Summary, write_sections, wrote
from tfield_jax.cli.reading import read_points, read_table
from tfield_jax.core.description import TextTable
from tfield_jax.core.errors import rows_labelled
from tfield_jax.report.content import Picture, Section

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from tfield_jax import io
    from tfield_jax.fitting.variogram import Variogram
    from tfield_jax.fitting.variogram_models import VariogramFit

_FIT_FIELDS = ("model", "nugget", "partial_sill", "length_scale")


def variogram(
    data: options.Data,
    *,
    output: Annotated[
        Path | None,
        Option("--output", "-o", help="A .png, .pdf or .svg figure, an .html page, or a table."),
    ] = None,
    coords: options.Coords = None,
    value: options.Value = None,
    lonlat: options.Lonlat = None,
    transform: options.Transform = None,
    trend: options.Trend = "constant",
    covariates: options.Covariates = None,
    width: Annotated[float | None, Option(help="Each class's width; km on lon/lat.")] = None,
    cutoff: Annotated[
        float | None, Option(help="The longest distance. Default: a third of the diagonal.")
    ] = None,
    azimuths: Annotated[
        str | None, Option(metavar="A,B", help="Directions, clockwise from north: 0,45,90,135.")
    ] = None,
    angle_tolerance: Annotated[
        float | None, Option(help="How many degrees a pair may lie from its direction.")
    ] = None,
    kernel: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="exponential, spherical, gaussian, wave or linear. Default: the best fit.",
        ),
    ] = None,
    weighted: Annotated[
        bool, Option("--weighted", help="Weigh the classes by pairs/distance², as gstat does.")
    ] = False,
    time: Annotated[
        str | None, Option(metavar="COLUMN", help="Pool over the years in this column.")
    ] = None,
    site: options.Site = None,
    sites: options.Sites = None,
    anomalies: Annotated[
        bool, Option("--anomalies", help="Take out each site's mean over the years.")
    ] = False,
) -> Summary:
    """Draw how values differ with distance and direction, with a fitted curve."""
    from tfield_jax import io

    if output:
        formats = (*FIGURE_FORMATS, *PAGE_FORMATS, *io.TABLE_FORMATS)
        io.check_output(output, inputs=[data], formats=formats)
    others = options.names(covariates)
    if time or site or sites:
        table, coordinates, value, y = _read_years(data, sites, site, time, value, coords, lonlat)
    else:
        points = read_points(data, coords=coords, value=value, lonlat=lonlat, others=others)
        table, coordinates, value, y = points.table, points.coordinates, points.value, points.y
    with rows_labelled(table.rows):
        sample = tj.variogram(
            table.matrix(coordinates.names),
            y,
            width=width,
            cutoff=cutoff,
            azimuths=options.numbers(azimuths, "--azimuths") if azimuths else None,
            angle_tolerance=angle_tolerance,
            lonlat=coordinates.lonlat,
            transform=None if transform == "none" else transform,
            trend=trend or "constant",
            covariates=table.frame(others) if others else None,
            anomalies=anomalies,
        )
    quantity = value if transform in (None, "none") else f"{transform} {value}"
    summary = _summary(sample, kernel, weighted, quantity, coordinates.lonlat)
    if output is None:
        return summary
    if output.suffix.lower() in FIGURE_FORMATS + PAGE_FORMATS:
        write_sections(output, f"Variogram of {quantity}", summary.sections)
    else:
        io.write_table(output, summary.values["classes"])
    return summary + wrote(output)


def _read_years(
    data: Path,
    sites: Path | None,
    site: str | None,
    time: str | None,
    value: str | None,
    coords: str | None,
    lonlat: bool | None,
) -> tuple["io.Table", "io.Coordinates", str, Any]:
    """The sites' table and coordinates, the values' name, and the years × sites array."""
    from tfield_jax import io

    table, listed = read_table(data), read_table(sites, main=False) if sites else None
    maxima = io.read_maxima(table, site, time, [value] if value else [], sites=listed)
    located = io.match_sites(maxima, table if listed is None else listed, site)
    coordinates = io.find_coordinates(located, options.names(coords) or None, lonlat)
    return located, coordinates, maxima.responses[0], maxima.values


def _summary(
    sample: "Variogram", kernel: str | None, weighted: bool, quantity: str, lonlat: bool
) -> Summary:
    fit = sample.fit(kernel, weighted=weighted)
    classes = {name: getattr(sample, name) for name in ("distance", "semivariance", "pairs")}
    panels, values = {quantity: (sample, fit)}, {"fit": _fields(fit)}
    if sample.azimuth is not None:
        classes = {"azimuth": sample.azimuth} | classes
        parts = {azimuth: sample.along(azimuth) for azimuth in dict.fromkeys(sample.azimuth)}
        panels = {
            f"{quantity}, azimuth {azimuth:g}°": (part, part.fit(fit.model, weighted=weighted))
            for azimuth, part in parts.items()
        }
        fits = [_fields(own) for _, own in panels.values()]
        values["fit_by_azimuth"] = dict(zip(map("{:g}".format, parts), fits, strict=True))

    def draw() -> "Figure":
        from tfield_jax.fitting.variogram_figure import variogram_figure

        return variogram_figure(panels, "distance (km)" if lonlat else "distance")

    section = Section(
        "Variogram",
        [f"{title}: {own}." for title, (_, own) in panels.items()],
        [TextTable(list(classes), list(zip(*classes.values(), strict=True)))],
        [Picture("Each marker is a class of pairs, larger the more pairs it holds.", draw)],
    )
    return Summary([section], values | {"classes": classes, "variance": sample.variance})


def _fields(fit: "VariogramFit") -> dict[str, Any]:
    return {name: getattr(fit, name) for name in _FIT_FIELDS}
