"""The `tfield` command as a whole process: its start-up, and a first map."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from bench.harness import ROOT, Table, data_path, timed

SCIKIT_LEARN_SCRIPT = """
import sys
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

data, folder, columns, rows = pd.read_csv(sys.argv[1]), sys.argv[2], *map(int, sys.argv[3:])
x = data[["x", "y"]].to_numpy(float)
kernel = ConstantKernel() * Matern(500.0, nu=1.5) + WhiteKernel(0.1)
model = GaussianProcessRegressor(kernel, normalize_y=True).fit(x, data["zinc"])
(west, south), (east, north) = x.min(axis=0), x.max(axis=0)
axes = np.meshgrid(np.linspace(west, east, columns), np.linspace(north, south, rows))
mean, sd = model.predict(np.column_stack([axis.ravel() for axis in axes]), return_std=True)
np.save(f"{folder}/mean.npy", mean)
figure, panels = plt.subplots(1, 2, figsize=(9, 4.7), layout="constrained")
for panel, values in zip(panels, (mean, 2 * 1.96 * sd)):
    image = panel.imshow(values.reshape(rows, columns), extent=(west, east, south, north))
    panel.scatter(*x.T, s=6, c="k")
    figure.colorbar(image)
figure.savefig(f"{folder}/map.png", dpi=130)
"""


def run(quick: bool) -> list[Table]:
    with tempfile.TemporaryDirectory() as folder:
        return [_first_map(Path(folder), quick)]


def _seconds(arguments: Sequence[object], cache: Path, repeats: int) -> float:
    command = [sys.executable, *map(str, arguments)]
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache), "MPLBACKEND": "agg"}
    for setting in ("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "PYTHONDONTWRITEBYTECODE"):
        environment.pop(setting, None)  # as on a user's machine

    def work() -> None:
        subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, check=True)

    return timed(work, repeats)[0]


def _first_map(folder: Path, quick: bool) -> Table:
    meuse, cache, out = data_path("meuse/meuse.csv"), folder / "cache", folder / "ours"
    ours = ["-m", "tfield_jax", "map", meuse, "--coords", "x,y", "--value", "zinc", "-o", out]
    repeats, rows = 1 if quick else 2, []
    cold = _seconds(ours, cache, 1)
    for flags in [[]] if quick else [[], ["--grid", "250"]]:
        warm = _seconds([*ours, *flags], cache, repeats)
        cells = pd.read_csv(out / "predictions.csv")
        shape = cells.x.nunique(), cells.y.nunique()
        peer = _seconds(["-c", SCIKIT_LEARN_SCRIPT, meuse, folder, *shape], cache, repeats)
        gap = float(np.median(abs(cells["mean"] - np.load(folder / "mean.npy")) / cells.sd))
        grid = f"{shape[0]} × {shape[1]}" + " (default)" * (not flags)
        rows.append([grid, "filled", warm, peer, warm / peer, gap])
        if not flags:
            rows.append([grid, "empty", cold, peer, cold / peer, gap])
    start_up = _seconds(["-m", "tfield_jax", "--help"], cache, repeats)
    return Table(
        "From a CSV file to a map of Meuse zinc",
        "`tfield map` runs with its default model on 155 samples, and the whole process is timed. "
        "The peer is a script that fits one Matérn covariance model with scikit-learn and draws "
        "the same two panels. `tfield map` does more: it predicts with 12 covariance models, "
        "cross-validates, and writes the model, the grid and a report. The cache of compiled code "
        "is empty on a first run. The two models differ, so the last column gives the median "
        "difference between their maps, in standard deviations of the prediction. `tfield --help` "
        f"takes {start_up:.1f} s.",
        [
            "grid",
            "cache",
            "tfield-jax (s)",
            "scikit-learn (s)",
            "tfield-jax ÷ scikit-learn",
            "difference between the maps",
        ],
        rows,
    )
