"""Every name by which a flag, a job or a model file refers to a class.

Entries are paths, which load on first use, so that `tfield --help` can list them without JAX. The
names are part of the file format: when a class moves or is renamed, only its path changes.
"""

import pkgutil
from collections.abc import Mapping
from typing import Any, NamedTuple

from tfield_jax.core.errors import InputError, suggest

KERNELS = {
    "exponential": "kernels.families:Exponential",
    "matern32": "kernels.families:Matern32",
    "matern52": "kernels.families:Matern52",
    "matern": "kernels.families:Matern",
    "gaussian": "kernels.families:Gaussian",
    "power-exponential": "kernels.families:PowerExponential",
    "rational-quadratic": "kernels.families:RationalQuadratic",
    "spherical": "kernels.families:Spherical",
    "wave": "kernels.families:Wave",
    "periodic": "kernels.periodic:Periodic",
    "linear": "kernels.linear:Linear",
}
TRANSFORMS = {
    "log": "distributions.transforms:Log",
    "boxcox": "distributions.transforms:BoxCox",
    "sinharcsinh": "distributions.transforms:SinhArcsinh",
}
FAMILIES = {
    "normal": "models.knots.families:Normal",
    "lognormal": "models.knots.families:Lognormal",
    "gamma": "models.knots.families:Gamma",
    "delta-lognormal": "models.knots.families:DeltaLognormal",
    "delta-gamma": "models.knots.families:DeltaGamma",
    "tweedie": "models.knots.tweedie:Tweedie",
    "poisson": "models.knots.families:Poisson",
    "negative-binomial": "models.knots.families:NegativeBinomial",
    "binomial": "models.knots.families:Binomial",
}


class ModelEntry(NamedTuple):
    """A model, whose code is the package `models.NAME` and whose flags are `cli.models.NAME`.

    Attributes:
        title: Its class, as users type it.
        purpose: The data that it is for, as `--help` puts it.
        saved: Its classes that a model file may hold: their names there, and paths in its package.
    """

    title: str
    purpose: str
    saved: Mapping[str, str]


MODELS = {
    "field": ModelEntry(
        "Field",
        "kriging of one set of measurements",
        {
            "Field": "model:Field",
            "FieldPosterior": "posterior:FieldPosterior",
            "AveragedPosterior": "averaged:AveragedPosterior",
            "BoundedPosterior": "bounds:BoundedPosterior",
            "CoField": "cokriging.model:CoField",
            "CoPosterior": "cokriging.posterior:CoPosterior",
            "OutputPosterior": "cokriging.posterior:OutputPosterior",
        },
    ),
    "wishart": ModelEntry(
        "WishartField",
        "annual maxima at gauges",
        {
            "WishartField": "model:WishartField",
            "WishartPosterior": "posterior:WishartPosterior",
            "wishart.Basis": "basis:Basis",
            "wishart.Censoring": "censoring:Censoring",
            "wishart.Network": "network:Network",
            "ThinPlateSpline": "spline:ThinPlateSpline",
        },
    ),
    "knots": ModelEntry(
        "KnotField",
        "surveys with a random field for each year",
        {
            "KnotField": "model:KnotField",
            "KnotPosterior": "posterior:KnotPosterior",
            "families.Presence": "link_parameters:Presence",
        },
    ),
}

# The only classes that a model file can name, and so the only ones that loading can build.
SAVED = {
    "kernels.Sum": "kernels.base:Sum",
    "kernels.Product": "kernels.base:Product",
    "kernels.OnColumns": "kernels.columns:OnColumns",
    "MeanFunction": "models.field.mean:MeanFunction",
    "transforms.Warp": "distributions.warp:Warp",
    "Frame": "core.geometry:Frame",
    "Trend": "core.trends:Trend",
    **{
        f"{group}.{path.partition(':')[2]}": path
        for group, table in [
            ("kernels", KERNELS),
            ("transforms", TRANSFORMS),
            ("families", FAMILIES),
        ]
        for path in table.values()
    },
    **{
        name: f"models.{model}.{path}"
        for model, entry in MODELS.items()
        for name, path in entry.saved.items()
    },
}


def resolve(path: str) -> Any:
    """The class or module at a path within the package."""
    return pkgutil.resolve_name(f"tfield_jax.{path}")


def lookup(table: Mapping[str, str], name: str, what: str) -> Any:
    """The class that a user's `name` stands for, whatever its case, hyphens and underscores."""

    def folded(text: str) -> str:
        return "".join(filter(str.isalnum, text.lower()))

    for known, path in table.items():
        if folded(known) == folded(str(name)):
            return resolve(path)
    raise InputError(f"There is no {what} {name!r}. {suggest(str(name).strip(), table)}")


def name_in(table: Mapping[str, str], cls: type) -> str | None:
    """The name of exactly this class; a subclass has none."""
    own = f"{cls.__module__}:{cls.__name__}"
    return next((name for name, path in table.items() if f"tfield_jax.{path}" == own), None)


def model_of(cls: type) -> str:
    """The name of the model in whose package a class is defined, or "" if there is none."""
    return cls.__module__.partition("tfield_jax.models.")[2].partition(".")[0]
