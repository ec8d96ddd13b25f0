"""Where a command predicts or simulates, and how the results there are written."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, TypeAlias, final

from tfield_jax.cli import options
from tfield_jax.cli.lazy import io, np, pd
from tfield_jax.cli.options import flag
from tfield_jax.cli.reading import named_rasters, read_options, with_rasters
from tfield_jax.cli.run_log import run_log
from tfield_jax.core import limits
from tfield_jax.core.errors import InputError, listing, note
from tfield_jax.core.schema import Schema

Columns: TypeAlias = "dict[str, np.ndarray]"
Predictor: TypeAlias = "Callable[[io.Table], Columns]"
Draw: TypeAlias = "Callable[[io.Table], Any]"  # gives (draws, rows, *responses)
Sampler: TypeAlias = "tuple[io.Targets, Draw]"


@final
@dataclass(kw_only=True)
class Places:
    """The flags that give the targets. A slip in them is caught before a long fit, not after."""

    at: options.At = None
    grid: Annotated[str | None, flag("NXxNY", "A grid over the data: 500x400.")] = None
    bounds: Annotated[str | None, flag("W,S,E,N", "The grid's edges, if not the data's.")] = None
    hold: Annotated[
        list[str] | None,
        flag("NAME=VALUE", "Fix a coordinate or covariate: date=2024-06-01. May be repeated."),
    ] = None
    rasters: options.Rasters = None

    def __post_init__(self) -> None:
        if self.at and (self.grid or self.bounds):
            raise InputError("--at gives the targets, so leave out --grid and --bounds.")
        self._file = io.source.locate(self.at, limits.STREAM_BYTES) if self.at else None
        self._shape = io.parse_shape(self.grid) if self.grid else None
        self._edges = options.numbers(self.bounds, "--bounds") if self.bounds else None
        pairs = [each.partition("=") for each in self.hold or ()]
        for name in (name for name, equals, _ in pairs if not equals):
            raise InputError(f"--hold takes a name and its value, as in depth=5, not {name!r}.")
        self._held = {name.strip(): value.strip() for name, _, value in pairs}

    @property
    def given(self) -> bool:
        return bool(self.at or self.grid or self.bounds)

    def choose(self, schema: Schema, sites: "io.Table", *, main: bool = True) -> "io.Targets":
        """The user's points or grid. Failing those, a grid where one will do, or else the sites."""
        from tfield_jax.io.slices import Slice

        part = Slice.of(schema, self._held, io.ReadOptions(dates=read_options().dates))
        layers, coordinates = named_rasters(self.rasters), part.coordinates
        if self._file:
            read = io.read_targets(self._file, coordinates, read_options(main), rasters=layers)
            return part.applied(read)
        lacking = [name for name in needed_covariates(schema) if name not in {*layers, *part.held}]
        if lacking and (self.given or not all(map(sites.has, lacking))):
            raise InputError(
                f"The model needs {listing(lacking)} at each target, which a bare grid lacks. Give "
                "--at a table or raster that has those columns, a --raster named after each, or "
                f"--hold {lacking[0]}=VALUE."
            )
        if not self.given and (further := lacking or coordinates.names[2:]):
            why = f"lacks {listing(lacking)}" if lacking else "suits one or two coordinates"
            note(
                f"Predicted at the data's own sites, as a grid {why}. Give other points with --at, "
                f"or for a map, --hold {further[-1]}=VALUE."
            )
            return part.applied(sites)
        cells = part.covering(sites.matrix(schema.coordinates), self._shape, self._edges)
        if not self.grid:
            shape = "x".join(map(str, reversed(cells.shape)))
            note(f"Predicted on a {shape} grid. Choose another with --grid, or points with --at.")
        return part.applied(with_rasters(cells, schema, self.rasters))


@final
@dataclass(frozen=True, kw_only=True)
class Simulation:
    """The flags that say where to draw, and how often."""

    places: Places
    draws: options.Draws = 10
    seed: options.Seed = 0


def needed_covariates(schema: Schema) -> list[str]:
    """The covariates that a target's place and time do not already give."""
    known = (*schema.coordinates, schema.column("time"))
    return [name for name in schema.covariates if name not in known]


def table_of(schema: Schema, points: Any, others: Mapping[str, Any]) -> "io.Table":
    """Targets that we made ourselves, in the form that a predictor takes."""
    from tfield_jax.io.tables.model_columns import with_dates

    columns = {**dict(zip(schema.coordinates, points.T, strict=True)), **others}
    cells = pd.DataFrame(columns, index=range(1, len(points) + 1))
    return with_dates(io.Table("the sites", cells), schema.times)


def write_results(
    output: Path,
    targets: "io.Targets",
    compute: Predictor,
    schema: Schema,
    title: str,
    units: Mapping[str, str | None],
) -> int:
    """Stream the targets through `compute` into a file that says what it holds."""
    attributes = {"title": title, "history": run_log().command}
    place = io.Coordinates.of(schema)
    return io.write_results(
        output, targets, compute, units=units, attributes=attributes, coordinates=place
    )
