"""A simulated survey, and the demo that fits it."""

from pathlib import Path
from typing import TYPE_CHECKING

import tfield_jax as tj
from tfield_jax.cli import options
from tfield_jax.cli.knots.answers import maps, validate
from tfield_jax.cli.knots.fitting import describe, fit
from tfield_jax.cli.output import Summary
from tfield_jax.report.content import Section

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

_YEARS, _SETS_A_YEAR = range(2005, 2025), 60
_TRUTH = "df 3, a length-scale of 25 km, a scale of 0.4 and an autocorrelation of 0.6"


def survey(seed: int) -> dict[str, "pd.DataFrame"]:
    """A simulated longline survey: 20 years of counts, with hooks as the effort, and depth and
    gear as covariates. A fifth of the rows are kept for testing, and the grid has 4 km cells.
    """
    import jax
    import numpy as np

    generator, years = np.random.default_rng(seed), np.repeat(_YEARS, _SETS_A_YEAR)
    sets = _places(generator.uniform(0, [120, 80], (len(years), 2)).round(2)).assign(
        year=years,
        gear=generator.choice(["circle", "straight"], len(years)),
        hooks=generator.choice([100, 200, 400], len(years)),
    )
    truth = tj.KnotField(
        tj.kernels.Gaussian(25.0),
        family=tj.families.NegativeBinomial(4.0),
        df=3.0,
        scale=0.4,
        autocorrelation=0.6,
        formula="depth + gear",
        coefficients=[-1.5, -0.008, -0.4],
    )
    [catch] = truth.simulate(
        jax.random.key(seed), sets[["x", "y"]], years, covariates=sets, offset=np.log(sets.hooks)
    )
    sets, held_out = sets.assign(catch=catch.astype(int)), np.arange(len(years)) % 5 == 0
    cells = _places(np.mgrid[2:120:4, 2:80:4].reshape(2, -1).T.astype(float))
    grid = cells.assign(gear="circle", hooks=100)
    return {"survey.csv": sets[~held_out], "test.csv": sets[held_out], "grid.csv": grid}


def _places(points: "np.ndarray") -> "pd.DataFrame":
    import numpy as np
    import pandas as pd

    x, y = points.T
    return pd.DataFrame({"x": x, "y": y, "depth": np.round(60 + x + 30 * np.sin(y / 12), 1)})


EXAMPLES = {"survey": survey}


def demo(folder: Path, *, seed: options.Seed = 0) -> Summary:
    from tfield_jax import io

    for name, table in survey(seed).items():
        io.write_table(folder / name, table)
    fitted = fit(
        folder / "survey.csv",
        coords="x,y",
        time="year",
        value="catch",
        family="negative-binomial",
        covariates="depth,gear",
        exposure="hooks",
        ar1=True,
    )
    story = (
        f"A simulated longline survey, drawn with {_TRUTH}. The model saw four fifths of the sets, "
        "and is scored on the rest."
    )
    turn = "tfield fit DATA.csv --model knots --coords x,y --time year --value COLUMN -o MODEL"
    checked = validate(fitted, against=folder / "test.csv", seed=seed)
    return (
        Summary([Section("A survey with extreme years", [story]), *maps(fitted)])
        + describe(fitted)
        + Summary([*checked.sections, Section("Your turn", [turn])], {"validation": checked.values})
    )
