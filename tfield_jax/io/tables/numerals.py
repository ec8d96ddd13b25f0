"""Numbers as people write them: either decimal mark, digit groups, degrees, words for nothing."""

import math
import re
import unicodedata
from collections.abc import Collection, Iterable

MISSING_WORDS = frozenset(
    {"", "-", "--", "---", "–", "—", ".", "..", "...", "?", "\\n", "na", "n/a", "n.a.", "<na>"}
    | {"nan", "-nan", "nat", "null", "(null)", "none", "nil", "missing", "nodata", "no data"}
    | {"#n/a", "#na", "#nv", "#null!", "#div/0!", "#value!", "#num!", "#ref!"}
)
_WORDS = {"true": 1.0, "false": 0.0, "∞": math.inf, "-∞": -math.inf}
_SIGNS = str.maketrans({"−": "-", "–": "-", "’": "'", "′": "'", "\u200b": None, "\u200e": None})
_NUMERAL = re.compile(r"([+-]?) ?([\d.,' ]*\d[.,]?)(?:[eEdD]([+-]?\d{1,4}))?(?: ?[%°])?")
_AMBIGUOUS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_PLAIN = re.compile(r"\d*(?:([.,])\d*)?")
# Groups of two before the last are the Indian lakh and crore.
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,' ])(?:\d{2,3}\1)*\d{3}(?:(?!\1)([.,])\d*)?")
_PART = r"(\d{1,3}(?:[.,]\d+)?) ?"
_ANGLE = re.compile(rf"(-?){_PART}° ?(?:{_PART}' ?)?(?:{_PART}(?:\"|'') ?)?([NSEW]?)")
_NEGATIVE = re.compile(r"\(([\d.,' ]+)\)|([\d.,' ]+)-")
_QUANTITY = re.compile(r"[<>≤≥~$€£] ?-?[\d.,]+|-?[\d.,]+ [a-zµ°/²³]{1,5}|-?\d+[.,]\d+[^\d.,]{1,6}")
_BELOW_LIMIT = re.compile(r"(?i:n\.?d\.?|bdl|lod|loq)? ?\(?(?:<=|<|≤|＜) ?([^()]+)\)?")
_OTHER_MARK = {".": ",", ",": "."}
_LONGEST = 400


class AmbiguousError(ValueError):
    """A cell that has two readings, such as 1,234 or 01/02/2024."""


def is_missing(text: str) -> bool:
    return text.casefold() in MISSING_WORDS


def is_number(text: str) -> bool:
    """Whether `text` is a number under either decimal mark."""
    try:
        return not math.isnan(parse_number(text, "."))
    except ValueError:
        return False


def is_ambiguous(text: str) -> bool:
    """Whether the one mark in `text` could as well set off thousands as decimals."""
    return bool(_AMBIGUOUS.fullmatch(text.strip("+-−()")))


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks of those cells that can be read in only one way."""
    marks = set()
    for text in cells:
        match = ("." in text or "," in text) and _NUMERAL.fullmatch(_normalised(text))
        if not match or (_AMBIGUOUS.fullmatch(match[2]) and not match[3]):
            continue
        if plain := _PLAIN.fullmatch(match[2]):
            marks.add(plain[1])
        elif grouped := _GROUPED.fullmatch(match[2]):
            marks.add(grouped[2] or _OTHER_MARK[grouped[1]])
    return marks


def implied_decimal(column: Collection[str]) -> set[str]:
    """The decimal mark implied by a column such as 640, 257, 1.022, whose mark can only group."""
    wholes = sum(text.isdigit() and len(text) == 3 for text in column)
    marks = {text[-4] for text in column if _AMBIGUOUS.fullmatch(text) and len(text) < 7}
    return {_OTHER_MARK[mark] for mark in marks} if wholes > max(1, len(column) / 10) else set()


def is_quantity(text: str) -> bool:
    """Whether `text` is meant as a number, even if "<0.2" or "12 mm" cannot be read as one."""
    return is_number(detection_limit(text) or text) or bool(_QUANTITY.fullmatch(text))


def detection_limit(text: str) -> str | None:
    """The limit in a laboratory's "<0.5", "ND<1" or "ND (<1)"; None for any other cell."""
    match = _BELOW_LIMIT.fullmatch(text)
    return match[1] if match and is_number(match[1]) else None


def limit_fault(text: str) -> str | None:
    """Why a detection limit cannot be read as a number. To drop such rows would bias a map."""
    if detection_limit(text):
        return "is a detection limit, which only a field's values can be. Give a number here."
    if text.casefold().replace(".", "") in ("nd", "bdl", "<dl", "<lod", "<loq", "trace"):
        return "lies below a limit that it does not state. Write that limit in, as in <0.5."
    return None


def parse_number(text: str, decimal: str | None) -> float:
    """The value of one cell, NaN if it is missing. `decimal` settles 1,234 and 1.234 only."""
    if is_missing(text):
        return math.nan
    text = _normalised(text)
    if match := _NUMERAL.fullmatch(text):
        sign, digits, exponent = match.groups()
        return float(f"{sign}{_plain(digits, decimal, bool(exponent))}e{exponent or 0}")
    if match := _ANGLE.fullmatch(text):
        parts = [float((part or "0").replace(",", ".")) for part in match.group(2, 3, 4)]
        degrees = parts[0] + parts[1] / 60 + parts[2] / 3600
        return -degrees if match[1] or match[5] in ("S", "W") else degrees
    if text.casefold() in _WORDS:
        return _WORDS[text.casefold()]
    if text.lstrip("+-").casefold() in ("inf", "infinity"):
        return float(text)
    raise ValueError(text)


def _normalised(text: str) -> str:
    text = text[:_LONGEST] + "…" * (len(text) > _LONGEST)
    if accounting := _NEGATIVE.fullmatch(text):
        text = f"-{accounting[1] or accounting[2]}"
    if text.isascii():
        return text
    # NFKC folds no-break spaces and full-width digits, but would also turn 10² into 102.
    folded = (
        c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in text
    )
    return "".join(folded).translate(_SIGNS)


def _plain(digits: str, decimal: str | None, scientific: bool) -> str:
    """`digits` without group marks, and with a decimal point."""
    if _AMBIGUOUS.fullmatch(digits) and not scientific:
        mark = digits[-4]
        if decimal is None and mark == ",":
            raise AmbiguousError(digits)
        return digits.replace(mark, "." if mark == (decimal or ".") else "")
    if _PLAIN.fullmatch(digits):
        return digits.replace(",", ".")
    if grouped := _GROUPED.fullmatch(digits):
        return digits.replace(grouped[1], "").replace(",", ".")
    raise ValueError(digits)
