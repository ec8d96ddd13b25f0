"""The `tfield` command as a whole process: start-up, a first map, and a streamed one."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from bench.harness import ROOT, Table, data_path, in_fresh_process, timed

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
        return [_first_map(Path(folder), 1 if quick else 3), _streaming(Path(folder), quick)]


def _seconds(arguments: Sequence[object], cache: Path, repeats: int) -> float:
    command = [sys.executable, *map(str, arguments)]
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache), "MPLBACKEND": "agg"}
    environment.pop("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", None)

    def work() -> None:
        subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, check=True)

    return timed(work, repeats)[0]


def _first_map(folder: Path, repeats: int) -> Table:
    meuse, cache, out = data_path("meuse/meuse.csv"), folder / "cache", folder / "ours"
    ours = ["-m", "tfield_jax", "map", meuse, "--coords", "x,y", "--value", "zinc", "-o", out]
    cold, warm = _seconds(ours, cache, 1), _seconds(ours, cache, repeats)
    cells = pd.read_csv(out / "predictions.csv")
    shape = cells.x.nunique(), cells.y.nunique()
    peer = _seconds(["-c", SCIKIT_LEARN_SCRIPT, meuse, folder, *shape], cache, repeats)
    gap = float(np.median(abs(cells["mean"] - np.load(folder / "mean.npy")) / cells.sd))
    start_up = _seconds(["-m", "tfield_jax", "--help"], cache, repeats)
    return Table(
        "A map of Meuse zinc, as a whole process",
        f"`tfield map` with default options on a {shape[0]} × {shape[1]} grid, beside a script "
        "that fits one Matérn kernel with scikit-learn and draws the same two panels. Ours also "
        "averages over kernels, validates, and writes the model, the cells and a page. The models "
        "differ, so agreement is the median gap between the two means, in predictive sd.",
        ["process", "seconds", "time ÷ scikit-learn's", "agreement"],
        [
            ["scikit-learn script", peer, 1.0, ""],
            ["`tfield map`, warm cache", warm, warm / peer, gap],
            ["`tfield map`, empty cache", cold, cold / peer, gap],
            ["`tfield --help`", start_up, "", ""],
        ],
    )


def timed_command(words: list[str]) -> float:
    from tfield_jax.cli import main

    seconds, status = timed(lambda: main([*words, "--quiet"]))
    if status:
        raise RuntimeError(f"tfield {' '.join(words)} failed")
    return seconds


def _streaming(folder: Path, quick: bool) -> Table:
    model, stations = str(folder / "rain.tfield"), str(data_path("na_rainfall/stations.csv"))
    fit = ["fit", stations, "--coords", "lon,lat", "--value", "precip", "--kernel", "exponential"]
    in_fresh_process(timed_command, [*fit, "-o", model])
    rows = []
    for columns, lines in [(200, 100), (500, 400)] if quick else [(2000, 1000), (5000, 4000)]:
        predict = ["predict", model, "--grid", f"{columns}x{lines}", "-o", str(folder / "map.tif")]
        seconds, gigabytes = in_fresh_process(timed_command, predict)
        rows.append([f"{columns * lines:,}", seconds, gigabytes])
    return Table(
        "Streaming a large map to a file",
        "`tfield predict` from the 1,720 stations of `na_rainfall` to a five-band GeoTIFF, in a "
        "fresh process, with compilation.",
        ["cells", "seconds", "peak memory (GB)"],
        rows,
    )
