"""The small tables that the saved models are fitted to, and the questions that all are asked."""

import numpy as np
import pandas as pd

from tests.release.common import DATA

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
