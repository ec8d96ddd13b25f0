"""Each stated limit, exceeded in earnest under a memory cap: how soon it is refused."""

import contextlib
import gzip
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import tfield_jax as tj
from tfield_jax.cli import main
from tfield_jax.core import limits

if TYPE_CHECKING:
    from bench.harness import Table

ROOT = Path(__file__).resolve().parents[1]
MEMORY_CAP = 2 * 10**9


def _points(count: int) -> np.ndarray:
    return np.random.default_rng(0).random((count, 2))


def _key() -> object:
    import jax

    return jax.random.key(0)


def _warped() -> Any:
    return tj.Field("matern52", transform="log").condition(_points(20), np.arange(1, 21))


def _square(pieces: int = 1) -> object:
    import shapely

    return shapely.segmentize(shapely.box(0, 0, 1, 1), 1 / pieces)


_RISK = "risk field --above 50 --inputs law.toml"
# For each limit, a command line or a call that exceeds it, given the files of `write_inputs`.
CASES: dict[str, str | Callable[[], object]] = {
    "FILE_BYTES": "fit large.csv",
    "STREAM_BYTES": "predict field --at huge.csv -o out.csv",
    "DOCUMENT_BYTES": "fit large.geojson",
    "SETTINGS_BYTES": "run line.csv",
    "LINE_BYTES": "fit line.csv",
    "ROWS": "fit long.csv",
    "COLUMNS": "fit wide.csv",
    "TABLE_CELLS": "fit full.csv",
    "EXPANSION": "fit packed.csv.gz",
    "RASTER_VALUES": "fit raster.asc",
    "GRID_CELLS": "predict field --grid 100000x100000 -o out.tif",
    "GRID_SIDE": "predict field --grid 2000000x2 -o out.tif",
    "SITES": "fit sites.csv --model wishart --value value",
    "GAP_PAIRS": lambda: tj.WishartField("exponential").condition(
        _points(9000),
        np.where(_points(135_000).reshape(30, -1) < 0.5, np.nan, np.arange(0.5, 9000)),
    ),
    "GROUPS": "fit sites.csv --model knots --value value --formula (1|x)",
    "KNOTS": "fit sites.csv --model knots --value value --knots 501",
    "AVERAGED_ROWS": "fit sites.csv --value value --average",
    "NEIGHBOUR_PAIRS": "fit sites.csv --value value --neighbours 10000",
    "DENSE_ROWS": lambda: tj.Field("exponential").condition(_points(10**5), np.arange(10**5)),
    "JOINT_TARGETS": lambda: tj.load("field").predict_joint(_points(20_000)),
    "JOINT_MIXTURE_TARGETS": lambda: tj.load("averaged").predict_joint(_points(4000)),
    "EXACT_SIMULATION": "simulate field --grid 200x200 --method exact -o out.csv",
    "SIMULATED_VALUES": "simulate field --grid 1000x1000 --draws 1000 -o out.csv",
    "DRAWS": f"{_RISK} --draws 2000000",
    "RISK_SAMPLES": f"{_RISK} --samples 20000000",
    "PROPOSED_RUNS": f"{_RISK} --runs 201",
    "COKRIGED_CELLS": lambda: tj.krige(_points(6000), _points(6000)),
    "PATHS": lambda: tj.load("field").sample_paths(_key(), 60_000),
    "GRADIENT_NUMBERS": lambda: _warped().predict_gradient(_points(10**6)),
    "NEW_SITES": lambda: tj.suggest_sites(_warped(), _points(1000), 201),
    "DESIGN_PAIRS": lambda: tj.suggest_sites(_warped(), _points(10**6), 100),
    "POLYGONS": lambda: tj.predict_polygons(_warped(), [_square()] * 10_001),
    "POLYGON_VERTICES": lambda: tj.predict_grid(_warped(), mask=[_square(10**4)] * 300),
}


def write_inputs(folder: Path) -> None:
    sites = (f"{i},{x},{y},2001,{x + y}\n" for i, (x, y) in enumerate(_points(12_000)))
    contents = {
        "line.csv": b"1," * 10**7,
        "long.csv": b"x,y\n" + b"1,2\n" * (limits.ROWS.most + 1000),
        "wide.csv": (b"1," * 60_000 + b"\n") * 3,
        "full.csv": (b"1" + b"," * 110 + b"\n") * 10**6,
        "packed.csv.gz": gzip.compress(b"1,2\n" * 250_000) * 5000,
        "raster.asc": b"ncols 10001\nnrows 10001\nxllcorner 0\nyllcorner 0\ncellsize 1\n1 2 3\n",
        "sites.csv": "".join(["site,x,y,year,value\n", *sites]).encode(),
        "law.toml": b'y = 1\n[x]\nlaw = "normal"\nmean = 1\nsd = 1\n',
        "averaged": (ROOT / "tests/release/models/version1/averaged.tfield").read_bytes(),
    }
    for name, content in contents.items():
        (folder / name).write_bytes(content)
    sizes = {"large.csv": 3 * 10**9, "huge.csv": 70 * 10**9, "large.geojson": 210 * 10**6}
    for name, size in sizes.items():
        (folder / name).write_text('{"features": [')
        os.truncate(folder / name, size)  # the rest is a hole, and takes no room on the disk
    os.truncate(folder / "raster.asc", 3 * 10**8)  # GDAL refuses a file too short for its header
    tj.save(tj.load(folder / "averaged").typical, folder / "field")


def attempt(name: str) -> None:
    """Exceed a limit, with the inputs in the working folder; the refusal goes to standard error."""
    case = CASES[name]
    try:
        main(case.split()) if isinstance(case, str) else case()
    except tj.InputError as error:
        print(error, file=sys.stderr)


def refusal(name: str) -> str:
    """What the message for this limit must hold."""
    limit = getattr(limits, name)
    return f"over the limit of {limit.most:,} {limit.what}"


def _measured(name: str, file: str = "") -> list[object]:
    """Exceed a limit in a new process: by fitting `file`, or else by the limit's own case."""
    call = f"main(['fit', {file!r}])" if file else f"attempt({name!r})"
    script = (
        f"import resource; resource.setrlimit(resource.RLIMIT_AS, [{MEMORY_CAP}] * 2)\n"
        f"from bench.limits import attempt, main; {call}"
    )
    start, used = time.perf_counter(), os.times()
    ended = subprocess.run(
        [sys.executable, "-c", script],
        env=os.environ | {"PYTHONPATH": str(ROOT), "JAX_ENABLE_COMPILATION_CACHE": "false"},
        capture_output=True,
        text=True,
    )
    seconds, processor = time.perf_counter() - start, sum(os.times()[2:4]) - sum(used[2:4])
    limit = getattr(limits, name)
    outcome = "refused" if refusal(name) in ended.stderr else f"FAILED: {ended.stderr[-200:]!r}"
    return [f"{limit.most:,} {limit.what}", outcome, seconds, processor]


def run(quick: bool) -> Iterator["Table"]:
    # Not at the top, where they would load JAX and GDAL into every timed process.
    from bench.harness import Table
    from bench.vast_files import FORMATS

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write_inputs(Path(folder))
        rows = [_measured(name) for name in list(CASES)[:: 6 if quick else 1]]
        by_format = []
        for kind, (file, write, name) in list(FORMATS.items())[-1 if quick else 0 :]:
            write(Path(file))
            by_format.append([kind, *_measured(name, file)])
    yield Table(
        "The time to refuse input that is over a limit",
        "Each limit is exceeded in a new process that has no cache and may use only 2 GB of "
        'memory. The outcome is "refused" if the process gives the error message that names the '
        "limit. The times are those of the whole process, so they include starting Python and, "
        "for the limits on predictions and simulations, loading the model.",
        ["limit", "outcome", "elapsed time (s)", "processor time (s)"],
        rows,
    )
    yield Table(
        "The time to refuse a GIS file that is too large",
        "`tfield fit` is given a file in each format that declares more rows or cells than the "
        "limit allows. Each process is run and timed as in the table above.",
        ["format", "limit", "outcome", "elapsed time (s)", "processor time (s)"],
        by_format,
    )
