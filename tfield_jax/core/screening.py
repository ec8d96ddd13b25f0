"""Slips in gauges' records: codes for a missing value, and maxima too wild to be believed.

A record is judged by the gauge's own values, since a big river's low flow is a brook's flood. Only
a code is taken out. A wild value may be the flood of record, so it is named and kept.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
from jaxtyping import Bool, Float

from tfield_jax.core.errors import listing, note, warn
from tfield_jax.core.flood_ceilings import ceilings
from tfield_jax.core.guards import refuse_if
from tfield_jax.core.suspects import beyond_a_gap
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import is_concrete, xp

Record = Float[np.ndarray, " times"]
Place = Callable[[int, int], str]  # from a year's and a site's position to "at site A in 1995"


def _nines(counts: Sequence[int]) -> list[float]:
    """99.9, 999 and every other way to write so many nines with two or more before the point."""
    return [float(f"{'9' * n}e-{places}") for n in counts for places in range(n - 1)]


def _in_either_precision(codes: Sequence[float]) -> np.ndarray:
    return np.union1d(np.array(codes), np.array(codes, np.float32))


_LONG = [*_nines([4, 5, 6, 7]), 9.999, 8888, 88888, 7777, 32767, 32768, 65535]
_SHORT = [*_nines([2, 3]), 9.99]
# A gauge may well read 99.9, and so that must lie further out than 999.9 to be taken for a code.
_SURE = _in_either_precision([*_LONG, *(-c for c in [*_LONG, 999, 99.9, 888, 777])])
_UNSURE = _in_either_precision(
    [*_SHORT, *(-c for c in [*_SHORT, 9, 9.9, 88, 77] if c not in (999, 99.9))]
)
_CODES = np.union1d(_SURE, _UNSURE)
_FILL = 1e19  # NetCDF's and the climate models' fill values lie above it
_SURE_GAP, _UNSURE_GAP, _DOUBTFUL_GAP = 0.5, 3.0, 0.25  # in ranges of the gauge's other values
_WILD_GAP, _WILD_LOG_GAP, _MOST_WILD = 2.8, 1.5, 3
_SUSPECT_GAP = 1.5  # enough for a lone value that is also above its gauge's ceiling
_STORMY = 3  # times the usual number of gauges that have their record in a year
_MOST_CREDIBLE = 6  # times the gauge's next highest value
_FEWEST_TO_JUDGE, _FEWEST_FOR_A_RANGE = 6, 10
_TRACED = (
    "The values hold a code for a missing value, such as -9999 or 999.9, which a compiled program "
    "cannot leave out. Put NaN in its place."
)
_already_named: ContextVar[bool] = ContextVar("wild values named", default=False)


def coded_records(records: Sequence[Record], *, series: bool = False) -> list[np.ndarray]:
    """For each gauge's record, which values are codes for a missing one.

    A code looks like one, and is out of place: far beyond the gauge's other values, negative where
    nothing else is or, in a daily `series`, much too frequent.
    """
    everything = np.concatenate(records)
    like, ends = _code_like(everything), np.cumsum([len(record) for record in records])[:-1]
    plain = everything[~like & ~np.isnan(everything)]
    coded = np.zeros(len(everything), bool)
    codes = [_lone_negative(plain)] if series else []
    if plain.size and plain.min() >= 0:
        codes.append(everything[like & (everything < 0)])
    for record, suspect, own in zip(
        records, *(np.split(a, ends) for a in (like, coded)), strict=True
    ):
        if plain.size and suspect.any():
            sure = _sure(record)
            own[:] = sure if (sure | np.isnan(record)).all() else _out_of_place(record)
            codes.append(record[own & sure])
            if series:  # its range is well known, so even −99 need not lie far below
                codes += [
                    _piled_up(record),
                    record[_out_of_place(record, _SURE_GAP) & (record < 0)],
                ]
    # A file keeps to its code at every gauge.
    return np.split(coded | np.isin(everything, np.concatenate([[], *codes])), ends)


def warn_of_codes(source: str, codes: np.ndarray, place: Callable[[int], str]) -> None:
    """Name each distinct one of the `codes` that were taken out. `place` locates one of them."""
    for code in np.unique(codes):
        found = np.flatnonzero(codes == code)
        places = listing([*map(place, found[:3]), *found[3:]], most=3)
        warn(
            f"{source} holds {code:.7g} {places}. That looks like a code for a missing value, so "
            "it was left out. Mark it as missing to silence this."
        )


def warn_of_wild_values(
    source: str, values: Float[np.ndarray, "years sites"], place: Place, *, minima: bool
) -> None:
    """Name the yearly values that lie far beyond the rest of their gauge's record.

    Those that a network of this size may well hold by chance get a note, and the rest a warning.
    """
    seen = ~np.isnan(values)
    far = _by_gauge(values, lambda record: _far_out(record, minima))
    suspect = far | _by_gauge(values, lambda record: _suspect(record, minima))
    absurd = _by_gauge(values, _doubtful_codes)
    if suspect.any():
        tame = _drawn_in(values, suspect)
        absurd |= suspect & ((values > ceilings(tame)) | (-values > ceilings(-tame)))
    if not (wild := far | absurd).any():
        return

    def named(cells: np.ndarray) -> str:
        return listing(
            f"{values[year, site]:.7g} {place(year, site)} against "
            f"{others.min():.4g} to {others.max():.4g} in its other years"
            for year, site in np.argwhere(cells)
            for others in [values[seen[:, site] & ~wild[:, site], site]]
        )

    if (floods := _shared_floods(values, wild)).any():
        note(
            f"{source} holds {named(floods)}. Other gauges set their records in that year too, so "
            "it was taken for a real event, and kept."
        )
    if (rare := wild & ~absurd & ~floods).any():
        note(
            f"{source} holds {named(rare)}. So many years of records can hold such an event by "
            "chance, so it was kept. It moves that gauge's return levels, and is worth checking."
        )
    if (slips := absurd & ~floods).any():
        warn(
            f"{source} holds {named(slips)}. That was used as it stands, and it moves the return "
            "levels. If it is a slip or a code, and no real event, mend it or mark it as missing."
        )


@contextmanager
def wild_values_already_named() -> Iterator[None]:
    """For a fit to values whose reader has named them, with their dates and rows."""
    token = _already_named.set(True)
    try:
        yield
    finally:
        _already_named.reset(token)


def screened(
    values: Float[Array, "years sites responses"], place: Place, *, minima: bool
) -> Float[Array, "years sites responses"]:
    """The values with gaps for their codes, after warnings that name those and any wild values."""
    if not is_concrete(values):
        return refuse_if(_out_of_place(values), _TRACED, values)
    kept = np.array(values)
    for table in np.moveaxis(kept, 2, 0):
        _screen(table, place, minima)
    return kept


def _screen(table: np.ndarray, place: Place, minima: bool) -> None:
    years, sites = np.nonzero(np.column_stack(coded_records(list(table.T))))
    warn_of_codes("values", table[years, sites], lambda i: place(years[i], sites[i]))
    table[years, sites] = np.nan
    if not _already_named.get():
        warn_of_wild_values("values", table, place, minima=minima)


def _sure(values: Array) -> Array:
    return xp.isin(values, _SURE) | (xp.abs(values) >= _FILL)


def _code_like(values: Array) -> Array:
    return xp.isin(values, _CODES) | (xp.abs(values) >= _FILL)


def _out_of_place(
    records: Float[Array, "times ..."], gap: float = _UNSURE_GAP
) -> Bool[Array, "times ..."]:
    """The values that look like codes, and lie far beyond the others along the first axis."""
    like = _code_like(records)
    plain = ~like & ~xp.isnan(records)
    low = xp.min(xp.where(plain, records, _FILL), axis=0)
    high = xp.max(xp.where(plain, records, -_FILL), axis=0)
    size = xp.maximum(xp.abs(low), xp.abs(high))
    spread = xp.where(plain.sum(axis=0) < _FEWEST_FOR_A_RANGE, size, 0)
    reach = xp.maximum(high - low, spread) * xp.where(_sure(records), _SURE_GAP, gap)
    return like & plain.any(axis=0) & ((records > high + reach) | (records < low - reach))


def _piled_up(record: Record) -> np.ndarray:
    """Codes among real values, as 999.9 is in a river's flows, show by how often they occur."""
    distinct, counts = np.unique(record[~np.isnan(record)], return_counts=True)

    def stands_out(index: int) -> bool:
        around = np.delete(counts[max(index - 10, 0) : index + 11], min(index, 10))
        at_an_end = index in (0, len(distinct) - 1) and _sure(distinct[index])
        return bool(counts[index] >= (2 if at_an_end else 8) * around.max(initial=1))

    like = np.flatnonzero(_sure(distinct) | np.isin(np.abs(distinct), (999, 99.9)))
    return distinct[[index for index in like.tolist() if stands_out(index)]]


def _lone_negative(values: np.ndarray) -> np.ndarray:
    """The −1 of a series of rain or flow. A temperature would pass through the values around it."""
    negative, zeros = values[values < 0], np.mean(values == 0) if values.size else 0
    alone = 3 <= len(negative) < len(values) and not np.ptp(negative)
    return negative[:1] if alone and (zeros == 0 or zeros > 0.1) else np.zeros(0)


def _by_gauge(values: np.ndarray, judge: Callable[[Record], np.ndarray]) -> np.ndarray:
    """The marks that `judge` gives each gauge's record, which it sees without the gaps."""
    marks, seen = np.zeros(values.shape, bool), ~np.isnan(values)
    for site in np.flatnonzero(seen.any(axis=0)):
        own = judge(values[seen[:, site], site])
        marks[seen[:, site], site] = own & ~own.all()
    return marks


def _drawn_in(values: np.ndarray, suspect: np.ndarray) -> np.ndarray:
    """Left out, real floods would make the tail look light. Left whole, a slip would hide."""
    others = np.where(suspect, np.nan, values)
    low, high = np.fmin.reduce(others), np.fmax.reduce(others)
    return np.clip(values, low - (high - low) / 2, high + (high - low) / 2)


def _suspect(record: Record, minima: bool) -> np.ndarray:
    return _apart(record, _SUSPECT_GAP, most=1) & ((record < np.median(record)) == minima)


def _far_out(record: Record, minima: bool) -> np.ndarray:
    middle, wild = np.median(record), _apart(record, _WILD_GAP, _MOST_WILD)
    if record.min() >= 0 and (tame := record[~wild & (record > 0)]).size:
        # The floods of a dry land differ by factors, and there a gap of many ranges is usual.
        credible = tame.max() * (tame.max() / np.median(tame)) ** _WILD_LOG_GAP
        wild &= (record > credible) | (record < middle)
    if not minima:  # a dry year is no slip
        wild &= (record > middle) | (record < 0)
    return wild


def _doubtful_codes(record: Record) -> np.ndarray:
    doubtful = np.zeros(len(record), bool)
    for sign in (1, -1):
        end = sign * np.max(sign * record)
        if len(others := record[record != end]) >= _FEWEST_TO_JUDGE and _doubtful(
            end, sign, others
        ):
            doubtful |= record == end
    return doubtful


def _doubtful(end: float, sign: int, others: Record) -> bool:
    """Whether a record's highest or lowest value may be a code, though it is not far out."""
    lone_negative = end < 0 < others.min() and end == round(end)
    if not (lone_negative or (end in _CODES and sign * end > 0 and end != 99)):
        return False
    gap = np.abs(others - end).min()
    return end in _SURE or (lone_negative and end == -1) or gap > _DOUBTFUL_GAP * np.ptp(others)


def _apart(record: Record, ranges: float, most: int) -> np.ndarray:
    """The values beyond a gap. A short record's range says less, so its gap must be wider."""
    if len(record) < _FEWEST_TO_JUDGE:
        return np.zeros(len(record), bool)
    ranges *= max(_FEWEST_FOR_A_RANGE / (len(record) - 2), 1)
    several = most if len(record) >= 2 * _FEWEST_FOR_A_RANGE else 1
    return np.asarray(beyond_a_gap(record, ranges, 1) | beyond_a_gap(record, ranges, several))


def _shared_floods(values: np.ndarray, wild: np.ndarray) -> np.ndarray:
    """The wild values that a year of records at other gauges bears out."""
    highest, tame = np.fmax.reduce(values), np.fmax.reduce(np.where(wild, np.nan, values))
    records = np.sum((values == highest) & ~wild, axis=1)
    seen = ~np.isnan(values)
    stormy = records >= _STORMY * np.maximum(seen @ (1 / np.maximum(seen.sum(axis=0), 1)), 1)
    credible = (values > tame) & (values < _MOST_CREDIBLE * tame) & ~_code_like(values)
    return wild & credible & stormy[:, None]
