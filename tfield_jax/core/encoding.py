"""How columns as people have them (dates, categories, points) become numbers, and stay so."""

import dataclasses
import unicodedata
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, Self, final

import numpy as np

from tfield_jax.core import formulas, geodata, inputs, times
from tfield_jax.core.errors import InputError, listing, note, warn
from tfield_jax.core.formulas import Design
from tfield_jax.core.schema import CATEGORY, Schema
from tfield_jax.numerics.arrays import Array, Data
from tfield_jax.numerics.backend import is_concrete, xp

_FEW_CATEGORIES = 10


@final
@dataclasses.dataclass(frozen=True)
class Encoding:
    """What a fit must remember to read new rows as it read its own. Numbers need nothing.

    Attributes:
        coordinate_times, covariate_times: (position, kind) for each column that counts days.
        design: The covariates' terms, if there is a formula or a category.
        geometry: The coordinates came from points, in the reference system `crs`.
    """

    coordinate_times: tuple[tuple[int, str], ...] = ()
    covariate_times: tuple[tuple[int, str], ...] = ()
    design: Design | None = None
    geometry: bool = False
    crs: str | None = None

    def record(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Self:
        design = record.get("design")
        return cls(**{**record, "design": design and Design(**design)})

    def described(self, schema: Schema) -> Schema:
        """The schema, with what its columns hold and its reference system."""
        names = list(schema.coordinates)
        if not schema.named and len(self.coordinate_times) == 1:
            names[self.coordinate_times[0][0]] = "time"
        kinds = [(names[axis], kind) for axis, kind in self.coordinate_times]
        kinds += [(schema.covariates[column], kind) for column, kind in self.covariate_times]
        kinds += [(name, CATEGORY) for name in (self.design.words if self.design else ())]
        return dataclasses.replace(
            schema, coordinates=tuple(names), kinds=tuple(kinds), crs=self.crs
        )


class Inputs(NamedTuple):
    """Coordinates and covariates as numbers: days for a time, and a position for a word."""

    x: Array
    covariates: Array
    coordinate_names: inputs.Names = None
    covariate_names: inputs.Names = None
    encoding: Encoding = Encoding()
    lonlat: bool = False

    @classmethod
    def of_coordinates(cls, x: Data, *, lonlat: bool, keep_integers: bool = False) -> Self:
        """With no covariates yet. A geographic reference system makes them `lonlat`."""
        x = x if geodata.geometry_of(x) is not None else inputs.longitude_first(x, lonlat)
        names = inputs.column_names(x)
        table: Array
        if (shapes := geodata.geometry_of(x)) is not None:
            lonlat, table = geodata.are_degrees(shapes, lonlat), geodata.coordinates(shapes)
            heights = table[~np.isnan(table[:, 0]), 2]
            table = table[:, : 2 + bool(heights.size and np.ptp(heights) > 0)]
            names = Schema.of(table.shape[1], None, (), lonlat).coordinates
            encoding = Encoding(geometry=True, crs=geodata.crs_of(shapes))
            note(f"The coordinates are the points' {listing(names)}.")
        else:
            columns, kinds = _in_days(_columns(x, "x", names), text=True)
            table = inputs.as_table(_joined(columns, x, kinds), "x", keep_integers=keep_integers)
            encoding = Encoding(kinds)
            _note_times(columns, kinds)
        return cls(table, np.zeros((len(table), 0)), names, None, encoding, lonlat)

    def with_covariates(
        self, covariates: Data, formula: str | None, usable: Array, *, intercept: bool = True
    ) -> Self:
        """Categories are those of the `usable` rows. Without an `intercept`, each gets a term."""
        rows, names = len(self.x), inputs.covariate_names(covariates)
        if formula is None and not _columns(covariates, "covariates", None):
            return self._replace(
                covariates=inputs.as_covariates(covariates, rows), covariate_names=names
            )
        wanted = None if formula is None else formulas.columns_of(formula)
        columns, kinds = _in_days(formulas.as_columns(covariates, rows, wanted))
        columns = {
            n: _numeric_if_possible(c, codes=formula is not None) for n, c in columns.items()
        }
        _note_times(columns, kinds)
        design = None
        if formula is not None or any(map(formulas.is_text, columns.values())):
            usable = usable & ~formulas.incomplete(columns, rows)
            design = _design(formula, columns, usable, intercept)
            table, names = design.numbers(columns, rows, usable), design.columns
            design.terms_at(table)  # while a bad row still has the user's own number
        else:
            table = inputs.as_covariates(columns, rows)
        encoding = dataclasses.replace(self.encoding, covariate_times=kinds, design=design)
        return self._replace(covariates=table, covariate_names=names, encoding=encoding)

    def read(self, x: Data, covariates: Data = None, crs: str | None = None) -> tuple[Array, Array]:
        """New rows as numbers like these. Covariates may be columns of the data frame `x`."""
        labels = x.index if getattr(x, "ndim", 0) == 1 and hasattr(x, "iloc") else ()
        if self.coordinate_names and all(name in labels for name in self.coordinate_names):
            x = {name: [x[name]] for name in labels if isinstance(name, str)}  # one row of a frame
        points = self._new_coordinates(x, crs or self.encoding.crs)
        if covariates is None and self.covariate_names and inputs.column_names(x):
            covariates = x
        return points, self._new_covariates(covariates, points.shape[0])

    def _new_coordinates(self, x: Data, crs: str | None) -> Array:
        names, present = self.coordinate_names, inputs.column_names(x) or ()
        shapes, axes = geodata.geometry_of(x), self.x.shape[-1]
        has_own = bool(names) and set(names or ()) <= set(present)
        if shapes is not None and (self.encoding.geometry or not has_own):
            places = geodata.coordinates(geodata.in_system(shapes, crs, self.lonlat))
            spatial = 2 + (axes == 3 and not np.isnan(places[:, 2]).all())
            if not names or axes <= spatial:
                return inputs.as_targets(places[:, :spatial], self.x, None)
            own = dict(zip(names[:spatial], places.T[:spatial], strict=True))
            x = {name: x[name] for name in present} | own
        elif not (present or self.encoding.coordinate_times):
            return inputs.as_targets(x, self.x, names)
        if not inputs.column_names(x) and axes > 1 and _is_one_row(x):
            x = [list(x)]
        columns, kinds = _in_days(_columns(x, "x", names), text=True)
        table = _broadcast(columns) if inputs.column_names(x) else _joined(columns, x, kinds)
        points = inputs.as_targets(table, self.x, names)
        _check_times(columns, kinds, self.encoding.coordinate_times, points, self.x)
        return points

    def _new_covariates(self, covariates: Data, rows: int) -> Array:
        names, count, design = self.covariate_names, self.covariates.shape[1], self.encoding.design
        columns = _columns(covariates, "covariates", names)
        if not columns or len(columns) != count or not (design or self.encoding.covariate_times):
            if isinstance(covariates, Mapping) and columns:
                covariates = _broadcast(columns, rows)
            return inputs.covariates_at(None, covariates, rows, count, names)
        called = inputs.default_names(names, "covariate", count)
        columns = dict(zip(called, columns.values(), strict=True))
        columns, kinds = _in_days(columns)
        columns = formulas.as_columns(_broadcast(columns, rows), rows, None)
        if design is None:
            table = inputs.as_covariates(columns, rows)
        else:
            columns = {
                name: column if name in design.words else _numeric_if_possible(column)
                for name, column in columns.items()
            }
            table = design.numbers(columns, rows)
        _check_times(columns, kinds, self.encoding.covariate_times, table, self.covariates)
        return table


def _columns(table: Data, what: str, names: inputs.Names) -> dict[str, Any]:
    """The columns that may hold more than numbers. An array of numbers needs no look."""
    if (present := inputs.column_names(table)) is not None:
        for name in names or present:
            inputs.require_column(name, present, what)
        return {name: table[name] for name in names or present}
    kind = getattr(getattr(table, "dtype", None), "kind", "O")
    if table is None or kind in "biufc" or not is_concrete(table):
        return {}
    if isinstance(table, list | tuple):
        with suppress(ValueError):
            if np.asarray(table).dtype.kind in "biufc":
                return {}
    cells = table if hasattr(table, "dtype") else np.asarray(table, object)
    if np.ndim(cells) < 2:
        name = inputs.series_name(table) or "0"
        return {name: cells if np.ndim(cells) else np.reshape(cells, 1)}
    return {str(axis): column for axis, column in enumerate(np.asarray(cells).T)}


def _is_one_row(x: Data) -> bool:
    if not is_concrete(x):
        return False
    cells = np.asarray(x, object)
    return cells.ndim == 1 and cells.size > 1 and not any(map(np.ndim, cells))


def _in_days(
    columns: Mapping[str, Any], *, text: bool = False
) -> tuple[dict[str, Any], tuple[tuple[int, str], ...]]:
    """The same columns with their times as days; and the positions and kinds of those."""
    converted, kinds = dict(columns), []
    for position, (name, column) in enumerate(columns.items()):
        if (days := times.as_days(column, f"Column {name!r}", text=text)) is not None:
            converted[name] = days.values
            kinds.append((position, days.kind))
    return converted, tuple(kinds)


def _joined(columns: Mapping[str, Any], original: Data, kinds: Sequence[Any]) -> Data:
    """A table of the converted columns, which has names only if the original had."""
    if not kinds:
        return original
    return columns if inputs.column_names(original) else inputs.as_table(columns, "x")


def _broadcast(columns: Mapping[str, Any], rows: int | None = None) -> dict[str, Any]:
    """One value, such as the time of a map, stands for every row."""
    single = [name for name, each in columns.items() if _is_single(each)]
    if rows is None:
        rows = next((len(each) for name, each in columns.items() if name not in single), 1)
    return {**columns, **{name: xp.broadcast_to(columns[name], (rows,)) for name in single}}


def _is_single(column: Any) -> bool:
    return not isinstance(column, list | tuple) and np.ndim(column) == 0


def _note_times(columns: Mapping[str, Any], kinds: Sequence[tuple[int, str]]) -> None:
    for position, kind in kinds:
        name = list(columns)[position]
        note(f"Column {name!r} holds {times.WORDS[kind]}, which count in {times.UNITS[kind]}.")


def _check_times(
    columns: Mapping[str, Any],
    found: Sequence[tuple[int, str]],
    fitted: Sequence[tuple[int, str]],
    new: Array,
    known: Array,
) -> None:
    """Numbers may stand for times, as days. Far from the data, they are in some other unit."""
    given, wanted = dict(found), dict(fitted)
    for position, name in enumerate(columns):
        if is_concrete(new) and np.isnan(new[:, position]).all():
            continue
        if position in given:
            times.require_kind(given[position], wanted.get(position, ""), f"Column {name!r}")
        elif position in wanted and is_concrete(new, known):
            days, own = new[:, position], known[:, position]
            gaps = np.abs(days[~np.isnan(days)] - own.mean())
            if gaps.size and gaps.min() > 2 * np.ptp(own) > 0:
                times.require_kind("", wanted[position], f"Column {name!r}")


def _numeric_if_possible(column: Any, *, codes: bool = False) -> Any:
    """True and False are 1 and 0, and "1.5" is a number. With `codes`, "1" is a category."""
    if not is_concrete(column) or formulas.is_declared(column):
        return column
    try:
        numbers = inputs.as_numbers(column, "")
    except InputError:
        return column
    return column if codes and formulas.is_text(column) and not (numbers % 1 > 0).any() else numbers


def _design(
    formula: str | None, columns: Mapping[str, Any], usable: Array, intercept: bool
) -> Design:
    if not usable.any():
        raise InputError(
            "There are no complete rows: every one lacks a value that the model needs."
        )
    design = Design.of(formula, columns, np.flatnonzero(usable), intercept=intercept)
    for text, levels in design.levels:
        if len(levels) > max(0.8 * usable.sum(), _FEW_CATEGORIES):
            raise InputError(
                f"{text!r} has {len(levels):,} categories ({listing(levels, 3)}) in "
                f"{usable.sum():,} rows, which leaves too few to learn from. If it is a number or "
                "a date, convert it, and mend the cells that hold other text."
            )
        _warn_of_twins(text, levels)
        note(f"{text!r} has {len(levels)} categories, each with its own mean: {listing(levels)}.")
    return design


def _warn_of_twins(text: str, levels: Sequence[str]) -> None:
    """Of categories that differ only in case, spacing, a full stop or their Unicode form."""
    seen: dict[str, str] = {}
    for level in levels:
        plain = "".join(unicodedata.normalize("NFKC", level).casefold().split()).rstrip(".")
        if (twin := seen.setdefault(plain, level)) != level:
            warn(
                f"{text!r} holds both {twin!r} and {level!r}, which were taken as two categories. "
                "If they are one, spell them alike."
            )
