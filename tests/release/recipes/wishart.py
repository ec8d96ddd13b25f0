"""The saved models of maxima, and the questions that each must answer."""

import numpy as np

import tfield_jax as tj
from tests.release.recipes.data import PREDICT, SITES, YEARS, marginals, table
from tfield_jax import kernels, transforms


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


def models():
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


COMMANDS = {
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
}
