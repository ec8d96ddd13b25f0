"""The demonstration on a simulated network of rain gauges."""

from pathlib import Path

import tfield_jax as tj
from tfield_jax.cli import options
from tfield_jax.cli.models.wishart.adapter import WishartAdapter
from tfield_jax.cli.models.wishart.extremes import counts_section, level_sections
from tfield_jax.cli.output import Summary
from tfield_jax.core.description import TextTable
from tfield_jax.report.content import Section


def demo(folder: Path, *, seed: options.Seed = 0) -> Summary:
    from tfield_jax.datasets.gauges import simulate_network

    sites, records, later = simulate_network(seed)
    posterior = tj.fit(tj.WishartField(trend="linear"), sites, records, seed=seed).posterior
    fitted = WishartAdapter(posterior.labelled(value="simulated rain", units="mm"))
    truth = later.quantile(0.99).to_numpy()
    found = tj.return_levels(posterior, 100)
    classical = tj.analysis.baselines.site_gev(records).return_level(100)
    error, gev_error = (abs(each / truth - 1).mean() for each in (found.level, classical))
    coverage = ((found.lower <= truth) & (truth <= found.upper)).mean()
    event = tj.exceedance(posterior, period=10, at_least=15, seed=seed)
    true_chance = ((later > later.quantile(0.9)).sum(axis=1) >= 15).mean()

    story = (
        f"These data are simulated, from the model itself: annual maxima of rain at {len(sites)} "
        f"gauges over {len(records)} years, with {records.isna().mean(axis=None):.0%} of them "
        f"missing. The truth comes from {len(later):,} more years of the same climate."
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
