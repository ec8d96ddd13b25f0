"""The inputs that a picture does not show, and the values at which it holds them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self, final

import numpy as np

from tfield_jax.core import times
from tfield_jax.core.errors import InputError, check_choice, listing
from tfield_jax.core.schema import Schema
from tfield_jax.drawing.view import Axis

_DATES = times.DATE, times.ZONED
_NEAR = 0.05  # of a held coordinate's range


def axes_of(schema: Schema) -> list[Axis]:
    """A duration is shown as its days, and a date as a date."""
    notes = {times.DURATION: " (days)", times.ZONED: " (UTC)"}
    kinds = {name: schema.times.get(name, "") for name in schema.coordinates}
    return [Axis(name + notes.get(kind, ""), kind in _DATES) for name, kind in kinds.items()]


@final
@dataclass(frozen=True)
class HeldInputs:
    """Values by name, for every covariate and for the coordinates that are not `free`.

    Attributes:
        sentence: Says so, unless all that is held is constant in the data.
    """

    schema: Schema
    coordinates: Mapping[str, float]
    covariates: Mapping[str, Any]
    sentence: str

    @classmethod
    def of(
        cls,
        schema: Schema,
        sites: np.ndarray,
        covariates: Mapping[str, np.ndarray],
        hold: Mapping[str, Any],
    ) -> Self:
        """As the user asks in `hold`, and otherwise at values that are typical of the data."""
        places = dict(zip(schema.coordinates, sites.T, strict=True))
        others = {name: column for name, column in covariates.items() if name not in places}
        data = places | others
        if not isinstance(hold, Mapping):
            raise InputError("hold takes a value for each input, by name: {'depth': 10}.")
        for name in hold:
            check_choice(name, data, "input named")
        kinds = dict.fromkeys(data, "") | schema.times
        chosen = {
            name: _checked(name, each, data[name], kinds[name]) for name, each in hold.items()
        }
        constant = {name: each[0] for name, each in data.items() if np.all(each == each[0])}
        fixed = chosen.keys() | constant.keys()
        unmapped = _beyond_the_map(schema, [name for name in places if name not in fixed])
        typical = typical_values({name: places[name] for name in unmapped}) | typical_values(
            {name: column for name, column in others.items() if name not in fixed}
        )
        held = constant | typical | chosen
        sentences = [f"Held at {stated(schema, chosen, 6)}."] if chosen else []
        if typical:
            sentences.append(f"Held at values typical of the data: {stated(schema, typical)}.")
        coordinates = {name: held[name] for name in places if name in held}
        if coordinates.keys() - constant.keys():
            sentences.append("Only the data near those values are shown.")
        shared = {name: held.get(name) for name in covariates}
        return cls(schema, coordinates, shared, " ".join(sentences))

    @property
    def free(self) -> list[int]:
        names = enumerate(self.schema.coordinates)
        return [axis for axis, name in names if name not in self.coordinates]

    def around(self, points: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Whole rows of coordinates and of covariates, from points on the free axes."""
        names = self.schema.coordinates
        whole = np.tile([self.coordinates.get(name, 0.0) for name in names], (len(points), 1))
        whole[:, self.free] = points
        if self.schema.lonlat:  # a map across the date line may count on past 360°
            whole[:, 0] = np.where(np.abs(whole[:, 0]) > 360, whole[:, 0] % 360, whole[:, 0])
        return whole, {
            name: whole[:, names.index(name)] if name in names else np.repeat(value, len(points))
            for name, value in self.covariates.items()
        }

    def near(self, sites: np.ndarray) -> np.ndarray:
        """Which sites lie close to the held coordinates."""
        near = np.ones(len(sites), bool)
        for name, value in self.coordinates.items():
            column = sites[:, self.schema.coordinates.index(name)]
            near &= np.abs(column - value) <= _NEAR * np.ptp(column)
        return near


def typical_values(columns: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """The commonest categories, and the numbers of the row that lies nearest their medians.

    Those of one real row agree with each other, as a depth and its square must.
    """
    typical, numbers = {}, {}
    for name, column in columns.items():
        if column.dtype.kind in "OUS":
            labels, counts = np.unique(column, return_counts=True)
            typical[name] = labels[counts.argmax()]
        else:
            numbers[name] = column.astype(float)
    distances = [((v - np.nanmedian(v)) / (np.nanstd(v) or 1)) ** 2 for v in numbers.values()]
    row = np.nanargmin(np.sum(distances, axis=0))
    return {name: typical[name] if name in typical else numbers[name][row] for name in columns}


def _beyond_the_map(schema: Schema, free: list[str]) -> list[str]:
    """A time or a depth beside two coordinates that are known to make a map."""
    if schema.lonlat and free[:2] == list(schema.coordinates[:2]):
        return free[2:]
    dated = [name for name in free if name in schema.times]
    return dated if len(free) - len(dated) == 2 else []


def _checked(name: str, value: Any, column: np.ndarray, kind: str) -> Any:
    if column.dtype.kind in "OUS":
        check_choice(str(value), np.unique(column).tolist(), f"{name} named")
        return str(value)
    if kind and np.ndim(value) == 0 and (days := times.as_days([value], "hold", text=True)):
        times.require_kind(days.kind, kind, f"The held {name!r}")
        value = days.values[0]
    try:
        if np.isfinite(held := float(value)):
            return held
    except (TypeError, ValueError):
        pass
    raise InputError(f"Hold {name!r} at one {'time' if kind else 'number'}, not at {value!r}.")


def stated(schema: Schema, values: Mapping[str, Any], digits: int = 4) -> str:
    """Inputs with their values, as "depth = 10, soil = clay"."""
    texts = {name: as_text(v, schema.times.get(name, ""), digits) for name, v in values.items()}
    return listing((f"{name} = {text}" for name, text in texts.items()), 8)


def as_text(value: Any, kind: str, digits: int = 4) -> str:
    """An input's value for a reader. A whole number is never rounded."""
    if kind in _DATES:
        moment = str(times.from_days(value, kind).astype("datetime64[s]")).replace("T", " ")
        return moment.removesuffix(" 00:00:00") + " UTC" * (kind == times.ZONED)
    if isinstance(value, str):
        return value
    return f"{value:.{max(digits, len(f'{abs(value):.0f}'))}g}" + " days" * bool(kind)
