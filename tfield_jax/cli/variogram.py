"""`tfield variogram`: the sample semivariogram and its fitted curve."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import tfield_jax as tj
from tfield_jax.cli import options
from tfield_jax.cli.lazy import io
from tfield_jax.cli.options import flag
from tfield_jax.cli.output import Summary, check_output, deliver
from tfield_jax.cli.reading import (
    BELOW_LIMIT,
    Coords,
    Covariates,
    Lonlat,
    TableFlags,
    Value,
    chooses_rows,
    read_years,
)
from tfield_jax.core.description import TextTable
from tfield_jax.core.errors import rows_labelled, warn
from tfield_jax.report.content import Picture, Section

if TYPE_CHECKING:
    from tfield_jax.fitting.variogram import Variogram
    from tfield_jax.fitting.variogram_models import VariogramFit

_FIT_FIELDS = ("model", "nugget", "partial_sill", "length_scale")


def variogram(
    data: options.Data,
    *,
    output: Annotated[
        Path | None,
        flag("--output -o FILE", "A .png, .pdf or .svg figure, an .html page, or a table."),
    ] = None,
    coords: Coords = None,
    value: Value = None,
    lonlat: Lonlat = None,
    transform: options.Transform = None,
    trend: options.Trend = "constant",
    covariates: Covariates = None,
    width: Annotated[
        float | None,
        flag("NUMBER", "The width of each lag class (in km for longitude and latitude)."),
    ] = None,
    cutoff: Annotated[
        float | None,
        flag(
            "NUMBER",
            "The longest lag distance. By default, a third of the diagonal of the data's extent.",
        ),
    ] = None,
    azimuths: Annotated[
        str | None,
        flag(
            "A,B",
            "Directions for directional variograms, in degrees clockwise from north, such as "
            "0,45,90,135.",
        ),
    ] = None,
    angle_tolerance: Annotated[
        float | None, flag("NUMBER", "How many degrees a pair may lie from its direction.")
    ] = None,
    kernel: Annotated[
        str | None,
        flag(
            "NAME",
            "The variogram model: exponential, spherical, gaussian, wave or linear. By default, "
            "the one that fits best.",
        ),
    ] = None,
    weighted: Annotated[
        bool,
        flag("--weighted", "Weight the lag classes by pairs/distance² in the fit, as gstat does."),
    ] = False,
    time: Annotated[
        str | None,
        flag("COLUMN", "The column of years. Pairs are formed within each year, and pooled."),
    ] = None,
    site: options.Site = None,
    sites: options.Sites = None,
    anomalies: Annotated[
        bool, flag("--anomalies", "Subtract each site's mean over the years first.")
    ] = False,
) -> Summary:
    """Compute the sample variogram, by direction if asked, and fit a variogram model to it."""
    check_output(output, io.TABLE_FORMATS, [data])
    layout = TableFlags(coords=coords, value=value, lonlat=lonlat)
    others = options.names(covariates)
    if time or ((site or sites) and not chooses_rows()):
        maxima, _, listed = read_years(
            data, sites, site=site, time=time, values=[value] if value else []
        )
        table = io.match_sites(maxima, listed, site)
        schema, y = replace(layout.schema(table), value=maxima.responses[0]), maxima.measured()
    else:
        table, layout = layout.samples(data, sites, site, others)
        table, schema = layout.read(table, others, limits=True)
        y = table.numbers(schema.value)
        if below := int(table.numbers(BELOW_LIMIT).sum()):
            warn(f"The variogram takes the {below:,} non-detects at their detection limit.")
    with rows_labelled(table.rows):
        sample = tj.variogram(
            table.matrix(schema.coordinates),
            y,
            width=width,
            cutoff=cutoff,
            azimuths=options.numbers(azimuths, "--azimuths") if azimuths else None,
            angle_tolerance=angle_tolerance,
            lonlat=schema.lonlat,
            transform=None if transform == "none" else transform,
            trend=trend or "constant",
            covariates=table.frame(others) if others else None,
            anomalies=anomalies,
        )
    quantity = schema.value if transform in (None, "none") else f"{transform} {schema.value}"
    summary = _summary(replace(sample, label=quantity), kernel, weighted)
    return deliver(summary, output, f"Variogram of {quantity}", summary.values["classes"])


def _summary(sample: "Variogram", kernel: str | None, weighted: bool) -> Summary:
    from tfield_jax.fitting.variogram_models import CAPTION

    fit = sample.fit(kernel, weighted=weighted)
    classes = {name: getattr(sample, name) for name in ("distance", "semivariance", "pairs")}
    panels, values = {sample.label: (sample, fit)}, {"fit": _fields(fit)}
    if sample.azimuth is not None:
        classes = {"azimuth": sample.azimuth} | classes
        panels = {
            title: (part, part.fit(fit.model, weighted=weighted))
            for title, part in sample.by_direction().items()
        }
        fits = [_fields(own) for _, own in panels.values()]
        azimuths = map("{:g}".format, dict.fromkeys(sample.azimuth))
        values["fit_by_azimuth"] = dict(zip(azimuths, fits, strict=True))

    section = Section(
        "Variogram",
        [f"{title}: {own}." for title, (_, own) in panels.items()],
        [TextTable(list(classes), list(zip(*classes.values(), strict=True)))],
        [Picture.of(CAPTION, "drawing.variogram:variogram_figure", panels, sample.distance_label)],
    )
    return Summary([section], values | {"classes": classes, "variance": sample.variance})


def _fields(fit: "VariogramFit") -> dict[str, Any]:
    return {name: getattr(fit, name) for name in _FIT_FIELDS}
