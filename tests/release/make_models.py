"""Save models in today's format, for every later release to load, and record their answers.

    python -m tests.release.make_models

Files that exist are left alone: once released they are a promise. The answers are keyed by the
Python expression or the command that gave them.
"""

import contextlib
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import tfield_jax as tj
from tests.release.common import DATA, FOLDER, answer, load, namespace, slope, tfield, write
from tfield_jax import kernels, transforms
from tfield_jax.io.model_file import VERSION
from tfield_jax.models.field.local_scale import Smoothing

MODELS = FOLDER / "models" / f"version{VERSION}"
SITES, YEARS = 6, np.arange(2001, 2013)
PREDICT = "tfield predict {model} --at {new} --exceed 30"


def write_data():
    random = np.random.default_rng(1)

    def places(count):
        x, y, depth = random.uniform(5, 95, (3, count)).round(1)
        table = {"x": x, "y": y, "lon": 179.5 + x / 100, "lat": 45 + y / 100, "depth": depth}
        gear, hooks = np.resize(["net", "line", "trap"], count), random.integers(5, 20, count)
        return pd.DataFrame({**table, "gear": gear, "hooks": hooks})

    def level(rows):
        return 3 + np.sin(rows.x / 25) / 2 + rows.y / 200 + rows.depth / 500

    def measured(rows):
        return rows.assign(value=np.exp(level(rows) + random.normal(0, 0.05, len(rows))))

    points = measured(places(16)).assign(variance=random.uniform(0.5, 2, 16))
    new = measured(places(3)).assign(year=[2002, 2004, 2006], catch=[2, 0, 5])
    sites, years = places(SITES).assign(site=[f"0{n}" for n in range(SITES)]), []
    for year in YEARS:
        shapes = [np.ones(SITES), np.sin(sites.x / 30), sites.y / 100]
        log = level(sites) + random.normal(0, 0.2, 3) @ shapes + random.normal(0, 0.1, SITES)
        daily = np.exp(log + random.normal(0.7, 0.1, SITES))
        years.append(sites.assign(year=year, value=np.exp(log), daily=daily))
    maxima = pd.concat(years, ignore_index=True)
    survey = places(32).assign(year=np.repeat([2001, 2002, 2003, 2005], 8))
    swing = np.repeat(random.normal(0, 0.8, 4), 8) * np.cos(survey.y / 30)
    survey["value"] = np.exp(level(survey) + swing + random.normal(0, 0.1, 32))
    survey["catch"] = random.binomial(survey.hooks, survey.value / (survey.value + 60))
    tables = {"points": points, "new": new, "maxima": maxima, "survey": survey}
    tables["gappy"] = maxima.drop([3, 10, 26, 31, 47, 68])
    DATA.mkdir()
    for name, table in tables.items():
        table.round(3).to_csv(DATA / f"{name}.csv", index=False)


def table(name):
    return pd.read_csv(DATA / f"{name}.csv", dtype={"site": str})


def marginals(call, value="new.value"):
    return [f"{call}.{ask}" for ask in ("quantile(0.9)", f"cdf({value})", f"log_prob({value})")]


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


def fields():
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


def wishart(x="xy", when="", response="", *more):
    ask = when + response
    return [
        f"posterior.predict(None{ask}).interval(0.9)",
        *marginals(f"posterior.predict({x}{ask})"),
        *(f"tj.return_levels(posterior, [10, 100], {x}{ask}).{end}" for end in ("level", "upper")),
        f"posterior.simulate(key, {x}, draws=2{when})",
        "posterior.parameters",
        *more,
    ]


def richer_fields():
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


def wisharts():
    maxima = table("maxima")
    sites = maxima[:SITES].set_index("site")
    frame, values = sites[["x", "y"]], maxima.pivot(index="year", columns="site", values="value")
    xy, array = frame.to_numpy(), values.to_numpy()
    staircase = np.where(np.arange(len(YEARS))[:, None] < [0, 0, 0, 2, 2, 5], np.nan, array)
    gappy = table("gappy").pivot(index="year", columns="site", values="value")
    both = np.stack([array, maxima.daily.to_numpy().reshape(array.shape)], axis=-1)
    past = "posterior.predict(xy, year={}).interval(0.9)"
    joint = "posterior.predict_joint(xy).log_prob(np.log(new.value))"
    diagnostics = "posterior.diagnostics.r_hat"

    def model(**options):
        return tj.WishartField(kernels.Exponential(40.0), **{"transform": "log", **options})

    yield (
        "wishart-fitted",
        lambda: tj.fit(tj.WishartField(), frame, values).posterior,
        wishart(
            "new",
            "",
            "",
            "posterior.intervals",
            PREDICT,
            past.format(2003),
            "tj.return_levels(posterior, 50, sites=['01', '04']).lower",
            "tj.analysis.return_period(posterior, 60.0)",
        ),
    )
    yield (
        "wishart-complete",
        lambda: model().condition(xy, array),
        wishart(
            "xy",
            "",
            "",
            joint,
            past.format(3),
            f"posterior.model.log_marginal_likelihood({xy.tolist()}, posterior.values)",
            "tj.exceedance(posterior, period=10, at_least=2, seed=0).probability",
        ),
    )
    yield (
        "wishart-staircase",
        lambda: model().condition(xy, staircase, draws=8),
        wishart("xy", "", "", joint, past.format(1)),
    )
    yield (
        "wishart-gaps",
        lambda: model().condition(frame, gappy, draws=8, seed=3),
        wishart("new", "", "", joint, past.format(2001), diagnostics),
    )
    yield (
        "wishart-covariates",
        lambda: model(trend="linear", slopes=[0.05], slope_ratio=0.02).condition(
            frame, values, covariates=sites[["depth"]], time_covariates={"year": YEARS}
        ),
        wishart("new", ", year=2020", "", "posterior.predict(new, year=2004).median"),
    )
    yield (
        "wishart-spline",
        lambda: tj.fit(tj.WishartField("exponential"), xy, array, method="em").posterior,
        wishart(),
    )
    yield (
        "wishart-responses",
        lambda: model(transform="auto").condition(xy, both, responses=["hourly", "daily"]),
        wishart("xy", "", ", response='daily'", "posterior.predict(response=0).median"),
    )
    tails = {"transform": transforms.SinhArcsinh(0.2, 0.8), "year_df": 8.0, "minima": True}
    yield (
        "wishart-lonlat-tails",
        lambda: model(lonlat=True, **tails).condition(sites[["lon", "lat"]], values),
        wishart("new"),
    )
    below = values < values.quantile(0.15)
    yield (
        "wishart-censored-no-coordinates",
        lambda: (
            tj.fit(
                tj.WishartField(),
                None,
                values.mask(below, values.quantile(0.15), axis=1),
                censored=below,
                exceeded=values == values.max(),
            ).posterior
        ),
        [
            "posterior.predict().interval(0.9)",
            "posterior.predict(year=2003).median",
            *(f"tj.return_levels(posterior, [10, 100]).{end}" for end in ("level", "upper")),
            "posterior.simulate(key, draws=2)",
        ],
    )
    gaussian = {"transform": None, "df": np.inf, "mean": np.linspace(25, 35, SITES)}
    yield (
        "wishart-gaussian-known-mean",
        lambda: model(**gaussian).condition(xy, array),
        ["posterior.predict().interval(0.9)", "tj.return_levels(posterior, 100).level"],
    )


def knots(value, where="", *more, x="new"):
    return [
        *marginals(f"posterior.predict({x}, new.year{where})", value),
        f"posterior.predict({x}, new.year{where}, latent=True).median",
        f"posterior.predict({x}, new.year{where}, link=True).interval(0.8)",
        f"posterior.simulate(key, {x}, new.year{where}, draws=2)",
        "posterior.slice_scales().median",
        "posterior.coefficients",
        "posterior.times",
        "posterior.knots",
        *more,
    ]


def knot_fields():
    survey = table("survey")
    frame, year, effort = survey[["x", "y"]], survey.year, np.log(survey.hooks)
    offset = ", offset=np.log(new.hooks)"
    totals = [
        f"tj.analysis.area_totals(posterior, new, areas=4, draws=50, seed=0).{end}"
        for end in ("median", "upper")
    ]

    def model(family, **options):
        options = {"knots": 4, "df": 4.0, "scale": 0.5, **options}
        return tj.KnotField(kernels.Gaussian(40.0), family=family, **options)

    covariates = survey[["depth", "gear"]]
    yield (
        "knots-fitted",
        lambda: (
            tj.fit(
                model("poisson"), frame, survey.catch, year, covariates=covariates, offset=effort
            ).posterior
        ),
        knots("new.catch", offset, *totals),
    )
    yield (
        "knots-normal-ar1",
        lambda: model(tj.families.Normal(4.0), scale=8.0, autocorrelation=0.6).condition(
            frame.to_numpy(), survey.value.to_numpy(), year.to_numpy()
        ),
        knots("new.value", x="xy"),
    )
    yield (
        "knots-gamma-walk-formula",
        lambda: model(
            tj.families.Gamma(0.2), time_effect="walk", formula="log(depth) * gear + I(depth**2)"
        ).condition(frame, survey.value, year, covariates=covariates),
        knots("new.value", "", *totals),
    )
    yield (
        "knots-negative-binomial-lonlat",
        lambda: model(
            tj.families.NegativeBinomial(5.0), lonlat=True, knot_method="kmeans"
        ).condition(survey[["lon", "lat"]], survey.catch, year, offset=effort),
        knots("new.catch", offset),
    )
    yield (
        "knots-binomial-gaussian",
        lambda: model("binomial", df=np.inf, knots=frame[:4]).condition(
            frame, survey.catch, year, trials=survey.hooks
        ),
        knots("new.catch", ", trials=new.hooks"),
    )
    yield (
        "knots-lognormal-one-slice",
        lambda: model(tj.families.Lognormal(0.2), variance_correction=True).condition(
            frame, survey.value
        ),
        [*marginals("posterior.predict(new)"), "posterior.simulate(key, new, draws=2)"],
    )
    biomass, formula = survey.value * (survey.catch > 2), "year + s(depth, k=4) + (1|gear)"
    for family in "delta-lognormal", "delta-gamma", "tweedie":
        yield (
            f"knots-{family}",
            lambda family=family: model(family, persistent=True, formula=formula).condition(
                frame, biomass, year, covariates=survey
            ),
            knots("10.0 * new.catch"),
        )


COMMANDS = {
    "command-field": (
        "points.csv --coords lon,lat --value value --units mg/kg --kernel matern32 --no-average"
        " --transform log --covariates depth --error-variances variance",
        [PREDICT, f"{PREDICT} --latent --level 0.8", "posterior.parameters"],
    ),
    "command-wishart": (
        "gappy.csv --model wishart --coords x,y --site site --time year --value value --units mm"
        " --time-trend --covariates depth",
        [
            f"{PREDICT} --year 2020",
            "tfield return-levels {model} --periods 10,100",
            "posterior.parameters",
        ],
    ),
    "command-wishart-responses": (
        "maxima.csv --model wishart --coords lon,lat --site site --time year --value value,daily"
        " --transform log",
        [f"{PREDICT} --response daily", "tfield return-levels {model} --response value"],
    ),
    "command-knots": (
        "survey.csv --model knots --coords x,y --time year --value catch --knots 4 --df 4"
        " --family poisson --exposure hooks --covariates depth,gear",
        [PREDICT, f"{PREDICT} --link", "tfield totals {model} --at {new} --draws 50 --seed 0"],
    ),
}


def record(name, questions):
    model = MODELS / f"{name}.tfield"
    names = namespace(posterior=load(model))
    write(model.with_suffix(".json"), {each: answer(each, model, names) for each in questions})


def make():
    MODELS.mkdir(exist_ok=True)
    for name, build, questions in (*fields(), *richer_fields(), *wisharts(), *knot_fields()):
        if not (MODELS / f"{name}.tfield").exists():
            tj.save(build(), MODELS / f"{name}.tfield")
        if not (MODELS / f"{name}.json").exists():
            record(name, questions)
    for name, (flags, questions) in COMMANDS.items():
        if not (MODELS / f"{name}.tfield").exists():
            # The file records its command, which should name no one's folders.
            tfield(f"fit {flags} -o model.tfield")
            (MODELS / f"{name}.tfield").write_bytes(Path("model.tfield").read_bytes())
        if not (MODELS / f"{name}.json").exists():
            record(name, questions)


if __name__ == "__main__":
    if not DATA.exists():
        write_data()
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        shutil.copytree(DATA, scratch, dirs_exist_ok=True)
        make()
