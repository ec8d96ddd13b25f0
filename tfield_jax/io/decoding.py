"""Bytes to lines of text: the encoding, and the limits that can be checked by counting."""

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass

from tfield_jax.core import limits
from tfield_jax.core.errors import InputError, note, warn
from tfield_jax.io.source import BLOCK_BYTES, Source

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_LATIN_PAGES = ("cp1252", "cp1250", "mac_roman", "cp850")
_OTHER_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gb18030", "big5", "cp949"]
_WESTERN = "àáâãäåæçèéêëìíîïñòóôõöøùúûüßœÄÅÆÇÉÑÖØÜ°µ²³–\xa0"
_CENTRAL = "ąćčďęěłńňőřśšťůűźżžČŁŘŚŠŻŽ"
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1e]")


@dataclass(frozen=True)
class Text:
    """A text file whose encoding is settled."""

    source: Source
    encoding: str
    errors: str = "strict"

    def start(self, characters: int) -> str:
        with self.source.path.open(encoding=self.encoding, errors="replace") as file:
            return file.read(characters)

    def lines(self) -> Iterator[str]:
        """Lines that end in \\n, whatever the file's own line ending."""
        with self.source.path.open(encoding=self.encoding, errors=self.errors) as file:
            try:
                yield from file
            except UnicodeError as error:
                raise InputError(
                    f"{self.source.name} is not all {self.encoding} text ({error}). "
                    "Name its encoding with --encoding, or save it as UTF-8."
                ) from error


def decode(source: Source, encoding: str | None) -> Text:
    """Settle the encoding: the user's, a byte-order mark's, UTF-8, or a code page that is said."""
    try:
        text = Text(source, encoding) if encoding else _detect(source)
        start = text.start(4096).rstrip("\x00")
    except (LookupError, UnicodeError) as error:
        raise InputError(
            f"{source.name} cannot be read as {encoding!r}. Try utf-8, utf-16 or cp1252."
        ) from error
    if not start or len(_CONTROL.findall(start)) > len(start) / 100:
        raise InputError(
            f"{source.name} is not in a format that can be read. Save it as CSV, Excel, Parquet, "
            "GeoJSON, GSLIB, NetCDF, GeoTIFF or ESRI ASCII."
        )
    return text


def count_lines(source: Source, most: float) -> int:
    """The number of lines, counted no further than `most`. An endless line is refused."""
    count = unbroken = 0
    for block in _blocks(source):
        breaks = block.count(b"\n") or block.count(b"\r")
        unbroken = 0 if breaks else unbroken + len(block)
        limits.LINE_BYTES.check(unbroken, source.name)
        count += breaks
        if count > most:
            break
    return count


def _blocks(source: Source) -> Iterator[bytes]:
    with source.path.open("rb") as file:
        while block := file.read(BLOCK_BYTES):
            yield block


def _detect(source: Source) -> Text:
    head = source.head(4096)
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return Text(source, encoding)
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return Text(source, "utf-16-be" if even > odd else "utf-16-le")
    decoder = codecs.getincrementaldecoder("utf-8")()
    for block in _blocks(source):
        try:
            decoder.decode(block)
        except UnicodeDecodeError:
            loose = block.decode("utf-8", "replace")
            if 3 * loose.count("\ufffd") > len(re.findall(r"[^\x00-\x7f\ufffd]", loose)):
                return Text(source, _code_page(block, source.name))
            warn(f"{source.name} is UTF-8 but for a few bytes, which are read as \ufffd.")
            return Text(source, "utf-8", "replace")
    return Text(source, "utf-8")


def _code_page(block: bytes, name: str) -> str:
    """The likeliest legacy encoding. It can change names, but never numbers."""
    words = re.findall(rb"[A-~\d\x80-\xff]+", block)  # a second byte may be as low as "A"
    sample = b" ".join([word for word in words if not word.isascii()][:2000])
    high = sum(byte > 127 for byte in sample)
    page = max(_LATIN_PAGES, key=lambda page: _plausibility(sample.decode(page, "replace")))
    # Statistical detectors misjudge the few accents of Latin text, but tell other scripts apart.
    if 2 * high > len(sample) > 3 and re.search(rb"[\x80-\xff]{3}", sample):
        from charset_normalizer import from_bytes

        best = from_bytes(sample, cp_isolation=_OTHER_PAGES).best()
        page = best.encoding if best else page
    example = sample.split()[0].decode(page, "replace")[:30] if sample else ""
    if not _CONTROL.search(block[:4096].decode("latin-1")):
        say = note if page == _LATIN_PAGES[0] else warn
        say(f"{name} is not UTF-8; read as {page}, giving {example!r}. If wrong, give --encoding.")
    return page


def _plausibility(text: str) -> float:
    usual = sum((c in _WESTERN) + 0.9 * (c in _CENTRAL) for c in text)
    misplaced = re.findall(r"[a-z][À-ÞŒŠŽ]|[a-z][²³µ][a-z]", text)
    return usual - 2 * len(misplaced) - 100 * text.count("\ufffd")
