"""A simulated reliability study."""

import pandas as pd
from scipy.stats import qmc


def beam(seed: int) -> dict[str, pd.DataFrame | str]:
    """Twelve simulated runs of a loaded steel beam, and how its four inputs vary in production.

    The response is the bending stress at the root of a cantilever 0.8 m long, in MPa.
    """
    ranges = {"width": (38, 42), "depth": (56, 64), "load": (2500, 9000), "side_load": (0, 1500)}
    design = qmc.scale(
        qmc.LatinHypercube(4, rng=seed).random(12), *zip(*ranges.values(), strict=True)
    )
    runs = pd.DataFrame(design, columns=list(ranges)).round(2)
    bending = runs.load / runs.depth + runs.side_load / runs.width
    runs["stress"] = (6 * 800 * bending / (runs.width * runs.depth)).round(2)
    return {"runs.csv": runs, "inputs.toml": _BEAM_INPUTS}


_BEAM_INPUTS = """\
# How each input varies from part to part, in mm and N. A plain number would hold an input fixed.
width = { law = "normal", mean = 40, sd = 0.5 }
depth = { law = "truncated-normal", mean = 60, sd = 1.5, lower = 57, upper = 63 }
load = { law = "lognormal", mean = 5000, sd = 800 }
side_load = { law = "uniform", lower = 0, upper = 1500 }
"""
