"""What the commands on a Wishart model share: which sites, which response, and which year."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from tfield_jax.cli import options
from tfield_jax.cli.fitted import Fitted
from tfield_jax.cli.predict import Columns, choose_targets, table_of
from tfield_jax.core.errors import InputError, listing, note, suggest

if TYPE_CHECKING:
    import numpy as np

    from tfield_jax import io
    from tfield_jax.models.wishart import WishartPosterior

Only = Annotated[str | None, Option(metavar="A,B", help="Only these gauged sites.")]
Response = Annotated[
    str | None, Option(metavar="COLUMN", help="Which value column, if several were fitted.")
]
Climate = Annotated[
    str | None, Option(metavar="NAME=VALUE", help="The year's time covariates: enso=1.2,co2=450.")
]


def fitted_of(posterior: "WishartPosterior", value: str = "value", **labels: Any) -> Fitted:
    """A posterior knows its columns' names, unless it was fitted to bare arrays."""
    import numpy as np

    from tfield_jax.core.inputs import default_names

    network, lonlat = posterior.network, posterior.model.lonlat
    usual = ("lon", "lat") if lonlat else ("x", "y") if network.x.shape[1] == 2 else None
    coords = default_names(network.coordinate_names or usual, "x", network.x.shape[1])
    covariates = default_names(network.covariate_names, "covariate", network.covariates.shape[1])
    columns = dict(zip(covariates, network.covariates.T, strict=True))
    columns["site"] = np.array(network.site_names)
    return Fitted(
        "wishart",
        posterior,
        list(coords),
        value,
        network.x,
        lonlat,
        list(covariates),
        columns,
        **labels,
    )


def gauge_table(fitted: Fitted, only: str | None = None) -> "io.Table":
    """The gauged sites as targets."""
    chosen = fitted.posterior.network.find_sites(options.names(only) or None)
    columns = {name: column[chosen] for name, column in fitted.site_columns.items()}
    return table_of(fitted, fitted.sites[chosen], columns)


def site_column(fitted: Fitted, table: "io.Table") -> str | None:
    return next(
        (name for name in (fitted.extra.get("site"), "site") if name and table.has(name)), None
    )


def gauges_among(fitted: Fitted, table: "io.Table") -> "np.ndarray":
    """Each row's place among the gauges if it has one's id and position, and otherwise -1."""
    import numpy as np
    import pandas as pd

    if (column := site_column(fitted, table)) is None:
        return np.full(len(table), -1)
    found = pd.Index(fitted.posterior.site_names).get_indexer(pd.Index(table.text(column)))
    reach = 1e-6 * np.ptp(fitted.sites, axis=0).max()
    there = np.all(np.abs(table.matrix(fitted.coords) - fitted.sites[found]) <= reach, axis=1)
    return np.where(there, found, -1)


def new_sites(fitted: Fitted, table: "io.Table") -> dict[str, Any]:
    """The keywords that put a question to these rows as ungauged sites."""
    return {"x": table.matrix(fitted.coords), "covariates": table.matrix(fitted.covariates)}


def joint_sites(fitted: Fitted, table: "io.Table") -> dict[str, Any]:
    """The keywords for these rows together: as gauges only if all of them are."""
    found = gauges_among(fitted, table)
    if len(found) and (found >= 0).all():
        return {"sites": found}
    if (found >= 0).any():
        note("Some of the points are not gauges, so all are taken as new sites.")
    return new_sites(fitted, table)


def at_rows(fitted: Fitted, table: "io.Table", answer: Callable[..., Columns]) -> Columns:
    """A marginal answer for each row: from its own record at a gauge, and kriged elsewhere."""
    found = gauges_among(fitted, table)
    gauged = found >= 0
    if not gauged.any():
        return answer(**new_sites(fitted, table))
    own = {name: column[found] for name, column in answer().items()}
    if not gauged.all():
        kriged = answer(**new_sites(fitted, table.select(~gauged)))
        own = {name: column for name, column in own.items() if name in kriged}
        for name, column in own.items():
            column[~gauged] = kriged[name]
    return own


def responses_of(fitted: Fitted, response: str | None) -> list[str | None]:
    """The one asked for, or else all of them. A lone response has no name."""
    known = fitted.posterior.network.responses or ()
    if response and response not in (known or [fitted.value]):
        raise InputError(
            f"The model has no response {response!r}. {suggest(response, known or [fitted.value])}"
        )
    return [None] if len(known) < 2 else [response] if response else list(known)


def when(fitted: Fitted, year: float | None, climate: str | None) -> dict[str, Any]:
    """The keywords for a stated year. The year itself serves as the covariate of a time trend."""
    network = fitted.posterior.network
    names = network.time_covariate_names or ()
    if not climate:
        if year is not None and not network.time_covariates.size and year not in network.years:
            note(f"The model has no trend over time, so {year:g} is like any other future year.")
        return {"year": year}
    stated = {"year": network.years.max() if year is None else year} if "year" in names else {}
    for item in options.names(climate):
        name, _, number = item.partition("=")
        if name.strip() not in names:
            remedy = suggest(name, names) if names else "Fit some with --time-covariates."
            raise InputError(f"The model has no time covariate {name!r}. {remedy}")
        stated[name.strip()] = options.numbers(number, f"--climate {name}")[0]
    if lacking := [name for name in names if name not in stated]:
        raise InputError(f"--climate also needs a value for {listing(lacking)}.")
    return {"year": year, "time_covariates": {name: [stated[name]] for name in names}}


def targets_or_gauges(
    fitted: Fitted,
    at: Path | None,
    grid: str | None = None,
    bounds: str | None = None,
    rasters: Sequence[Path] | None = None,
    only: str | None = None,
) -> "io.Targets":
    if not (at or grid or bounds):
        return gauge_table(fitted, only)
    if only:
        raise InputError("--only picks among the gauges, so leave out --at, --grid and --bounds.")
    return choose_targets(fitted, at, grid, bounds, rasters)


def chunks(targets: "io.Targets") -> Iterable["io.Table"]:
    from tfield_jax import io

    return [targets] if isinstance(targets, io.Table) else targets.chunks()


def whole_table(targets: "io.Targets") -> "io.Table":
    """All the targets at once, for a joint question."""
    from tfield_jax.io.read import gathered

    return gathered(iter(chunks(targets)), targets.source)
