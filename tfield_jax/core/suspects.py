"""Numbers that are probably slips: codes for a missing value, stray places and covariates."""

from collections.abc import Sequence

import numpy as np

from tfield_jax.core.errors import rows_named, warn
from tfield_jax.core.formulas import Design
from tfield_jax.core.geometry import EARTH_RADIUS_KM, Frame
from tfield_jax.numerics.arrays import Array

CODES = (-99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -999.9999, -9999.0, -99999.0, 9999.0)
STRAY_GAP = 5  # a site is stray if it lies this many ranges of the others away from them
FAR_TARGET = 10  # the same for a target, which may be meant to extrapolate
# How far a covariate may pass the data's range, as a share of it. The end of a skewed covariate's
# range rests on a site or two, so the trend is in doubt there already.
_MARGIN, _SKEWED_MARGIN = 0.3, 0.05
_FEWEST_SITES = 8
_STRAY_SHARE = 0.05


def warn_of_missing_codes(values: Array, what: str, *, beside: Array | None = None) -> None:
    """Warn of a value that looks like a code for "missing" and lies far from all the others.

    `values` has a row on axis 0. `beside` holds more values of the same kind, such as the data's.
    """
    suspect = np.isin(values, CODES) | (np.abs(values) >= 1e30)
    if not suspect.any():
        return
    others = np.append(values[~suspect], [] if beside is None else beside[~np.isin(beside, CODES)])
    if not (others := others[np.abs(others) < 1e30]).size:
        return
    gap = np.maximum(others.min() - values, values - others.max())
    for code in np.unique(values[suspect & (gap > np.std(others) / 4)]):
        rows = np.unique(np.nonzero(values == code)[0])
        warn(
            f"{what} holds {code:g} in {rows_named(rows)}, which looks like a code for a missing "
            "value. It was used as a number; if it is a code, mark it as missing."
        )


def warn_of_coded_columns(
    table: Array, names: Sequence[str], *, beside: Array | None = None
) -> None:
    """`warn_of_missing_codes` for each covariate."""
    for axis, name in enumerate(names):
        known = None if beside is None else beside[:, axis]
        warn_of_missing_codes(table[:, axis], f"Covariate {name!r}", beside=known)


def warn_of_extrapolated_covariates(
    table: Array, names: Sequence[str], *, beside: Array, design: Design | None = None
) -> None:
    """Warn of targets whose covariates lie well outside those of the data, which are `beside`.

    Both have a column for each of the `names`. With a formula's `design`, its terms are judged.
    """
    if not ((table < np.nanmin(beside, axis=0)) | (table > np.nanmax(beside, axis=0))).any():
        return
    if design is not None:
        coded = np.isin(table, CODES)  # these have their own warning
        table, beside = design.terms_at(np.where(coded, np.nan, table)), design.terms_at(beside)
        names = design.terms
    for name, values, known in zip(names, np.asarray(table).T, np.asarray(beside).T, strict=True):
        low, high, skewed = np.nanmin(known), np.nanmax(known), _needs_a_log(name, known)
        beyond = np.maximum(low - values, values - high)
        far = beyond > (_SKEWED_MARGIN if skewed else _MARGIN) * (high - low)
        if not (rows := np.flatnonzero(far & ~np.isin(values, CODES) & (high > low))).size:
            continue
        rows = rows[np.argsort(-beyond[rows], kind="stable")]
        term = f"log({name if name.isidentifier() else f'`{name}`'})"
        remedy = (
            f'It spans orders of magnitude, so fit its log instead: formula="{term}", or --formula '
            f'"{term}".'
            if skewed
            else "Check its units, or add data with such values."
        )
        rest = f", and far out in {len(rows) - 1:,} more" * (len(rows) > 1)
        warn(
            f"Covariate {name!r} is {values[rows[0]]:.4g} in {rows_named(rows[:1])}{rest}, but "
            f"runs from {low:.4g} to {high:.4g} in the data. The trend is extrapolated there, so "
            f"the prediction and its interval may both be far off. {remedy}"
        )


def _needs_a_log(name: str, values: Array) -> bool:
    """Whether a plain column is positive, and crowded at the low end of a wide range."""
    low, middle, high = np.nanquantile(values, [0, 0.5, 1])
    return bool("(" not in name and 0 < 20 * low < high and middle - low < (high - low) / 4)


def beyond_a_gap(values: Array, ranges: float, most: int) -> Array:
    """Up to `most` values at each end, that lie over so many ranges of the rest away from it."""
    ordered, most = np.sort(values), min(most, (len(values) - 2) // 3)
    if most < 1 or ordered[most] == ordered[-1 - most]:
        return np.zeros(len(values), bool)

    def last_kept(ordered: np.ndarray) -> float:
        inner, outer = ordered[-1 - most : -1], ordered[-most:]
        apart = outer - inner > ranges * (inner - ordered[most])
        return inner[apart.argmax()] if apart.any() else np.inf

    return (values > last_kept(ordered)) | (values < -last_kept(-ordered[::-1]))


def stray_sites(x: Array, lonlat: bool) -> Array:
    """The few rows far from all the others, or alone at the origin. A row with a NaN is not one."""
    stray, rows = np.zeros(len(x), bool), np.flatnonzero(~np.isnan(x).any(axis=1))
    if len(rows) < _FEWEST_SITES:
        return stray
    axes, most = list(x[rows].T), int(np.ceil(_STRAY_SHARE * len(rows)))
    if lonlat:
        points = Frame.around(x[rows, :2], lonlat=True).embed(x[rows, :2])
        radii = np.linalg.norm(points - np.median(points, axis=0), axis=1) / 2
        axes[:2] = [np.append(radii, -radii)]  # a radius counts on both sides
    for axis in axes:
        stray[rows] |= beyond_a_gap(axis, STRAY_GAP, most)[: len(rows)]
    places = x[:, :2] if lonlat else x
    origin = _alone_at_origin(places, places[rows])
    return stray | (origin & (origin.sum() <= most))


def warn_of_stray_sites(x: Array, lonlat: bool) -> Array:
    """`stray_sites`, after a warning that names them."""
    stray = stray_sites(x, lonlat)
    if stray.any():
        warn(
            f"The place {_place(x, stray)} lies far from all the others. It was used as it stands; "
            "check it for a lost digit, or for a code that means no position."
        )
    return stray


def warn_of_stray_targets(targets: Array, x: Array, lonlat: bool) -> None:
    """Warn of targets so far from the data that they are likelier slips than questions."""
    low, high = x.min(axis=0), x.max(axis=0)
    targets = np.asfortranarray(targets)  # NumPy is slow to reduce short rows that lie together
    places, sites = (targets[:, :2], x[:, :2]) if lonlat else (targets, x)
    margin = FAR_TARGET * np.where(high > low, high - low, np.inf)
    far = (targets < low - margin) | (targets > high + margin)
    stray = _alone_at_origin(places, sites, places) | far[:, 2 * lonlat :].any(axis=1)
    if lonlat and np.ptp(points := (frame := Frame.around(sites, lonlat=True)).embed(sites)) > 0:
        reach = 2 * FAR_TARGET * np.linalg.norm(points, axis=1).max()
        if reach < 2 * EARTH_RADIUS_KM:
            stray |= np.linalg.norm(frame.embed(places), axis=1) > reach
    if stray.any():
        warn(
            f"The target {_place(targets, stray)} lies far outside the data, so its prediction is "
            "little more than the trend. Check its coordinates and their units."
        )


def _alone_at_origin(x: Array, *neighbours: Array) -> Array:
    """Rows at 0, 0 on a map that lies elsewhere: what an empty position is often exported as."""
    at_origin = (x[:, :2] == 0).all(axis=1) & (x.shape[1] == 2)
    if not at_origin.any():
        return at_origin
    everyone = np.asfortranarray(np.vstack(neighbours))
    others = everyone.T.compress(everyone.any(axis=1) & ~np.isnan(everyone).any(axis=1), axis=1).T
    if len(others) < _FEWEST_SITES:
        return at_origin & False
    nearest, size = np.linalg.norm(others, axis=1).min(), np.linalg.norm(np.ptp(others, axis=0))
    return at_origin & (nearest > 0.6 * size)


def _place(x: Array, chosen: Array) -> str:
    rows = np.flatnonzero(chosen)
    return f"({', '.join(f'{value:.7g}' for value in x[rows[0]])}) in {rows_named(rows)}"
