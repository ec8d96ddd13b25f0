"""Arguments and flags that several commands share, so that all spell and explain them alike."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, final

from typer import Argument, BadParameter, Option

from tfield_jax.core.errors import InputError
from tfield_jax.core.registry import KERNELS, MODELS, TRANSFORMS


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


def flag(form: str, explanation: str, **settings: Any) -> Any:
    """A flag. Its `form` has any spellings but its parameter's name, and its value: "-o DIR"."""
    spellings = [word for word in form.split() if word.startswith("-")]
    value = " ".join(form.split()[len(spellings) :])
    return Option(*spellings, metavar=value, help=explanation, **settings)


def choice(names: Collection[str], explanation: str) -> Any:
    """A flag that takes one of these names. Its help lists them, and the shell completes them."""
    return flag("NAME", explanation.format(", ".join(names)), autocompletion=lambda: list(names))


_PURPOSES = " ".join(f"{name}: {entry.purpose}." for name, entry in MODELS.items())
ModelName = Annotated[str, choice(MODELS, _PURPOSES)]
_FORMATS = (
    "The data: a CSV or other text table, Excel, Parquet, a GIS file, NetCDF or a raster. Give - "
    "to read from a pipe."
)
Data = Annotated[Path, Argument(metavar="DATA", help=_FORMATS)]
ModelFile = Annotated[Path, Argument(metavar="MODEL", help="A model saved by fit or map.")]

_OUTPUT = flag("--output -o FILE", "The file to write. Its extension picks the format.")
Output = Annotated[Path, _OUTPUT]
OptionalOutput = Annotated[Path | None, _OUTPUT]
Page = Annotated[
    Path | None,
    flag("--output -o FILE", "Also write an .html page, or a .png, .pdf or .svg figure."),
]
Folder = Annotated[Path, flag("--output -o DIR", "The folder to write into.")]

Time = Annotated[str | None, flag("COLUMN", "The column of years or dates.")]
Site = Annotated[str | None, flag("COLUMN", "The column of the sites' or wells' names.")]
Sites = Annotated[
    Path | None,
    flag("FILE", "A second file that gives each site's or well's position, and any covariates."),
]
Rasters = Annotated[
    list[Path] | None,
    flag(
        "--raster FILE", "A raster to sample as a covariate, named after its file. May be repeated."
    ),
]

Kernel = Annotated[
    str | None,
    choice(
        KERNELS,
        "The covariance model: {}. By default, kriging weighs several by how well they fit.",
    ),
]
Transform = Annotated[
    str | None,
    choice(
        [*TRANSFORMS, "none"],
        "Transform the values before fitting: {}. By default (auto), the data choose. Results "
        "are back-transformed.",
    ),
]
Trend = Annotated[
    str | None,
    flag(
        "NAME",
        "The trend in the coordinates: zero, constant, linear, quadratic or (for wishart models) "
        "spline.",
    ),
]
Formula = Annotated[
    str | None,
    flag(
        "TERMS",
        "The covariates as a formula, such as 'log(depth) + C(gear)', where C marks categories. "
        "It is never run as code.",
    ),
]
Nugget = Annotated[
    float | None,
    flag(
        "NUMBER",
        "Fix the nugget at this value, and do not fit it. It is the nugget variance divided by "
        "the partial sill.",
    ),
]
Df = Annotated[
    float | None,
    flag(
        "NUMBER",
        "Fix the degrees of freedom at this value, and do not fit them. inf gives a Gaussian "
        "model.",
    ),
]

At = Annotated[Path | None, flag("POINTS", "A file of points, or a raster, at which to predict.")]
Level = Annotated[
    float,
    flag(
        "NUMBER",
        "The probability of the intervals: 0.95 gives 95% intervals.",
        callback=_probability,
    ),
]
Latent = Annotated[
    bool,
    flag(
        "--latent",
        "Predict the noise-free value, without the nugget that a new measurement would have.",
    ),
]
Tolerance = Annotated[
    float | None,
    flag(
        "NUMBER",
        "The error allowed for the sake of speed, as a share of the prediction's standard error. "
        "0 is exact.",
        min=0,
    ),
]
Year = Annotated[float | None, flag("NUMBER", "The year that the answer is for.", callback=_finite)]
Draws = Annotated[int, flag("N", "The number of random draws (realisations).", min=1)]
Seed = Annotated[
    int, flag("N", "The random seed. The same seed gives the same result.", callback=_seed)
]


@final
@dataclass(frozen=True, kw_only=True)
class Spread:
    """What to tell of each target's distribution."""

    level: Level = 0.95
    exceed: Annotated[
        float | None,
        flag("NUMBER", "Add the probability of exceeding this value.", callback=_finite),
    ] = None


def names(text: str | None) -> list[str]:
    """The items of a comma-separated flag."""
    return [name.strip() for name in (text or "").split(",") if name.strip()]


def pairs(items: Sequence[str] | None, flag: str, example: str) -> dict[str, str]:
    """The names and values of a repeated NAME=VALUE flag."""
    parts = [item.partition("=") for item in items or ()]
    for name in (name for name, equals, _ in parts if not equals):
        raise InputError(f"{flag} takes a name and its value, as in {example}, not {name!r}.")
    given = [name.strip() for name, _, _ in parts]
    for name in (name for name in given if given.count(name) > 1):
        raise InputError(f"{flag} names {name!r} twice. Give it one value.")
    return {name.strip(): value.strip() for name, _, value in parts}


def numbers(text: str, flag: str) -> list[float]:
    try:
        return [float(item) for item in text.split(",")]
    except ValueError:
        raise InputError(f"{flag} takes numbers with commas between, not {text!r}.") from None
