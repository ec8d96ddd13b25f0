"""Outputs appear whole or not at all, and never in the place of an input."""

import os
import secrets
import shutil
import sys
import tempfile
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from tfield_jax.core.errors import InputError, listing
from tfield_jax.core.extras import require

PathLike = str | os.PathLike[str]

TABLE_FORMATS = (".csv", ".tsv", ".txt", ".parquet", ".nc")
FEATURE_FORMATS = (".gpkg", ".shp", ".geojson", ".geoparquet")
RESULT_FORMATS = (*TABLE_FORMATS, ".tif", ".tiff", *FEATURE_FORMATS)
_LIBRARIES = {
    ".parquet": "pyarrow",
    ".nc": "netCDF4",
    ".tif": "rasterio",
    ".tiff": "rasterio",
    ".geoparquet": "pyarrow",
    **dict.fromkeys(FEATURE_FORMATS[:3], "pyogrio"),
}

_inputs: ContextVar[list[Path] | None] = ContextVar("files read", default=None)


@contextmanager
def protecting_inputs() -> Iterator[None]:
    """Inside this block, no file that has been read can be written.

    Returns:
        A context manager.

    Example:
        >>> from tfield_jax import io
        >>> _ = io.write_table("wells.csv", {"x": [0, 1, 0, 1], "y": [0, 0, 1, 1], "zinc": y[:4]})
        >>> with io.protecting_inputs():
        ...     table = io.read_table("wells.csv")
    """
    token = _inputs.set([])
    try:
        yield
    finally:
        _inputs.reset(token)


def remember_input(path: PathLike) -> None:
    """Count `path` among the inputs of the enclosing `protecting_inputs` block."""
    if (inputs := _inputs.get()) is not None:
        inputs.append(Path(path))


def output_format(path: PathLike, formats: Collection[str]) -> str:
    """The extension that picks the format of `path`, once its library is known to be there."""
    suffix = ".csv" if _is_stream(path) else Path(path).suffix.lower()
    if suffix not in formats:
        raise InputError(
            f"The extension of {path} picks its format: end it in {listing(formats, most=12)}."
        )
    if suffix in _LIBRARIES:
        require(_LIBRARIES[suffix], path)
    return suffix


def check_output(
    path: PathLike, inputs: Iterable[PathLike] = (), formats: Collection[str] | None = None
) -> None:
    """Refuse, before any long work, an output that could not or should not be written.

    Args:
        path: The file to be written.
        inputs: Files that it must not replace.
        formats: The extensions that it may have. By default, any.

    Example:
        >>> from tfield_jax import io
        >>> io.check_output("map.csv", formats=io.TABLE_FORMATS)
    """
    if formats is not None:
        output_format(path, formats)
    if _is_stream(path):
        return
    target = _resolved(path)
    if os.path.isdir(target):
        raise InputError(f"{path} is a folder. Name a file to write.")
    if os.path.exists(target):
        for source in (*inputs, *(_inputs.get() or ())):
            if os.path.exists(source) and target.samefile(source):
                raise InputError(f"{path} is one of the inputs. Choose another output name.")
        if not os.access(target, os.W_OK):
            raise InputError(f"{path} is read-only. Choose another output name.")
    folder = next(parent for parent in target.parents if os.path.exists(parent))
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise InputError(f"{path} cannot be written: {folder} is not a writable folder.")


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path, with the same extension, that replaces `path` on success.

    Args:
        path: The file to be written.

    Returns:
        A context manager. After an error inside it, any earlier file is intact.

    Example:
        >>> from tfield_jax import io
        >>> with io.atomic("note.txt") as temporary:
        ...     _ = temporary.write_text("whole")
    """
    check_output(path)
    try:
        with _to_stream(path) if _is_stream(path) else _to_file(_resolved(path)) as temporary:
            yield temporary
    except BrokenPipeError:
        raise
    except OSError as error:
        raise unwritten(path, error.strerror or error) from error


def unwritten(path: PathLike, cause: object) -> InputError:
    """The error for a write that failed part of the way."""
    return InputError(
        f"{path} could not be written ({cause}). Any earlier file of that name is intact. "
        "Check the free space, and that no other program holds the file open."
    )


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically.

    Args:
        path: The file.
        text: All of its content.

    Example:
        >>> from tfield_jax import io
        >>> io.write_text("note.txt", "whole")
    """
    with atomic(path) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="replace")


@contextmanager
def _to_file(target: Path) -> Iterator[Path]:
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = target.with_name(f".partial-{secrets.token_hex(6)}{target.suffix}")
    try:
        yield temporary
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def _to_stream(path: PathLike) -> Iterator[Path]:
    """A pipe or a device cannot be renamed over, so it is sent the finished file."""
    with tempfile.TemporaryDirectory(prefix="tfield-") as folder:
        temporary = Path(folder, "output")
        yield temporary
        if os.fspath(path) == "-":
            with temporary.open(encoding="utf-8", newline="") as text:
                shutil.copyfileobj(text, sys.stdout)
        else:
            with temporary.open("rb") as finished, open(path, "ab") as stream:
                shutil.copyfileobj(finished, stream)


def _is_stream(path: PathLike) -> bool:
    if os.fspath(path) in ("-", "/dev/stdout"):
        return True
    return os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path))


def _resolved(path: PathLike) -> Path:
    return Path(os.path.realpath(os.path.expanduser(path)))
