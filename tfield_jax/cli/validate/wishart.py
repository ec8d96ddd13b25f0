"""`tfield validate` for a Wishart model, and the simulated network of the 2003 paper."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import tfield_jax as tj
from tfield_jax.cli import options
from tfield_jax.cli.fitted import Fitted
from tfield_jax.cli.gauges import Response
from tfield_jax.cli.output import Summary
from tfield_jax.cli.validate.verdict import Folds, Scheme, validation_summary
from tfield_jax.core.errors import InputError

if TYPE_CHECKING:
    from pandas import DataFrame


def validate_wishart(
    fitted: Fitted,
    *,
    against: options.Against = None,
    sites: options.Sites = None,
    scheme: Scheme = None,
    folds: Folds = 5,
    level: options.Level = 0.95,
    seed: options.Seed = 0,
    periods: Annotated[
        str, Option(metavar="T,T", help="The return periods to check, in years.")
    ] = "10,20,50,100",
    removed: Annotated[
        int | None,
        Option(min=1, metavar="N", help="Sites in an ellipsoid. Default: a tenth, up to 30."),
    ] = None,
    repeats: Annotated[
        int, Option(min=1, max=10_000, metavar="N", help="How many random sets to remove.")
    ] = 100,
    response: Response = None,
    daily: Annotated[
        Path | None,
        Option(metavar="FILE", help="The sites' daily series, to add peaks over threshold."),
    ] = None,
    published: Annotated[
        bool, Option("--published", help="Show the 2003 paper's figures beside these.")
    ] = False,
) -> Summary:
    """A scheme gives its scores alone; without one, all the checks and baselines run."""
    from tfield_jax.cli.validate import networks, tables

    if (scheme and daily) or (published and (scheme or against)):
        raise InputError("--daily does not go with --scheme, nor --published with it or --against.")
    posterior = fitted.posterior
    test, labels = ((), {}) if against is None else networks.read_test(fitted, against, sites)
    if scheme is not None:
        chosen = tj.validate(posterior, *test, scheme=scheme, folds=folds, level=level, seed=seed)
        return validation_summary(chosen, fitted.label)
    settings: dict[str, Any] = {
        "removed": removed,
        "repeats": repeats,
        "periods": options.numbers(periods, "--periods"),
        "response": 0 if response is None else response,
        "level": level,
        "seed": seed,
    }
    series = None if daily is None else networks.read_daily(fitted, daily)
    held_out = tj.analysis.check_held_out_years(
        posterior, *test, folds=folds, daily=series, **settings, **labels
    )
    summary = tables.held_out_summary(fitted, held_out)
    if against is not None:
        return summary
    ungauged = tj.validate(posterior, level=level)
    checks = tj.analysis.check_fitted_years(posterior, **settings)
    return summary + tables.fitted_summary(
        fitted, ungauged, checks, settings["response"], published
    )


def wishart_verdict(fitted: Fitted) -> Summary:
    """For a report: the held-out years alone."""
    from tfield_jax.cli.validate import tables

    return tables.held_out_summary(fitted, tj.analysis.check_held_out_years(fitted.posterior))


def fu_le_zidek(seed: int) -> dict[str, "DataFrame"]:
    """Simulated data in the setting of Fu, Le and Zidek (2003): 63 annual maxima in each of
    26 × 12 cells, from their wave model with m = 355 and c = 49. Not their climate-model data.
    """
    from pandas import DataFrame

    from tfield_jax.analysis.replicates import published

    sites = DataFrame(published.cells().astype(int), columns=["x", "y"])
    sites.insert(0, "site", [f"E{east}N{north}" for east, north in sites.to_numpy()])
    maxima = DataFrame(published.simulate_maxima(seed), columns=sites.site)
    maxima = maxima.assign(year=maxima.index + 1).melt("year", value_name="simulated_rainfall")
    return {"maxima.csv": maxima, "sites.csv": sites}


EXAMPLES = {"fu-le-zidek": fu_le_zidek}
