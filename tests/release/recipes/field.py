"""The saved models of one field, and the questions that each must answer."""

import numpy as np
import pandas as pd

import tfield_jax as tj
from tests.release.common import slope
from tests.release.recipes.data import PREDICT, marginals, table
from tfield_jax import kernels, transforms
from tfield_jax.models.field.local_scale import Smoothing


def field(x="xy", where="", *more, evidence=True):
    return [
        *marginals(f"posterior.predict({x}{where})"),
        f"posterior.predict({x}{where}, latent=True).interval(0.8)",
        "posterior.parameters",
        *["posterior.log_marginal_likelihood"] * evidence,
        *more,
    ]


def thorough(x="xy"):
    return [
        "posterior.intervals",
        "posterior.notes",
        "posterior.leave_one_out().cdf(points.value)",
        f"posterior.predict_joint({x}).log_prob(new.value)",
        f"posterior.predict({x}).sample(key, (2,))",
        f"tj.simulate(posterior, key, {x}, draws=2)",
    ]


def locally(posterior):
    """With a local scale, which so few rows would not call for."""
    return posterior.adapted(
        posterior.adaptation.choices._replace(smoothing=Smoothing(4, 2, 6, 0.9))
    )


def _of_one_value():
    points = table("points")
    frame, y = points[["x", "y"]], points.value
    xy = frame.to_numpy()
    # A fitted nugget would vanish here, and the answers would then vary with the processor.
    model = tj.Field(kernels.Matern52([50.0, 30.0], azimuth=30.0), 0.05, trend="linear")
    yield (
        "field-fitted",
        lambda: tj.fit(model, frame, y, covariates=points[["depth"]], fixed="nugget").posterior,
        field("new", "", *thorough("new"), "posterior.scale", "posterior.predict(new).sd", PREDICT),
    )
    yield (
        "field-lonlat",
        lambda: tj.Field(
            kernels.Exponential(40.0), lonlat=True, transform="log", scale_prior="reference"
        ).condition(points[["lon", "lat"]], y, error_variances=points.variance),
        field("new", "", *thorough("new")),
    )
    yield (
        "field-one-input",
        lambda: tj.Field(kernels.Matern(20.0, smoothness=0.8), 0.0, trend="zero").condition(
            xy[:, 0], y.to_numpy()
        ),
        field("xy[:, 0]"),
    )
    nested = kernels.Sum(
        kernels.Gaussian(60.0) * kernels.Wave(35.0),
        kernels.Sum(
            kernels.Spherical([70.0, 40.0], azimuth=100.0),
            kernels.PowerExponential(30.0, power=1.2) * kernels.RationalQuadratic(45.0, alpha=2.0),
            weight=0.7,
        ),
        weight=0.3,
    )
    yield (
        "field-nested-kernels",
        lambda: tj.Field(
            nested, trend="quadratic", transform=transforms.BoxCox(0.3), scale_prior=(4, 0.5)
        ).condition(xy, y.to_numpy(), covariates=points.depth.to_numpy()),
        field("xy", ", covariates=new.depth.to_numpy()"),
    )
    yield (
        "field-missing-value",
        lambda: tj.Field(
            kernels.Matern32(40.0), transform=transforms.SinhArcsinh(0.2, 0.9)
        ).condition(xy, y.where(y.index != 4)),
        field("xy", "", PREDICT),
    )
    yield (
        "field-neighbours",
        lambda: tj.Field(kernels.Matern32([50.0, 30.0]), 0.05, neighbours=4).condition(frame, y),
        field("new", "", *thorough("new")),
    )
    yield (
        "field-from-batch",
        lambda: tj.fit_many(
            tj.Field("matern32"),
            xy,
            np.stack([y, y.where(y.index != 2) + points.depth / 20]),
            fixed="nugget",
        ).posterior[1],
        field(),
    )
    weights = "[weight for weight, _ in posterior.members()]"
    yield (
        "averaged-log",
        lambda: tj.krige(frame, y, kernel="matern32", transform="log"),
        field("new", "", *thorough("new"), weights, evidence=False),
    )
    yield (
        "averaged-box-cox",
        lambda: tj.krige(
            points[["lon", "lat"]],
            y,
            lonlat=True,
            kernel=kernels.Exponential(),
            transform="boxcox",
            covariates=points[["depth"]],
            error_variances=points.variance,
        ),
        field("new", "", weights, evidence=False),
    )
    skewed = np.exp(y / 8)
    adapted = [*marginals("posterior.predict(new)", "30.0"), "posterior.predict(new).sd", PREDICT]
    yield (
        "adaptive-warp-and-wild-value",
        lambda: locally(tj.krige(frame, skewed.where(y.index != 3, 1e9), kernel="matern32")),
        [*adapted, "posterior.leave_one_out().median", "posterior.parameters"],
    )
    yield (
        "adaptive-censored",
        lambda: tj.krige(
            frame,
            skewed.clip(skewed.quantile(0.3), skewed.quantile(0.9)),
            censored=skewed <= skewed.quantile(0.3),
            error_sd=skewed / 10,
            ceiling=skewed.quantile(0.9),
            kernel="matern32",
        ),
        [*adapted, "posterior.parameters"],
    )
    free = tj.Field(kernels.Matern32(40.0))
    asks = [*marginals("posterior.predict(xy)"), "posterior.predict_joint(xy).log_prob(new.value)"]
    yield "bounded-mean", lambda: tj.bounded(free.condition(xy, y), mean=(10, 50)), asks
    yield "bounded-scale", lambda: tj.bounded(free.condition(xy, y), scale=(2, 30)), asks


def _with_more_structure():
    points = table("points")
    frame, y = points[["x", "y"]], points.value
    slopes = np.column_stack([np.cos(points.x / 25) / 2, np.where(points.y > 50, np.nan, 0.1)])
    cycles = "matern52([60, 30], azimuth=20)[x,y] * periodic(70)[x] + linear(80, origin=50)[y]"
    yield (
        "field-gradients",
        lambda: tj.Field(cycles, gradient_nugget=0.1).condition(frame, y, gradients=slopes),
        field("new", "", "posterior.predict_gradient(new).interval()"),
    )
    yield (
        "field-mean",
        lambda: tj.Field(kernels.Matern32(40.0), mean=slope).condition(frame, y),
        field("new"),
    )
    dated = points[["lon", "lat"]].assign(day=pd.to_datetime(points.depth.round(), unit="D"))
    yield (
        "field-dates-and-formula",
        lambda: tj.Field(
            kernels.Matern32([60.0, 40, 50]), lonlat=True, formula="sqrt(x) + gear"
        ).condition(dated, y, covariates=points[["x", "gear"]]),
        field("new.assign(day=np.datetime64('1970-02-01'))", "", "posterior.schema.kinds"),
    )
    layers = kernels.Matern32([80.0, 50, 10], azimuth=40, dip=15, twist=10)
    yield (
        "field-dipping",
        lambda: tj.Field(layers).condition(points[["x", "y", "depth"]], y),
        field("new"),
    )
    pair = {"value": y.where(points.index % 3 > 0), "hooks": y**2 / 40 + points.hooks / 10}
    of_pair = [
        *marginals("posterior.predict(new)", "new[['value', 'hooks']]"),
        "posterior.correlation",
    ]
    yield "outputs-kriged", lambda: tj.krige(frame, pair), of_pair
    yield "outputs-one", lambda: tj.krige(frame, pair)["value"], marginals("posterior.predict(new)")
    two_ranges = tj.Field(kernels.Matern32(15.0) + kernels.Matern32(80.0), 0.05)
    yield (
        "outputs-structures",
        lambda: tj.CoField(two_ranges, by_structure=True).condition(frame, pair),
        [*of_pair, "posterior.log_marginal_likelihood"],
    )


def models():
    yield from _of_one_value()
    yield from _with_more_structure()


COMMANDS = {
    "command-field": (
        "points.csv --coords lon,lat --value value --units mg/kg --kernel matern32 --no-average"
        " --transform log --covariates depth --error-variances variance",
        [PREDICT, f"{PREDICT} --latent --level 0.8", "posterior.parameters"],
    ),
}
