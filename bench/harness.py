"""What every benchmark shares: timing, fresh processes, data and tables."""

import json
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import pandas as pd

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"


class MissingDataError(Exception):
    """A benchmark needs a public data set that is not beside the checkout."""


@dataclass(frozen=True)
class Table:
    """One result: a title, the method in a sentence or two, and rows."""

    title: str
    method: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]

    def markdown(self) -> str:
        lines = [self.header, ["---"] * len(self.header), *self.rows]
        body = "\n".join("| " + " | ".join(map(_cell, line)) + " |" for line in lines)
        return f"### {self.title}\n\n{self.method}\n\n{body}\n"


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 999.5 else f"{value:.3g}"
    return str(value)


def data_path(name: str) -> Path:
    """The path of a data file, such as "meuse/meuse.csv"."""
    path = SHARED / "data" / name
    if not path.exists():
        raise MissingDataError(f"needs ../shared/data/{name}")
    return path


def read_data(name: str, **options: Any) -> pd.DataFrame:
    return pd.read_csv(data_path(name), **options)


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The shortest wall time of `work` in seconds, and its result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = jax.block_until_ready(work())
        times.append(time.perf_counter() - start)
    return min(times), result


def in_fresh_process(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    """Call a module-level function in a new interpreter, so that nothing is compiled yet.

    Arguments and result travel as JSON. Returns the result and the peak memory in GB.
    """
    script = (
        "import json, sys\n"
        f"from {function.__module__} import {function.__name__} as function\n"
        "from bench.harness import peak_gigabytes\n"
        "print('\\n' + json.dumps([function(*json.loads(sys.argv[1])), peak_gigabytes()]))"
    )
    command = [sys.executable, "-c", script, json.dumps(args)]
    output = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, text=True, check=True)
    result, gigabytes = json.loads(output.stdout.splitlines()[-1])
    return result, gigabytes


def peak_gigabytes() -> float:
    """This process's peak resident memory. `getrusage` would count the parent's as well."""
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9
