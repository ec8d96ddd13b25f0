"""Where a command predicts or simulates, and how the results there are written."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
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
Hold = Annotated[
    list[str] | None,
    flag(
        "NAME=VALUE",
        "Predict with a coordinate or covariate held at one value, such as date=2024-06-01. May "
        "be repeated.",
    ),
]


@final
@dataclass(kw_only=True)
class Places:
    """The flags that give the targets. A slip in them is caught before a long fit, not after."""

    at: options.At = None
    grid: Annotated[
        str | None,
        flag("NXxNY", "Predict on a grid with this many columns and rows, such as 500x400."),
    ] = None
    cell: Annotated[
        str | None, flag("SIZE", "Predict on a grid with cells of this size, such as 50 or 2km.")
    ] = None
    bounds: Annotated[
        str | None,
        flag(
            "W,S,E,N",
            "The grid's extent, from its first to its last cell centres. By default, that of the "
            "data.",
        ),
    ] = None
    mask: Annotated[
        Path | None,
        flag(
            "POLYGONS",
            "Predict only inside this GIS file's polygons. Give hull for the convex hull of the "
            "data.",
        ),
    ] = None
    mask_layer: Annotated[str | None, flag("NAME", "The mask's layer in a GeoPackage.")] = None
    hold: Hold = None
    rasters: options.Rasters = None

    def __post_init__(self) -> None:
        if self.at and (self.grid or self.bounds or self.cell):
            raise InputError("--at gives the targets, so leave out --grid, --cell and --bounds.")
        if self.grid and self.cell:
            raise InputError("--grid counts the cells and --cell sizes them. Give one of the two.")
        if self.mask_layer and not self.mask:
            raise InputError("--mask-layer picks a layer of the file that --mask names. Give both.")
        self._file = io.source.locate(self.at, limits.STREAM_BYTES) if self.at else None
        self._mask = _polygons(self.mask, self.mask_layer) if self.mask else None
        self._shape = io.parse_shape(self.grid) if self.grid else None
        self._edges = options.numbers(self.bounds, "--bounds") if self.bounds else None
        self._held = options.pairs(self.hold, "--hold", "depth=5")

    @property
    def given(self) -> bool:
        return bool(self.at or self.grid or self.cell or self.bounds or self.mask)

    def choose(self, schema: Schema, sites: "io.Table", *, main: bool = True) -> "io.Targets":
        """The user's points or grid. Failing those, a grid where one will do, or else the sites."""
        from tfield_jax.io.read import DataFile
        from tfield_jax.io.slices import Slice

        part = Slice.of(schema, self._held, io.ReadOptions(dates=read_options().dates))
        layers, coordinates = named_rasters(self.rasters), part.coordinates
        file, mask, places = self._file, self._mask, sites.matrix(schema.coordinates)
        if file and not mask and DataFile(file, read_options(main), streamed=True).holds_polygons:
            note(
                f"{file.name} holds polygons, so a grid is clipped to them. For their means, see "
                "tfield polygons."
            )
            file, mask = None, _polygons(file, read_options(main).layer)
        mask = mask and part.near_the_data(mask, places)
        if file:
            read: Any = io.read_targets(file, coordinates, read_options(main), rasters=layers)
            return part.applied(mask.clipped(read, coordinates) if mask else read)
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
        cells = part.covering(places, self._shape, self._edges, self.cell, mask)
        cells = mask.clipped(cells, coordinates) if mask else cells
        if not (self.grid or self.cell):
            shape = "x".join(map(str, reversed(cells.shape)))
            note(
                f"Predicted on a grid of {shape} cells. Choose another with --grid or --cell, or "
                "give points with --at."
            )
        return part.applied(with_rasters(cells, schema, self.rasters))


@final
@dataclass(frozen=True, kw_only=True)
class Simulation:
    """The flags that say where to draw, and how often."""

    places: Places
    draws: options.Draws = 10
    seed: options.Seed = 0


def _polygons(file: Any, layer: str | None) -> Any:
    from tfield_jax.io.polygons import mask_of

    return mask_of(file, replace(read_options(main=False), layer=layer))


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
    return io.write_results(output, targets, compute, units=units, **described(schema, title))


def described(schema: Schema, title: str) -> dict[str, Any]:
    """The keywords by which a written file says what it holds, and where."""
    attributes = {"title": title, "history": run_log().command}
    return {"attributes": attributes, "coordinates": io.Coordinates.of(schema)}
