"""The public Python interface, reached as a user reaches it, and described in plain values.

    python -m tests.release.interface

adds to interface.json what it lacks. What is there stays: it has been released.
"""

import dataclasses
import functools
import importlib
import inspect
from types import ModuleType

import numpy as np
import pandas as pd

import tfield_jax as tj
from tests.release.common import DATA, FOLDER, MODELS, extend, namespace

SNAPSHOT = FOLDER / "interface.json"
MODULES = [
    "tfield_jax",
    "tfield_jax.analysis",
    "tfield_jax.analysis.baselines",
    "tfield_jax.analysis.laws",
    "tfield_jax.distributions",
    "tfield_jax.io",
    "tfield_jax.kernels",
    "tfield_jax.sklearn",
    "tfield_jax.transforms",
    "tj.families",  # an attribute, which no import statement reaches
]

MODEL = "condition log_marginal_likelihood kernel lonlat"
PREDICTION = "median interval quantile cdf sf log_prob crps sample"
FIELD = """predict predict_joint leave_one_out without members parameters summary model notes
    intervals"""
VALIDATION = """scheme description level discrete rmse crps log_score interval_score coverage
    pit_histogram cases summary verdict"""

# An expression, and those attributes of its value that the manual or `help` describes.
OBJECTS = {
    "tj.Field('matern32')": f"{MODEL} nugget trend transform scale_prior neighbours",
    "tj.WishartField()": f"{MODEL} prepare simulate nugget df scale mean_ratio trend transform",
    "tj.KnotField()": f"{MODEL} prepare simulate log_joint family knots df scale coefficients",
    "tj.kernels.Matern()": "evaluate profile length_scale azimuth smoothness",
    "tj.kernels.named('exponential+gaussian')": "evaluate left right weight",
    "tj.transforms.BoxCox()": "forward inverse power",
    "field": f"{FIELD} scale df coefficients log_marginal_likelihood factor",
    "field.factor": "jitter",
    "load('field-neighbours')": FIELD,
    "load('averaged-log')": FIELD,
    "load('bounded-mean')": "predict predict_joint summary",
    "wishart": """predict predict_joint simulate parameters summary model diagnostics intervals
        year_df""",
    "load('wishart-gaps').diagnostics": "r_hat effective_draws draws",
    "knots": "predict simulate slice_scales summary model times knots coefficients",
    "knots.slice_scales()": "time median lower upper",
    "batch": "posterior model parameters converged message",
    "batch.posterior": "predict __getitem__",
    "tj.fit(tj.WishartField('exponential'), sites, maxima, method='em')": """converged message
        parameters intervals model posterior log_marginal_likelihood history""",
    "field.predict(new)": f"{PREDICTION} mean sd df loc scale shape",
    "load('field-lonlat').predict(new)": PREDICTION,
    "load('averaged-log').predict(new)": PREDICTION,
    "load('bounded-mean').predict(xy)": PREDICTION,
    "wishart.predict()": PREDICTION,
    "knots.predict(new, 2002)": PREDICTION,
    "knots.predict(new, 2002, link=True)": f"{PREDICTION} mean sd",
    "field.predict_joint(new)": """marginals linear conditional cdf sf log_prob sample df loc
        scale_matrix""",
    "load('averaged-log').predict_joint(new)": "log_prob sample",
    "load('bounded-mean').predict_joint(xy)": "log_prob cdf sf sample",
    "tj.predict_grid(load('field-from-batch'), (4, 3), exceed=30)": "lower upper sd exceedance",
    "tj.validate(field)": VALIDATION,
    "tj.validate(field).cases": "observed median lower upper pit log_density crps",
    "tj.analysis.area_above(field, new, 30, draws=20)": "mean lower upper level total draws",
    "tj.failure_risk(field, laws, above=30, samples=4096, joint_points=64, draws=100)": """mean
        lower upper level resolved draws quantile pointwise_lower pointwise_upper pointwise_draws
        errors names runs""",
    "tj.return_levels(wishart, 10)": "periods level lower upper",
    "tj.exceedance(wishart, period=10)": "at_least sites probability standard_error independent",
    "tj.analysis.exceedance_counts(wishart, period=10)": """probability standard_error at_least
        at_least_error independent""",
    "tj.analysis.joint_return_level(wishart, 10)": "value standard_error levels",
    "tj.analysis.area_totals(knots, new, draws=50)": "time median lower upper",
    "fitted_years": """removals coverage_by_count outliers return_levels discrepancy pairs
        autocorrelation""",
    "fitted_years.removals": "coverage",
    "fitted_years.discrepancy['exact t'][10]": "observed smallest noise exceeded quantile_score",
    "tj.analysis.check_held_out_years(wishart, folds=2)": "validation ellipsoids discrepancy",
    "tj.analysis.baselines.site_gev(maxima)": "return_level loc scale shape",
    "tj.analysis.baselines.PeaksOverThreshold(1, 1, 1, 0.1)": "return_level threshold rate",
    "variogram": "distance semivariance pairs azimuth fit along",
    "variogram.fit('gaussian')": "model kernel nugget partial_sill length_scale",
    "regressor": "fit predict sample_y posterior_",
}
# Reading these costs a fit with a Hessian, so they are looked up on the class.
OF_THE_CLASS = {"type(batch)": "standard_errors"}


@functools.cache
def names():
    from tfield_jax.sklearn import StudentTProcessRegressor

    load = functools.cache(lambda name: tj.load(MODELS / f"{name}.tfield"))
    points, rows = pd.read_csv(DATA / "points.csv"), pd.read_csv(DATA / "maxima.csv")
    x, y, wishart = points[["x", "y"]].to_numpy(), points.value.to_numpy(), load("wishart-complete")
    regressor = StudentTProcessRegressor("matern32", average=False)
    return namespace(
        load=load,
        x=x,
        y=y,
        laws={
            "x": tj.analysis.laws.Uniform(0, 100),
            "y": tj.analysis.laws.Normal(50, 9),
            "depth": 50,
        },
        field=load("field-fitted"),
        wishart=wishart,
        knots=load("knots-fitted"),
        sites=rows.drop_duplicates("site")[["x", "y"]].to_numpy(),
        maxima=rows.pivot(index="year", columns="site", values="value").to_numpy(),
        batch=tj.fit_many(tj.Field("matern32"), x, np.stack([y, y + 1]), starts=1, max_steps=2),
        fitted_years=tj.analysis.check_fitted_years(wishart, repeats=2, draws=100),
        variogram=tj.variogram(x, y, width=15, cutoff=90),
        regressor=regressor.fit(x, y),
    )


def reach(owner):
    if owner.startswith("tfield_jax"):
        return importlib.import_module(owner)
    return tj.families if owner == "tj.families" else eval(owner, names())


def describe(item):
    """The parameters of something to call, as [name, kind] or [name, kind, default]; else None."""
    item = getattr(item, "__func__", item)  # equinox's bound methods are dataclasses
    if not (inspect.isclass(item) or inspect.isroutine(item) or hasattr(item, "__wrapped__")):
        return None
    if inspect.isclass(item) and (inspect.isabstract(item) or issubclass(item, Exception)):
        return None
    constructor = inspect.isclass(item) and dataclasses.is_dataclass(item)
    signature = inspect.signature(item.__init__ if constructor else item)
    return [
        [each.name, each.kind.name, *_default(item, each)]
        for each in signature.parameters.values()
        if each.name != "self"
    ]


def _default(owner, parameter):
    value = parameter.default
    if value is parameter.empty:
        return []
    if repr(value) == "<factory>":
        value = owner.__dataclass_fields__[parameter.name].default_factory()
    if dataclasses.is_dataclass(value):  # its repr would change with each new field
        return [f"{type(value).__name__}(...)"]
    return [repr(value)]


def snapshot():
    found = {}
    for owner in MODULES:
        module = reach(owner)
        for name in module.__all__:
            item = getattr(module, name)
            found[f"{owner} :: {name}"] = None if isinstance(item, ModuleType) else describe(item)
    for owner, attributes in (OBJECTS | OF_THE_CLASS).items():
        value = reach(owner)
        found |= {
            f"{owner} :: {name}": describe(getattr(value, name)) for name in attributes.split()
        }
    return found


if __name__ == "__main__":
    extend(SNAPSHOT, snapshot())
