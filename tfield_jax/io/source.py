"""From what the user typed to a seekable local file: pipes are spooled and archives unpacked."""

import bz2
import gzip
import io
import lzma
import os
import sys
import tempfile
import weakref
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from tfield_jax.core import limits
from tfield_jax.core.errors import InputError, listing, suggest
from tfield_jax.io.output import PathLike, remember_input

BLOCK_BYTES = 2**20
ZIP_MAGIC = b"PK\x03\x04"
SHAPEFILE_MAGIC = b"\x00\x00\x27\x0a"
_COMPRESSORS: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh9": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_WORKBOOK_MEMBERS = {"[Content_Types].xml", "mimetype"}


@dataclass(frozen=True)
class Source:
    """A file to read: the `name` that messages use, and the `path` that holds its bytes."""

    name: str
    path: Path

    @property
    def size(self) -> int:
        return self.path.stat().st_size

    def head(self, count: int) -> bytes:
        with self.path.open("rb") as file:
            return file.read(count)


def locate(path: PathLike | Source, limit: limits.Limit = limits.FILE_BYTES) -> Source:
    """The file at `path`, or what standard input ("-") or a pipe delivers."""
    if isinstance(path, Source):
        return path
    name = os.fspath(path)
    if name == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("'-' reads standard input, but nothing is piped in. Name a file.")
        return _spool("standard input", sys.stdin.buffer, limit.check)
    local = Path(name).expanduser().absolute()
    with reading(name, "file"):
        if not local.exists():
            raise InputError(f"{name} does not exist.{_near_miss(local)}")
        if local.is_dir():
            raise InputError(f"{name} is a folder. Name a file in it.")
        with local.open("rb") as file:
            source = Source(name, local) if local.is_file() else _spool(name, file, limit.check)
    remember_input(local)
    limit.check(source.size, name)
    if source.size == 0:
        raise InputError(f"{name} is empty.")
    return source


def unpacked(source: Source, limit: limits.Limit) -> Source:
    """The one file inside a gzip, bzip2, xz or zip archive; any other file as it is."""

    def check(size: int, name: str) -> None:
        check_expansion(size, source)
        limit.check(size, name)

    head = source.head(8)
    with reading(source.name, "archive"):
        for magic, open_compressed in _COMPRESSORS.items():
            if head.startswith(magic):
                with open_compressed(source.path) as stream:
                    return _spool(source.name, stream, check)
        if head.startswith(ZIP_MAGIC) and not zipped_shapefile(source):
            with open_zip(source) as archive:
                if not _WORKBOOK_MEMBERS.intersection(archive.namelist()):
                    with archive.open(_only_member(archive, source.name)) as stream:
                        return _spool(source.name, stream, check)
    return source


def zipped_shapefile(source: Source) -> str | None:
    """The .shp in a zip archive of one Shapefile, as such files are usually passed on."""
    if source.head(4) != ZIP_MAGIC:
        return None
    with open_zip(source) as archive:
        found = [
            m for m in archive.namelist() if m.lower().endswith(".shp") and "__MACOSX" not in m
        ]
        if len(found) != 1:
            return None
        with archive.open(found[0]) as member:
            return found[0] if member.read(4) == SHAPEFILE_MAGIC else None


@contextmanager
def open_zip(source: Source) -> Iterator[zipfile.ZipFile]:
    """A zip archive whose stated sizes, which `zipfile` never reads past, are within limits."""
    with zipfile.ZipFile(source.path) as archive:
        check_expansion(sum(member.file_size for member in archive.infolist()), source)
        yield archive


def check_expansion(size: int, packed: Source) -> None:
    """Refuse an archive that unpacks to `size` bytes if that is out of all proportion."""
    if size > limits.FREE_EXPANSION_BYTES:
        limits.EXPANSION.check(size / packed.size, packed.name)


@contextmanager
def reading(name: str, kind: str) -> Iterator[None]:
    """Turn whatever a format's library raises on a damaged file into one `InputError`."""
    try:
        yield
    except InputError:
        raise
    except MemoryError as error:
        raise InputError(f"{name} does not fit in memory. Use a part of it.") from error
    except PermissionError as error:
        raise InputError(f"{name} cannot be read: permission is denied.") from error
    except Exception as error:
        cause = str(error.__cause__ or error).strip().partition("\n")[0][:200]
        raise InputError(
            f"{name} is not a readable {kind} ({cause or type(error).__name__}). "
            "It may be damaged or cut short: save or copy it again."
        ) from error


def _near_miss(path: Path) -> str:
    try:
        remedy = suggest(path.name, os.listdir(path.parent))
    except OSError:
        return ""
    return f" {remedy}" if remedy.endswith("?") else ""


def _only_member(archive: zipfile.ZipFile, name: str) -> str:
    members = [m for m in archive.namelist() if not m.endswith("/") and "__MACOSX" not in m]
    if "model.json" in members:
        raise InputError(f"{name} is a saved model, but a data file is needed here.")
    if len(members) != 1:
        raise InputError(f"{name} holds several files ({listing(members)}). Unpack it; name one.")
    return members[0]


def _spool(name: str, stream: IO[bytes] | io.BufferedIOBase, check: Callable[..., None]) -> Source:
    """Copy a stream to a temporary file that lasts as long as the returned `Source`."""
    descriptor, path = tempfile.mkstemp(prefix="tfield-")
    source = Source(name, Path(path))
    weakref.finalize(source, source.path.unlink, missing_ok=True)
    with os.fdopen(descriptor, "wb") as file:
        while block := stream.read(BLOCK_BYTES):
            check(file.tell() + len(block), name)
            file.write(block)
    if source.size == 0:
        raise InputError(f"{name} is empty.")
    return source
