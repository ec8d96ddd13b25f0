"""A simulated network of rain gauges, for the demonstration and as example data."""

from pathlib import Path
from typing import TYPE_CHECKING

import tfield_jax as tj
from tfield_jax.cli import options
from tfield_jax.cli.extremes import counts_section, level_sections
from tfield_jax.cli.gauges import fitted_of
from tfield_jax.cli.output import Summary
from tfield_jax.core.description import TextTable
from tfield_jax.report.content import Section

if TYPE_CHECKING:
    import pandas as pd

_SITES, _YEARS, _FIRST_YEAR = 50, 40, 1981
_LATER_YEARS = 2000  # of the same climate, to check the fit against


def _simulated(seed: int) -> tuple["pd.DataFrame", "pd.DataFrame", "pd.DataFrame"]:
    """The sites, their gappy records, and many more years that the fit does not see."""
    import jax
    import numpy as np
    import pandas as pd

    random = np.random.default_rng(seed)
    names = pd.Index([f"{number:03}" for number in range(1, _SITES + 1)], name="site")
    places = random.uniform(0, [160, 110], (_SITES, 2)).round(1)
    sites = pd.DataFrame(places, names, ["x_km", "y_km"])
    truth = tj.WishartField(
        tj.kernels.Exponential(60.0),
        df=40,
        scale=0.3,
        mean_ratio=0.3,
        mean=3.4 + places[:, 0] / 400,  # wetter in the east
        transform="log",
    )
    years = pd.RangeIndex(_FIRST_YEAR, _FIRST_YEAR + _YEARS + _LATER_YEARS, name="year")
    values = pd.DataFrame(truth.simulate(jax.random.key(seed), places, len(years)), years, names)
    opened = np.arange(_YEARS)[:, None] >= random.integers(-10, _YEARS // 2, _SITES)
    working = opened & (random.random(opened.shape) > 0.05)
    return sites, values[:_YEARS].where(working).round(1), values[_YEARS:]


def gauges(seed: int) -> dict[str, "pd.DataFrame | str"]:
    """Simulated annual maxima of daily rain, in mm, at 50 gauges with gappy 40-year records."""
    sites, records, _ = _simulated(seed)
    maxima = records.stack().dropna().rename("simulated_rain").reset_index()
    return {"maxima.csv": maxima, "sites.csv": sites.reset_index()}


def demo(folder: Path, *, seed: options.Seed = 0) -> Summary:
    from tfield_jax.analysis import baselines

    sites, records, later = _simulated(seed)
    posterior = tj.fit(tj.WishartField(trend="linear"), sites, records, seed=seed).posterior
    fitted = fitted_of(posterior, "simulated rain", units="mm")
    truth = later.quantile(0.99).to_numpy()
    found, classical = (
        tj.return_levels(posterior, 100),
        baselines.site_gev(records).return_level(100),
    )
    error, gev_error = (abs(each / truth - 1).mean() for each in (found.level, classical))
    coverage = ((found.lower <= truth) & (truth <= found.upper)).mean()
    event = tj.exceedance(posterior, period=10, at_least=15, seed=seed)
    true_chance = ((later > later.quantile(0.9)).sum(axis=1) >= 15).mean()

    story = (
        f"These data are simulated, from the model itself: annual maxima of rain at {_SITES} "
        f"gauges over {_YEARS} years, with {records.isna().mean(axis=None):.0%} of them missing. "
        f"The truth comes from {_LATER_YEARS:,} more years of the same climate."
    )
    scores = [
        ["Mean error of the 100-year levels", f"{error:.1%}"],
        ["The same for a GEV fitted site by site", f"{gev_error:.1%}"],
        ["True 100-year levels inside their 95% interval", f"{coverage:.0%}"],
        ["Chance that 15 gauges pass their 10-year level in one year", f"{event.probability:.1%}"],
        ["The true chance", f"{true_chance:.1%}"],
        ["The chance if gauges were independent", f"{event.independent:.3%}"],
    ]
    command = "tfield fit MAXIMA.csv --model wishart --sites SITES.csv -o MODEL.tfield"
    counts = tj.analysis.exceedance_counts(posterior, period=10, seed=seed)
    sections = [
        Section("A simulated network of rain gauges", [story], [TextTable(["", ""], scores)]),
        *level_sections(fitted, [100]),
        counts_section(counts, "their own 10-year levels"),
        Section("Your turn", [command, "tfield return-levels MODEL.tfield -o levels.csv"]),
    ]
    values = {"simulated": True, "error": error, "gev_error": gev_error, "coverage": coverage}
    return Summary(sections, {**values, "chance": event.probability, "true_chance": true_chance})


EXAMPLES = {"gauges": gauges}
