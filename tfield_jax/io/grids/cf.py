"""What the CF conventions say of a dataset: where its places are, its times, and its gaps."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from tfield_jax.core import limits
from tfield_jax.core.errors import InputError, note
from tfield_jax.core.names import role
from tfield_jax.io.crs import LONLAT, from_grid_mapping, is_lonlat

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

# What netCDF leaves in a cell that was never written. Bytes have no such value.
_UNWRITTEN = {
    "i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295,
    "f4": 9.969209968386869e36, "f8": 9.969209968386869e36,
}  # fmt: skip
_STANDARD_ROLES = {
    **{name: name for name in ("longitude", "latitude")},
    **dict.fromkeys(("projection_x_coordinate", "grid_longitude"), "x"),
    **dict.fromkeys(("projection_y_coordinate", "grid_latitude"), "y"),
}
_DEGREES = {
    "longitude": re.compile(r"degrees?_?e(ast)?"),
    "latitude": re.compile(r"degrees?_?n(orth)?"),
}


class Place(NamedTuple):
    """The two horizontal coordinates, east first; none if there are none."""

    names: tuple[str, ...]
    lonlat: bool
    crs: str | None


def place_of(dataset: Dataset, among: list[Any], source: str) -> Place:
    """By the variables' attributes, or else their names. Lon/lat goes before a projection."""
    roles: dict[str | None, str] = {}
    for name in filter(dataset.variables.__contains__, among):
        roles.setdefault(_role(str(name), dataset[name].attrs), str(name))
    if {"longitude", "latitude"} <= roles.keys():
        # A projected grid may list each cell's longitude and latitude as well.
        crs = _stated_system(dataset, source, geographic_only=True)
        return Place(
            (roles["longitude"], roles["latitude"]), True, crs if is_lonlat(crs) else LONLAT
        )
    if {"x", "y"} <= roles.keys():
        crs = _stated_system(dataset, source)
        return Place((roles["x"], roles["y"]), is_lonlat(crs), crs)
    return Place((), False, None)


def _role(name: str, attributes: dict[Any, Any]) -> str | None:
    stated = {key: str(value).strip().lower() for key, value in attributes.items()}
    by_unit = (r for r, form in _DEGREES.items() if form.fullmatch(stated.get("units", "")))
    found = _STANDARD_ROLES.get(stated.get("standard_name", "")) or next(by_unit, None)
    return found or role(name) or stated.get("axis")


def _stated_system(dataset: Dataset, source: str, *, geographic_only: bool = False) -> str | None:
    arrays = dataset.variables
    named = [a.attrs.get("grid_mapping", a.encoding.get("grid_mapping")) for a in arrays.values()]
    # The long form is "mapping: x y other_mapping: lat lon".
    first = [str(each).partition(":")[0].strip() for each in named if each]
    for name in filter(arrays.__contains__, dict.fromkeys([*first, *arrays])):
        kind = arrays[name].attrs.get("grid_mapping_name", "latitude_longitude")
        if geographic_only and kind != "latitude_longitude":
            continue
        if crs := from_grid_mapping(arrays[name].attrs, source):
            return crs
    return crs if isinstance(crs := dataset.attrs.get("crs"), str) and crs else None


def values_of(array: DataArray) -> np.ndarray:
    """With NaN for what was never written or is out of its valid range; and text as text."""
    values = array.to_numpy()
    if values.dtype.kind in "SO":
        text = [
            v.decode("utf-8", "replace") if isinstance(v, bytes) else str(v) for v in values.flat
        ]
        return np.array([value.strip() for value in text], dtype=object).reshape(values.shape)
    if values.dtype.kind not in "fiu":
        return values
    coding, stated = array.encoding, array.attrs
    stored = np.dtype(coding.get("dtype", values.dtype))
    low, high = np.ravel(stated.get("valid_range", [-np.inf, np.inf]))[[0, -1]]
    bounds = [np.ravel(stated.get("valid_min", low))[0], np.ravel(stated.get("valid_max", high))[0]]
    packed = values
    if coding.keys() & {"scale_factor", "add_offset"}:
        packed = (values - coding.get("add_offset", 0)) / coding.get("scale_factor", 1)
        packed = packed.round() if stored.kind in "iu" else packed
    gaps = np.zeros(values.shape, bool)
    if not coding.get("_FillValue") and stored.str[1:] in _UNWRITTEN:
        gaps |= packed == np.asarray(_UNWRITTEN[stored.str[1:]], stored)
    for bound, beyond in zip(bounds, (np.less, np.greater), strict=True):
        if (kind := np.asarray(bound).dtype.kind) in "fiu":
            # A range is in the stored type, though many files give real limits for packed integers.
            if kind == "i" and bound < 0 and str(coding.get("_Unsigned")).lower() == "true":
                bound = int(bound) + 256**stored.itemsize
            gaps |= beyond(values if kind == "f" and stored.kind != "f" else packed, bound)
    return np.where(gaps, np.nan, values) if gaps.any() else values


def with_times(dataset: Dataset, source: str) -> Dataset:
    """With every time as a date of the ordinary calendar."""
    for name, variable in dict(dataset.variables).items():
        if " since " in str(variable.attrs.get("units", "")) and variable.dtype.kind in "fiu":
            limits.RASTER_VALUES.check(variable.size, source)
            dates = _decoded(variable, f"{str(name)!r} in {source}")
        elif (
            variable.dtype == object
            and variable.size
            and hasattr(variable.values.flat[0], "calendar")
        ):
            dates = _ordinary(variable.values, f"{str(name)!r} in {source}")
        else:
            continue
        kept = {key: v for key, v in variable.attrs.items() if key not in ("units", "calendar")}
        change = dataset.assign_coords if name in dataset.coords else dataset.assign
        dataset = change({name: (variable.dims, dates, kept)})
    return dataset


def _decoded(variable: Any, what: str) -> np.ndarray:
    import xarray

    units = str(variable.attrs["units"])
    step, _, origin = (part.strip() for part in units.partition(" since "))
    months = {"month": 1, "year": 12}.get(step.lower().removesuffix("s"))
    try:
        if months is None:
            dates = xarray.decode_cf(xarray.Dataset({"times": variable}))["times"].to_numpy()
            return _ordinary(dates, what) if dates.dtype == object else dates
        # To UDUNITS a month is a twelfth of a year. The files' authors mean the calendar's.
        year, month, day = map(int, [*re.findall(r"\d+", origin)[:3], 1, 1][:3])
        whole, share = np.divmod(
            np.round(12 * (year - 1970) + month - 1 + months * variable.values, 6), 1
        )
        return _within(whole.astype("M8[M]"), share, 86400 * (day - 1))
    except (ValueError, OverflowError, ImportError) as error:
        raise InputError(
            f"The times {what} cannot be read from the units {units!r}. If they are sound, their "
            'calendar needs: pip install "tfield-jax[files]"'
        ) from error


def _ordinary(dates: np.ndarray, what: str) -> np.ndarray:
    """A model calendar's dates. A month with days to spare, such as 30 February, is squeezed."""
    year, month, day, hour, minute, second, days = np.array(
        [(t.year, t.month, t.day, t.hour, t.minute, t.second, t.daysinmonth) for t in dates.flat]
    ).T
    months = (12 * (year - 1970) + month - 1).astype("M8[M]")
    seconds, real = 86400 * (day - 1) + 3600 * hour + 60 * minute + second, _seconds_in(months)
    if (too_long := 86400 * days > real).any():
        note(f"The times {what} have the {dates.flat[0].calendar} calendar. Each keeps its month.")
    shares = seconds / np.where(too_long, 86400 * days, real)
    return _within(months, shares, 0).reshape(dates.shape)


def _within(months: np.ndarray, shares: np.ndarray, later: int) -> np.ndarray:
    seconds = np.round(shares * _seconds_in(months) + later)
    return months.astype("M8[s]") + seconds.astype("m8[s]")


def _seconds_in(months: np.ndarray) -> np.ndarray:
    following = months + np.timedelta64(1, "M")
    return (following.astype("M8[s]") - months.astype("M8[s]")).astype(float)


def unragged(dataset: Dataset, source: str) -> Dataset:
    """Stations whose series lie end to end, or are interleaved (CF 9.3), as one table."""
    import xarray

    for name, array in dict(dataset.variables).items():
        along, owner = (array.attrs.get(f"{kind}_dimension") for kind in ("sample", "instance"))
        if array.ndim != 1 or (along or owner) not in dataset.sizes:
            continue
        if along and array.values.sum() != dataset.sizes[along]:
            raise InputError(
                f"The counts {name!r} of {source} do not add up to its {dataset.sizes[along]:,} "
                "values. Write the file again."
            )
        owners = (
            np.repeat(np.arange(array.size), array.values.astype(int)) if along else array.values
        )
        stations, rows = (array.dims[0], along) if along else (owner, array.dims[0])
        if stations not in dataset.variables:
            dataset = dataset.assign_coords({stations: np.arange(dataset.sizes[stations]) + 1})
        spread = xarray.DataArray(owners.astype(int), dims=[rows])
        dataset = dataset.drop_vars([name]).isel({stations: spread})
    return dataset
