"""What the commands on a Wishart model share: which sites, which response, and which year."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias, TypeVar

from tfield_jax.cli import options
from tfield_jax.cli.adapter import Adapter
from tfield_jax.cli.lazy import io, np, pd
from tfield_jax.cli.options import flag
from tfield_jax.cli.places import Columns, Places, Predictor
from tfield_jax.core.errors import InputError, listing, note, rows_labelled, suggest
from tfield_jax.core.schema import Schema

if TYPE_CHECKING:
    from tfield_jax.models.wishart import WishartPosterior

T = TypeVar("T")
Gauges: TypeAlias = "Adapter[WishartPosterior]"
Only = Annotated[str | None, flag("A,B", "Only these gauged sites.")]
Response = Annotated[str | None, flag("COLUMN", "Which value column, if several were fitted.")]
Climate = Annotated[
    str | None,
    flag("NAME=VALUE", "The values of the time covariates in that year, such as enso=1.2,co2=450."),
]


def has_places(fitted: Gauges) -> bool:
    """Whether there are several gauges with coordinates, and so places between them."""
    from tfield_jax.models.wishart import figures

    return figures.has_places(fitted.posterior)


def site_column(fitted: Gauges, table: "io.Table") -> str | None:
    return next((n for n in (fitted.schema.column("site"), "site") if n and table.has(n)), None)


def gauges_among(fitted: Gauges, table: "io.Table") -> "np.ndarray":
    """Each row's place among the gauges if it has one's id and position, and otherwise -1."""
    if (column := site_column(fitted, table)) is None:
        return np.full(len(table), -1)
    found = pd.Index(fitted.posterior.site_names).get_indexer(pd.Index(table.text(column)))
    x, gauges = table.matrix(fitted.schema.coordinates), fitted.posterior.x
    there = np.all(
        np.abs(x - gauges[found]) <= 1e-6 * np.ptp(gauges, axis=0).max(initial=0), axis=1
    )
    return np.where(there, found, -1)


def joint_sites(fitted: Gauges, table: "io.Table") -> dict[str, Any]:
    """The keywords for these rows together: as gauges only if all of them are."""
    found = gauges_among(fitted, table)
    if len(found) and (found >= 0).all():
        return {"sites": found}
    if (found >= 0).any():
        note("Some of the points are not gauges, so all are taken as new sites.")
    return fitted.arguments(table)


def at_rows(fitted: Gauges, table: "io.Table", answer: Callable[..., Columns]) -> Columns:
    """A marginal answer for each row: from its own record at a gauge, and kriged elsewhere."""
    found = gauges_among(fitted, table)
    gauged = found >= 0

    def elsewhere(rows: "io.Table") -> Columns:
        with rows_labelled(rows.rows):
            return answer(**fitted.arguments(rows))

    if not gauged.any():
        return elsewhere(table)
    own = {name: column[found] for name, column in answer().items()}
    if not gauged.all():
        kriged = elsewhere(table.select(~gauged))
        own = {name: column for name, column in own.items() if name in kriged}
        for name, column in own.items():
            column[~gauged] = kriged[name]
    return own


def responses_of(fitted: Gauges, response: str | None) -> dict[str | None, Schema]:
    """The one asked for, or else all of them, with their labels. A lone response has no name."""
    schema = fitted.schema
    known = fitted.posterior.network.responses or [schema.value]
    if response and response not in known:
        raise InputError(f"The model has no response {response!r}. {suggest(response, known)}")
    if len(known) < 2:
        return {None: schema}
    return {name: replace(schema, value=name) for name in ([response] if response else known)}


def suffixed(by_response: Mapping[str | None, T]) -> dict[str, T]:
    """The same by the suffix of their columns, which they need only if there are several."""
    return {f"_{name}" * (len(by_response) > 1): each for name, each in by_response.items()}


def side_by_side(by_suffix: Mapping[str, Predictor]) -> Predictor:
    return lambda table: {
        name + suffix: values
        for suffix, predictor in by_suffix.items()
        for name, values in predictor(table).items()
    }


def time_covariate_names(fitted: Gauges) -> Sequence[str]:
    network = fitted.posterior.network
    numbered = [f"time_covariate{index}" for index in range(network.time_covariates.shape[1])]
    return network.time_covariate_names or numbered


def when(fitted: Gauges, year: float | None, climate: str | None) -> dict[str, Any]:
    """The keywords for a stated year. The year itself serves as the covariate of a time trend."""
    network, names = fitted.posterior.network, time_covariate_names(fitted)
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


def targets_or_gauges(fitted: Gauges, places: Places, only: str | None) -> "io.Targets":
    if not places.given:
        return fitted.sites.select(fitted.posterior.network.find_sites(options.names(only) or None))
    if not fitted.schema.coordinates:
        raise InputError(
            "This model has no coordinates, so it answers only at its gauges. Leave out --at and "
            "--grid, or fit it again with the gauges' positions in --sites."
        )
    if only:
        raise InputError("--only picks among the gauges, so leave out --at, --grid and --bounds.")
    return places.choose(fitted.schema, fitted.sites)
