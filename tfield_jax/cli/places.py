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
    rasters: options.Rasters = None

    def __post_init__(self) -> None:
        if self.at and (self.grid or self.bounds):
            raise InputError("--at gives the targets, so leave out --grid and --bounds.")
        self._file = io.source.locate(self.at, limits.STREAM_BYTES) if self.at else None
        self._shape = io.parse_shape(self.grid) if self.grid else None
        self._edges = options.numbers(self.bounds, "--bounds") if self.bounds else None

    @property
    def given(self) -> bool:
        return bool(self.at or self.grid or self.bounds)

    def choose(self, schema: Schema, sites: "io.Table", *, main: bool = True) -> "io.Targets":
        """The user's points or grid. Failing those, a grid where one will do, or else the sites."""
        layers, coordinates = named_rasters(self.rasters), io.Coordinates.of(schema)
        if self._file:
            return io.read_targets(self._file, coordinates, read_options(main), rasters=layers)
        lacking = [name for name in needed_covariates(schema) if name not in layers]
        if lacking and (self.given or not all(map(sites.has, lacking))):
            raise InputError(
                f"The model needs {listing(lacking)} at each target, which a bare grid lacks. Give "
                "--at a table or raster that has those columns, or a --raster named after each."
            )
        if not self.given and (lacking or len(schema.coordinates) > 2):
            why = f"lacks {listing(lacking)}" if lacking else "suits one or two coordinates"
            note(
                f"Predicted at the data's own sites, as a grid {why}. Give other points with --at."
            )
            return sites
        x = sites.matrix(schema.coordinates)
        cells = io.Grid.covering(x, self._shape, bounds=self._edges, **vars(coordinates))
        if not self.grid:
            shape = "x".join(map(str, reversed(cells.shape)))
            note(f"Predicted on a {shape} grid. Choose another with --grid, or points with --at.")
        return with_rasters(cells, schema, self.rasters)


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
    columns = {**dict(zip(schema.coordinates, points.T, strict=True)), **others}
    return io.Table("the sites", pd.DataFrame(columns, index=range(1, len(points) + 1)))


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
