"""Arguments and flags that several commands share, so that all spell and explain them alike."""

import math
from pathlib import Path
from typing import Annotated

from typer import Argument, BadParameter, Option

from tfield_jax.core.errors import InputError


def _probability(level: float | None) -> float | None:
    if level is not None and not 0 < level < 1:
        raise BadParameter(f"{level:g} is not between 0 and 1. For 95%, give 0.95.")
    return level


def _seed(seed: int | None) -> int | None:
    if seed is not None and not 0 <= seed < 2**32:
        raise BadParameter(f"{seed} is not between 0 and {2**32 - 1}.")
    return seed


def _finite(value: float | None) -> float | None:
    if value is not None and not math.isfinite(value):
        raise BadParameter(f"{value} is not a finite number.")
    return value


Data = Annotated[
    Path,
    Argument(
        metavar="DATA",
        help="Delimited text, Excel, Parquet, GeoJSON, GSLIB, NetCDF, a raster, or - for a pipe.",
    ),
]
ModelFile = Annotated[Path, Argument(metavar="MODEL", help="A model saved by fit or map.")]

_OUTPUT = Option("--output", "-o", help="The file to write. Its extension picks the format.")
Output = Annotated[Path, _OUTPUT]
OptionalOutput = Annotated[Path | None, _OUTPUT]
Folder = Annotated[Path, Option("--output", "-o", metavar="DIR", help="The folder to write into.")]

Coords = Annotated[
    str | None,
    Option(metavar="X,Y", help="The coordinate columns. Obvious ones are recognised."),
]
Value = Annotated[str | None, Option(metavar="COLUMN", help="The column of measured values.")]
Lonlat = Annotated[
    bool | None,
    Option(
        "--lonlat/--no-lonlat",
        help="Whether the coordinates are longitude and latitude, in degrees.",
        show_default=False,
    ),
]
Time = Annotated[str | None, Option(metavar="COLUMN", help="The column of years or dates.")]
Site = Annotated[str | None, Option(metavar="COLUMN", help="The column of site names.")]
Sites = Annotated[
    Path | None,
    Option(metavar="FILE", help="The sites' coordinates and covariates, if not beside the values."),
]
Covariates = Annotated[
    str | None, Option(metavar="A,B", help="Columns that explain part of the mean.")
]
Rasters = Annotated[
    list[Path] | None,
    Option(
        "--raster",
        help="A raster to sample as a covariate, named after its file. May be repeated.",
    ),
]
Units = Annotated[str | None, Option(help="The values' units, for labels and files: mg/kg.")]
Crs = Annotated[str | None, Option(help="The coordinates' reference system: EPSG:28992.")]

_KERNELS = (
    *("exponential", "matern32", "matern52", "matern", "gaussian"),
    *("power-exponential", "rational-quadratic", "spherical", "wave"),
)
Kernel = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help=f"{', '.join(_KERNELS)}. A field's is chosen by the evidence.",
        autocompletion=lambda: _KERNELS,
    ),
]
Transform = Annotated[
    str | None, Option(metavar="NAME", help="Model the values' log or boxcox transform, or none.")
]
Trend = Annotated[
    str | None,
    Option(metavar="NAME", help="The mean: zero, constant, linear, quadratic or (wishart) spline."),
]
Nugget = Annotated[
    float | None,
    Option(help="Hold the ratio of noise to field variance at this value, and do not fit it."),
]
Df = Annotated[
    float | None,
    Option(help="Hold the degrees of freedom at this value (inf: Gaussian), and do not fit them."),
]

At = Annotated[
    Path | None, Option(metavar="POINTS", help="A table of points, or a raster, to predict at.")
]
Grid = Annotated[
    str | None, Option(metavar="NXxNY", help="A grid over the data to predict on: 500x400.")
]
Bounds = Annotated[
    str | None,
    Option(metavar="W,S,E,N", help="The edges of the grid, if not those of the data."),
]
Level = Annotated[float, Option(callback=_probability, help="The probability of the intervals.")]
Exceed = Annotated[
    float | None, Option(callback=_finite, help="Add the probability of exceeding this value.")
]
Latent = Annotated[
    bool, Option("--latent", help="The field itself, without the noise of a new measurement.")
]
Tolerance = Annotated[
    float,
    Option(min=0, help="The error allowed for speed, as a share of the spread. 0 is exact."),
]
Year = Annotated[float | None, Option(callback=_finite, help="The year that the answer is for.")]
Draws = Annotated[int, Option(min=1, metavar="N", help="The number of random draws.")]
Seed = Annotated[int, Option(callback=_seed, metavar="N", help="The seed of random draws.")]
Against = Annotated[
    Path | None, Option(metavar="TEST", help="Score these held-out data, laid out as the fitted.")
]


def names(text: str | None) -> list[str]:
    """The items of a comma-separated flag."""
    return [name.strip() for name in (text or "").split(",") if name.strip()]


def numbers(text: str, flag: str) -> list[float]:
    try:
        return [float(item) for item in text.split(",")]
    except ValueError:
        raise InputError(f"{flag} takes numbers with commas between, not {text!r}.") from None
