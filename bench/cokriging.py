"""What do several variables gain from each other, and do their intervals hold?"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import tfield_jax as tj
from bench.harness import Table, read_data
from tfield_jax import kernels

GSTAT = {"alone": 0.0856, "together": 0.0627}
MOSS, MEUSE = "several_variables/kola_moss.csv", "meuse/meuse.csv"
NEW_PLACES = 100

# The file, the costly output, the cheap ones, and the first row and the step of the known rows.
TASKS = [
    (MOSS, "As", ["Ni", "Pb"], 0, 5),
    (MOSS, "As", ["Ni", "Pb"], 2, 5),
    (MOSS, "Co", ["Ni", "Pb"], 1, 5),
    (MOSS, "S", ["Ni", "Pb"], 3, 10),
    (MEUSE, "zinc", ["copper", "lead"], 0, 5),
    (MEUSE, "cadmium", ["copper", "lead"], 1, 5),
]


def real_row(task: tuple[Any, ...], logs: bool) -> list[object]:
    file, costly, cheap, first, step = task
    table = read_data(file)
    known, x, truth = table.index % step == first, table[["x", "y"]], table[costly]
    there, back = (np.log, np.exp) if logs else (np.positive, np.positive)
    y = there(table[[costly, *cheap]].astype(float))
    y.loc[~known, costly] = np.nan
    cells: list[object] = []
    for posterior in tj.krige(x[known], y[costly][known]), tj.krige(x, y)[costly]:
        prediction = posterior.predict(x[~known])
        covered = truth[~known].between(*map(back, prediction.interval())).mean()
        cells += [np.abs(back(prediction.median) - truth[~known]).mean(), f"{covered:.1%}"]
    name = f"{costly} from {' and '.join(cheap)}" + ", given as logs" * logs
    return [name, f"{first}, {first + step}, …", *cells]


def real_table(quick: bool) -> Table:
    tasks = [(TASKS[0], True)] + [(task, False) for task in TASKS[: 1 if quick else None]]
    return Table(
        "A costly element predicted from two cheap ones",
        "The data are the Kola moss survey (As, Co and S) and the Meuse soil survey (zinc and "
        "cadmium). The cheap elements are known in every row of the table. The costly one is "
        "known only in the listed rows, and is predicted in the others, first by kriging it alone "
        "and then by cokriging. The error is the mean absolute error of the predicted median, in "
        "mg/kg. On the first task, gstat's linear model of coregionalisation has an error of "
        f"{GSTAT['together']}, and its kriging of As alone has {GSTAT['alone']}. The Kola survey "
        "helped to set the width of the intervals, so its coverage is not a blind test.",
        [
            "task",
            "known rows",
            "error, kriged alone",
            "95% coverage, kriged alone",
            "error, cokriged",
            "95% coverage, cokriged",
        ],
        [real_row(*task) for task in tasks],
    )


def field(random: np.random.Generator, kernel: kernels.Kernel, x: np.ndarray, nugget: float) -> Any:
    matrix = kernel.matrix(x, x) + nugget * np.eye(len(x))
    return np.linalg.cholesky(matrix) @ random.normal(size=len(x))


def unrelated(random: np.random.Generator, x: np.ndarray) -> np.ndarray:
    kinds = (kernels.Exponential(0.15), 0.1), (kernels.Gaussian(0.4), 1e-4)
    smooth = [field(random, kernel, x, nugget) for kernel, nugget in kinds]
    return np.column_stack([*smooth, np.exp(field(random, kernels.Matern32(0.3), x, 0.02))])


def related(random: np.random.Generator, x: np.ndarray) -> np.ndarray:
    """Three fields of different ranges, mixed; and noises that are mixed in another way."""
    shared, rough, smooth = (
        field(random, kernel, x, 1e-8)
        for kernel in (kernels.Matern32(0.3), kernels.Exponential(0.2), kernels.Matern52(0.6))
    )
    noise = random.normal(size=(len(x), 3)) @ [[0.2, 0.1, 0], [0, 0.15, 0], [0, 0, 0.2]]
    return np.column_stack([shared, shared + 0.4 * rough, 0.6 * smooth - shared]) + noise


def two_ranges(random: np.random.Generator, x: np.ndarray) -> np.ndarray:
    long, short = (field(random, kernels.Matern52(size), x, 1e-8) for size in (0.35, 0.05))
    noise = random.normal(0, 0.05, (len(x), 2))
    return np.column_stack([long + 0.6 * short, long - 0.6 * short]) + noise


def gaps_in(pattern: str, shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
    rows, columns = np.indices(shape)
    return {
        "complete": rows < 0,
        "nested": (rows >= shape[0] // 4) & (columns > 0),
        "scattered": (random.random(shape) < 0.4) & (rows % shape[1] != columns),
        "no site in common": rows % shape[1] != columns,
    }[pattern]


def one_draw(make: Callable[..., np.ndarray], pattern: str, rows: int, seed: int) -> np.ndarray:
    """Ratios of RMSE and CRPS to separate fits, and both coverages: in gaps, and at new places."""
    random = np.random.default_rng(seed)
    x = random.random((rows + NEW_PLACES, 2))
    truth = make(random, x)
    gaps = gaps_in(pattern, truth[:rows].shape, random)
    together = tj.krige(x[:rows], np.where(gaps, np.nan, truth[:rows])).predict(x)
    scores = []
    for output, empty in enumerate(gaps.T):
        alone = tj.krige(x[:rows][~empty], truth[:rows][~empty, output]).predict(x)
        values, both = truth[:, output], (together[:, output], alone)
        cases = np.array(
            [
                [
                    (each.median - values) ** 2,
                    each.crps(values),
                    abs(each.cdf(values) - 0.5) < 0.475,
                ]
                for each in both
            ]
        )
        parts = [cases[..., :rows][..., empty], cases[..., rows:]]
        means = [part.mean(axis=-1) if part.size else np.full((2, 3), np.nan) for part in parts]
        scores.append(
            [[np.log(a[0] / b[0]) / 2, np.log(a[1] / b[1]), a[2], b[2]] for a, b in means]
        )
    return np.array(scores)


def simulated_table(title: str, cases: list[tuple[Any, ...]], method: str, draws: int) -> Table:
    rows = []
    for case in cases:
        means = np.nanmean([one_draw(*case, seed) for seed in range(draws)], axis=(0, 1))
        for where, (error, crps, *coverage) in zip(
            ("missing values", "new places"), means, strict=True
        ):
            shown = [f"{np.exp(error):.3f}", f"{np.exp(crps):.3f}", *(f"{c:.1%}" for c in coverage)]
            name = case[0].__name__.replace("_", " ")
            rows += [] if np.isnan(error) else [[name, *case[1:], where, *shown]]
    return Table(
        title,
        f"{method} Each variable is predicted where its value is missing, and at new places. A "
        "ratio is the score of cokriging divided by that of `tj.krige` on the variable alone, so "
        "a ratio below 1 is a gain. The ratios are geometric means over the variables and "
        f"{draws} simulations.",
        [
            "variables",
            "sampling pattern",
            "sites",
            "predicted at",
            "RMSE ratio",
            "CRPS ratio",
            "95% coverage, cokriged",
            "95% coverage, kriged alone",
        ],
        rows,
    )


UNRELATED = [(unrelated, "complete", 20), (unrelated, "nested", 60), (unrelated, "scattered", 40)]
RELATED = [
    (related, "complete", 15),
    (related, "nested", 40),
    (related, "scattered", 25),
    (related, "scattered", 80),
    (related, "no site in common", 90),
    (two_ranges, "nested", 200),
]


def run(quick: bool) -> list[Table]:
    draws = 2 if quick else 5
    with warnings.catch_warnings(action="ignore"):
        return [
            real_table(quick),
            simulated_table(
                "Cokriging of variables that are unrelated",
                UNRELATED,
                "Three independent fields are simulated: a rough, a smooth and a skewed one. "
                "Cokriging can gain nothing here, and should lose little. In the complete "
                "pattern, every variable is measured at every site. In the nested one, all but "
                "the first are measured at only a quarter of the sites. In the scattered one, "
                "values are missing at random.",
                draws,
            ),
            simulated_table(
                "Cokriging of variables that are related",
                RELATED,
                "The three related variables share one simulated field, to which they add noise "
                "and fields of their own. In the case of two ranges, two variables rise together "
                "over long distances and are opposed over short ones.",
                draws,
            ),
        ]
