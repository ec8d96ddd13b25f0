"""Reading users' tables, with the flags that every reading command shares."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Self, TypeVar, final

from tfield_jax.cli.lazy import io, np, pd
from tfield_jax.cli.options import Rasters, flag, names, pairs
from tfield_jax.core.errors import InputError, listing, note
from tfield_jax.core.schema import Schema

Located = TypeVar("Located", "io.Table", "io.Grid")
Coords = Annotated[
    str | None,
    flag(
        "X,Y", "The coordinate columns. Usual names, such as x,y or lon,lat, are found without it."
    ),
]
Value = Annotated[
    str | None,
    flag(
        "COLUMN",
        "The column to model, or the constituent in a laboratory's table. Give A,B,C to cokrige "
        "several.",
    ),
]
Lonlat = Annotated[
    bool | None,
    flag(
        "--lonlat/--no-lonlat",
        "Whether the coordinates are longitude and latitude. Distances are then in km.",
    ),
]
Covariates = Annotated[
    str | None, flag("A,B", "Columns to use as covariates in the trend (external drift).")
]

BELOW_LIMIT = "(below its limit)"

_options: ContextVar[dict[str, Any]] = ContextVar("read options")
_where: ContextVar[dict[str, str]] = ContextVar("rows to read")
_flag = partial(flag, rich_help_panel="Reading files")


@contextmanager
def reading(
    *,
    missing: Annotated[
        str | None, _flag("A,B", "Codes that mean a missing value, such as -999,n/a.")
    ] = None,
    sheet: Annotated[str | None, _flag("NAME", "The sheet to read from a workbook.")] = None,
    layer: Annotated[
        str | None,
        _flag(
            "NAME",
            "The GeoPackage layer, raster band or NetCDF step to read, such as "
            "time=2020-06,depth=10.",
        ),
    ] = None,
    encoding: Annotated[
        str | None, _flag("NAME", "The text file's encoding, such as cp1252.")
    ] = None,
    separator: Annotated[
        str | None, _flag("MARK", "The character between columns, such as ; or |.")
    ] = None,
    decimal: Annotated[str | None, _flag("MARK", "The decimal mark: a point or a comma.")] = None,
    dates: Annotated[
        str | None, _flag("dmy|mdy", "Whether dates have the day or the month first.")
    ] = None,
    where: Annotated[
        list[str] | None,
        _flag(
            "COLUMN=VALUE",
            "Read only the rows that match, such as date=2024-06-01 or year=2020..2024. May be "
            "repeated.",
        ),
    ] = None,
) -> Iterator[None]:
    """Apply these flags to the files read inside this block."""
    text = {"encoding": encoding, "separator": separator, "decimal": decimal, "dates": dates}
    token = _options.set({"missing": tuple(names(missing)), "sheet": sheet, "layer": layer, **text})
    chosen = _where.set(pairs(where, "--where", "analyte=zinc"))
    try:
        yield
    finally:
        _options.reset(token)
        _where.reset(chosen)


def read_options(main: bool = True) -> "io.ReadOptions":
    """The flags describe a command's main file. Only the missing codes apply to the others."""
    chosen = _options.get({"missing": ()})
    return io.ReadOptions(**chosen) if main else io.ReadOptions(missing=chosen["missing"])


def read_table(path: Path, main: bool = True) -> "io.Table":
    from tfield_jax.io.tables.selection import matching_rows

    return matching_rows(io.read_table(path, read_options(main)), _where.get({}) if main else {})


def placed(table: "io.Table", schema: Schema, rasters: Sequence[Path] | None = None) -> "io.Table":
    """Further rows for a fitted model: in its coordinates, with covariates from the rasters."""
    from tfield_jax.io.tables.placing import in_coordinates

    return with_rasters(in_coordinates(table, io.Coordinates.of(schema)), schema, rasters)


def chooses_rows() -> bool:
    return bool(_where.get({}))


def named_rasters(rasters: Sequence[Path] | None) -> dict[str, Path]:
    return {path.stem: path for path in rasters or ()}


def with_rasters(places: Located, schema: Schema, rasters: Sequence[Path] | None) -> Located:
    return io.with_rasters(places, io.Coordinates.of(schema), named_rasters(rasters))


def read_years(
    data: Path, sites: Path | None, **layout: Any
) -> tuple["io.Maxima", "io.Table", "io.Table"]:
    """The values by year and site, their table, and the table that should describe the sites."""
    table, listed = read_table(data), read_table(sites, main=False) if sites else None
    return io.read_maxima(table, **layout, sites=listed), table, table if listed is None else listed


@final
@dataclass(frozen=True, kw_only=True)
class TableFlags:
    """The flags that say what a table's columns are."""

    coords: Coords = None
    value: Value = None
    lonlat: Lonlat = None
    crs: Annotated[
        str | None, flag("TEXT", "The coordinates' reference system, such as EPSG:28992.")
    ] = None
    units: Annotated[
        str | None,
        flag(
            "TEXT",
            "The values' units, such as mg/kg. If the table has a column of units, values are "
            "converted.",
        ),
    ] = None
    covariates: Covariates = None
    rasters: Rasters = None

    @property
    def explaining(self) -> list[str]:
        return [*names(self.covariates), *named_rasters(self.rasters)]

    def samples(
        self, data: Path, sites: Path | None, site: str | None, covariates: Sequence[str]
    ) -> tuple["io.Table", Self]:
        """The rows to model, with the positions of their `sites`; and the flags that fit them."""
        from tfield_jax.io.tables import laboratory

        if site and not sites:
            raise InputError("--site links the data to a table of positions: give that as --sites.")
        table = io.read_table(data, read_options())
        table, value = laboratory.chosen_results(table, self.value, _where.get({}), covariates)
        table = table.one_layer(names(self.coords))
        if sites:
            table = laboratory.with_positions(table, read_table(sites, main=False), site)
        return table, replace(self, value=value)

    def numeric_covariates(self, table: "io.Table") -> dict[str, "np.ndarray"] | None:
        return {table.find(name): table.numbers(name) for name in self.explaining} or None

    def schema(self, table: "io.Table", *, further: bool = False) -> Schema:
        """The table's coordinates. A misspelt system is refused now, not when a map is written."""
        from tfield_jax.io.tables.coordinates import are_degrees

        chosen, taken = names(self.coords) or None, [self.value] if self.value else []
        lonlat = self.lonlat
        projected = self.crs and not lonlat and not io.crs.is_lonlat(self.crs)
        if projected and table.crs == io.crs.LONLAT and not are_degrees(table, table.geometry):
            table, lonlat = replace(table, crs=None), False  # GeoJSON that names no system
        place = io.find_coordinates(table, chosen, lonlat, exclude=taken, further=further)
        place = place.stated_as(self.crs, table)
        mappable = len(place.names) == 2 or further
        if self.lonlat is None and not place.lonlat and mappable and io.crs.is_lonlat(place.crs):
            note(f"--crs {self.crs} is in degrees, so distances are in km.")
            place = replace(place, lonlat=True)
        return Schema(place.names, lonlat=place.lonlat, units=self.units, crs=place.crs)

    def read(
        self,
        data: "Path | io.Table",
        covariates: Sequence[str],
        others: Sequence[str] = (),
        *,
        limits: bool = False,
        further: bool = False,
        alike: Sequence[str] = (),
    ) -> tuple["io.Table", Schema]:
        """The rows that have all of these columns, and the schema. The rest are counted.

        With `limits`, values such as <0.5 are read, and marked in the column `BELOW_LIMIT`. With
        `further`, lon/lat is recognised before other coordinates too. The columns `alike` are in
        the values' units.
        """
        from tfield_jax.io.tables.units import in_one_unit

        if isinstance(data, Path):
            data, self = self.samples(data, None, None, covariates)
        table = data
        others = [*covariates, *others]
        schema = self.schema(table, further=further)
        coords = schema.coordinates
        value = table.find(self.value or _only_other_column(table, [*coords, *others]))
        if value in coords:
            raise InputError(f"{value!r} is both the value and a coordinate. Change --value.")
        table = with_rasters(table, schema, self.rasters)
        if value in map(table.find, covariates):
            raise InputError(f"{value!r} cannot explain itself. Leave it out of the covariates.")
        table = table.split_limits(value, BELOW_LIMIT) if limits else table
        table = in_one_unit(table, value, self.units, alike)
        table = table.complete([*coords, value, *others, *named_rasters(self.rasters)])
        if len(table) > 1 and all(_is_constant(table, name) for name in coords):
            raise InputError(
                f"Every row of {table.source} has the same {listing(coords)}, so it holds no "
                "field. For a series at one place, give its column of times as --coords."
            )
        return table, replace(schema, value=value, units=self.units or table.unit(value))


def measurements(table: "io.Table", schema: Schema) -> tuple[dict[str, "np.ndarray"], "pd.Series"]:
    """The `x` and `y` of a model, under their columns' names."""
    x = dict(zip(schema.coordinates, table.matrix(schema.coordinates).T, strict=True))
    return x, pd.Series(table.numbers(schema.value), name=schema.value)


def _is_constant(table: "io.Table", name: str) -> bool:
    from tfield_jax.io.tables.model_columns import fitted_column

    return len(pd.unique(fitted_column(table, name))) == 1


def _only_other_column(table: "io.Table", used: Sequence[str]) -> str:
    taken = {table.find(name) for name in used if table.has(name)}
    left = [name for name in table.columns if name not in taken]
    left = [name for name in left if table.kind(name) == "number"] or left
    if len(left) != 1:
        choice = f" Choose from: {listing(left, most=20)}." if left else ""
        raise InputError(f"Name the column of {table.source} to model with --value.{choice}")
    note(f"Took {left[0]!r} as the value: it is the only other column of numbers.")
    return left[0]
