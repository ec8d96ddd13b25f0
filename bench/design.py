"""How close does a search come to the least value, and how long does it take?

The regrets take over an hour. Name a folder in BENCH_LOOPS to keep each loop's result there and
to go on from those. BENCH_PEER_PYTHON names another interpreter for BoTorch.
"""

import json
import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np

import tfield_jax as tj
from bench.design_problems import PROBLEMS, minimise
from bench.harness import ROOT, Table, in_fresh_process, timed

KRIGE, UPDATE, PEER = "krige", "update", "BoTorch"


def our_loop(way: str, name: str, seed: int, steps: int) -> dict:
    problem, posterior = PROBLEMS[name], None

    def propose(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        nonlocal posterior
        afresh = way == KRIGE or posterior is None
        posterior = tj.krige(x, y) if afresh else posterior.update(x[-1], y[-1])
        return tj.suggest(posterior, problem.bounds)

    with warnings.catch_warnings(record=True, action="always", category=tj.TFieldWarning) as said:
        return minimise(problem, propose, seed, steps) | {"warnings": len(said)}


def peer_loop(name: str, seed: int, steps: int) -> dict:
    python = Path(os.environ.get("BENCH_PEER_PYTHON", sys.executable))
    script = (
        "import json; from bench.design_peer import loop; "
        f"print('\\n' + json.dumps(loop({name!r}, {seed}, {steps})))"
    )
    # BoTorch builds an extension on first use, with the tools beside its interpreter.
    environment = os.environ | {"PATH": f"{python.parent}{os.pathsep}{os.environ['PATH']}"}
    command = [python, "-W", "ignore", "-c", script]
    output = subprocess.check_output(command, cwd=ROOT, env=environment, text=True)
    return json.loads(output.splitlines()[-1])


def kept_loop(way: str, name: str, seed: int, steps: int) -> dict:
    folder = os.environ.get("BENCH_LOOPS")
    path = Path(folder, way, f"{name}-{seed}-{steps}.json") if folder else None
    if path and path.exists():
        return json.loads(path.read_text())
    result = peer_loop(name, seed, steps) if way == PEER else our_loop(way, name, seed, steps)
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(result))
    return result


def regret_table(seeds: int, budgets: dict[str, int]) -> Table:
    rows, ways = [], (KRIGE, PEER)
    for name, steps in budgets.items():
        cells = []
        for way in ways:
            regrets = [kept_loop(way, name, seed, steps)["regret"][-1] for seed in range(seeds)]
            low, median, high = np.quantile(regrets, [0.25, 0.5, 0.75])
            cells.append(f"{median:.2g} ({low:.2g} to {high:.2g})")
        rows.append([name, f"{len(PROBLEMS[name].first_runs(0))} + {steps}", *cells])
    return Table(
        "How close a search comes to the minimum",
        "The table gives the regret, which is the least value found minus the function's true "
        f"minimum, so lower is better. Each cell has the median of {seeds} searches, with the "
        "quartiles in brackets. Both libraries start from the same Latin hypercube, and add one "
        "run at each step. For tfield-jax, a step calls `tj.krige` and then `tj.suggest`. BoTorch "
        "is set up as on its getting-started page, with `SingleTaskGP`, `LogExpectedImprovement`, "
        "and `optimize_acqf` with 5 restarts from 20 samples. An expert could tune it further.",
        ["function", "first runs + steps", "regret, tfield-jax", "regret, BoTorch"],
        rows,
    )


def time_table(budgets: dict[str, int]) -> Table:
    rows = []
    for name, steps in budgets.items():
        ours = [in_fresh_process(our_loop, way, name, 0, steps)[0] for way in (KRIGE, UPDATE)]
        seconds = [loop["wall"] for loop in (*ours, peer_loop(name, 0, steps))]
        rows.append([name, steps, *seconds, seconds[-1] / seconds[0]])
    return Table(
        "The time that a whole search takes",
        "Each time is that of one search in a new process, and includes the first call. "
        "tfield-jax either fits afresh at every step with `tj.krige`, as in the table above, or "
        "adds the new run with `update`. The time to import BoTorch is not counted, and it has "
        "one thread, which suits such small matrices.",
        [
            "function",
            "steps",
            "with `tj.krige` (s)",
            "with `update` (s)",
            "BoTorch (s)",
            "BoTorch ÷ `tj.krige`",
        ],
        rows,
    )


def update_table(rows: int) -> Table:
    random = np.random.default_rng(0)
    x, new = random.random((rows + 1, 2)), random.random((100, 2))
    y = np.sin(5 * x[:, 0]) + 0.1 * random.standard_normal(rows + 1)
    field = tj.Field(tj.kernels.Matern32(0.3), nugget=0.01)
    start = field.condition(x[:-1], y[:-1])
    slow, afresh = timed(lambda: field.condition(x, y), 7)
    fast, updated = timed(lambda: start.update(x[-1], y[-1]), 7)
    error = np.abs(np.subtract(*(each.predict(new).interval() for each in (updated, afresh)))).max()
    return Table(
        "Adding one point to a large model",
        "`update` adds a point without solving the whole kriging system again. The covariance "
        "model is a given Matérn 3/2 in two dimensions. The last column is the largest difference "
        "between the two ways in the bounds of 100 intervals.",
        ["points", "solving afresh (ms)", "`update` (ms)", "times as fast", "largest difference"],
        [[rows, 1e3 * slow, 1e3 * fast, slow / fast, float(error)]],
    )


def run(quick: bool) -> list[Table]:
    budgets = {"Branin": 2} if quick else {name: each.steps for name, each in PROBLEMS.items()}
    return [
        regret_table(1 if quick else 20, budgets),
        time_table(budgets),
        update_table(500 if quick else 2000),
    ]
