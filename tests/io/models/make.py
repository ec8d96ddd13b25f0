"""Make the saved models that every later release must load, and their expected predictions.

    python tests/io/models/make.py

It fills the folder of the current format version, and leaves the models that are there alone:
once released they are a promise. Delete one that was never released to make it again.
"""

import contextlib
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import tfield_jax as tj
from tfield_jax.cli import main
from tfield_jax.io.model_file import VERSION

FOLDER = Path(__file__).resolve().parent
FITS = {
    "field": "points.csv --no-average --kernel matern32 --transform boxcox --covariates depth",
    "averaged": "points.csv --average",
    "neighbours": "points.csv --no-average --kernel exponential --neighbours 8 --trend linear",
    "wishart": "years.csv --model wishart --site site --time year",
    "knots": "years.csv --model knots --time year --family lognormal --knots 5 --ar1"
    " --time-effect walk --covariates depth",
}


def write_data():
    random = np.random.default_rng(0)
    sites = pd.DataFrame(random.uniform(0, 100, (30, 3)).round(1), columns=["x", "y", "depth"])
    level = 3 + np.sin(sites.x / 25) / 2 + sites.y / 200 + sites.depth / 500
    sites.assign(value=np.exp(level + random.normal(0, 0.05, 30))).to_csv("points.csv", index=False)
    years = []
    for year in range(2001, 2016):
        weather = random.normal(0, 0.2, 3) @ [np.ones(30), np.sin(sites.x / 30), sites.y / 100]
        value = np.exp(level + weather + random.normal(0, 0.1, 30))
        years.append(sites.assign(site="S" + sites.index.astype(str), year=year, value=value)[:12])
    pd.concat(years).sample(frac=0.9, random_state=0).to_csv("years.csv", index=False)


def make(kind, folder):
    model, targets = folder / f"{kind}.tfield", FOLDER / "targets.csv"
    if kind == "bounded":  # made only in Python
        points = pd.read_csv("points.csv")
        field = tj.Field(tj.kernels.Matern52(40.0)).condition(points[["x", "y"]], points.value)
        tj.save(posterior := tj.bounded(field, mean=(10, 60), scale=(1, 50)), model)
        lower, upper = posterior.predict(pd.read_csv(targets)).interval(0.95)
        pd.DataFrame({"lower": lower, "upper": upper}).to_csv(folder / "bounded.csv", index=False)
        return
    # The file records its command, which should name no one's folders.
    assert main(f"fit {FITS[kind]} --coords x,y --value value -o model".split()) == 0
    model.write_bytes(Path("model").read_bytes())
    assert main(["predict", model, "--at", targets, "-o", model.with_suffix(".csv")]) == 0


if __name__ == "__main__":
    current = FOLDER / f"version{VERSION}"
    current.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        write_data()
        for kind in [*FITS, "bounded"]:
            if not (current / f"{kind}.tfield").exists():
                make(kind, current)
