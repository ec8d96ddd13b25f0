"""The model file: a zip archive of one JSON document and NumPy arrays. It holds no code."""

import hashlib
import json
import math
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import numpy as np

from tfield_jax.core import limits
from tfield_jax.core.errors import InputError
from tfield_jax.core.posterior import Posterior
from tfield_jax.core.precision import precise, require_host
from tfield_jax.io import migration, records
from tfield_jax.io.output import PathLike, atomic
from tfield_jax.io.source import ZIP_MAGIC, locate, open_zip, reading

FORMAT, VERSION = "tfield-jax model", 2
_DOCUMENT = "model.json"


def save(posterior: Posterior, path: PathLike, metadata: Mapping[str, Any] | None = None) -> None:
    """Save a fitted model to a file, which later versions can load too.

    The file is written whole or not at all.

    Args:
        posterior: A fitted model of any kind. Its data, `schema`, `intervals` and `notes` are saved
            with it.
        path: The file, which the `tfield` commands can use too.
        metadata: Anything to keep beside it: JSON values, arrays, and lists and dicts of these.

    Example:
        >>> tj.save(tj.krige(x, y).labelled(value="zinc", units="mg/kg"), "zinc.tfield")
    """
    require_host("save", "Return the posterior from them, and save it there.")
    if not (isinstance(posterior, Posterior) and posterior.is_single):
        raise InputError(
            f"save takes one posterior, not a {type(posterior).__name__}. Pass what krige or "
            "condition gives, a fit's .posterior, or batch[i] from fit_many."
        )
    arrays: dict[str, np.ndarray] = {}

    def store(array: np.ndarray) -> str:
        arrays[name := f"arrays/{len(arrays)}.npy"] = array
        return name

    document = {
        "format": FORMAT,
        "version": VERSION,
        "metadata": records.encode(dict(metadata or {}), store),
        "posterior": records.encode(posterior, store),
    }
    limits.FILE_BYTES.check(sum(array.nbytes for array in arrays.values()), f"The model for {path}")
    # Members carry no date, so the same model always gives the same bytes.
    with atomic(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(name), "w") as member:
                np.lib.format.write_array(member, array, version=(1, 0), allow_pickle=False)
        document["checksum"] = checksum(document, archive)
        archive.writestr(zipfile.ZipInfo(_DOCUMENT), json.dumps(document, indent=1))


def load(path: PathLike, *, kernels: Iterable[Callable] = ()) -> Posterior:
    """Load a fitted model that `save` or `tfield fit` wrote. No code in the file is run.

    Args:
        path: A model file of this version or any earlier one.
        kernels: The classes of your own covariance models, and your mean function, if it uses any.

    Returns:
        The posterior, with its `schema`, `intervals` and `notes`.

    Example:
        >>> tj.save(tj.krige(x, y).labelled(value="zinc"), "zinc.tfield")
        >>> tj.load("zinc.tfield").schema.value
        'zinc'
    """
    return load_with_metadata(path, kernels=kernels)[0]


def load_with_metadata(
    path: PathLike, *, kernels: Iterable[Callable] = ()
) -> tuple[Posterior, dict[str, Any]]:
    """As `load`, but the posterior and the metadata, from one reading of the file.

    Args:
        path, kernels: As for `load`.

    Returns:
        The posterior, and the `metadata` that `save` was given.

    Example:
        >>> from tfield_jax import io
        >>> tj.save(tj.krige(x, y), "zinc.tfield", {"survey": 2024})
        >>> io.load_with_metadata("zinc.tfield")[1]
        {'survey': 2024}
    """
    with _opened(path) as (document, fetch):
        saved, metadata = document["posterior"], document["metadata"]
        if document["version"] == 1:
            saved["record"], metadata = migration.from_format_1(saved["record"], metadata)
        posterior = precise(lambda: records.decode(saved, fetch, kernels))()
        if not isinstance(posterior, Posterior):
            raise ValueError("it holds no posterior")
        return posterior, dict(records.decode(metadata, fetch))


def checksum(document: Mapping[str, Any], archive: zipfile.ZipFile) -> str:
    """A digest of the contents, and of each array's CRC, which `zipfile` checks as it reads."""
    arrays = sorted((m.filename, m.CRC) for m in archive.infolist() if m.filename.endswith(".npy"))
    contents = [document["metadata"], document["posterior"], arrays]
    return hashlib.sha256(json.dumps(contents).encode()).hexdigest()


@contextmanager
def _opened(path: PathLike) -> Iterator[tuple[dict[str, Any], Callable[[str], np.ndarray]]]:
    source = locate(path)
    foreign = InputError(f"{source.name} is not a model file. Make one with tfield fit or save.")
    if source.head(4) != ZIP_MAGIC:
        raise foreign
    with reading(source.name, "model file"), open_zip(source) as archive:
        if _DOCUMENT not in archive.namelist():
            raise foreign
        limits.FILE_BYTES.check(sum(member.file_size for member in archive.infolist()), source.name)
        limits.DOCUMENT_BYTES.check(archive.getinfo(_DOCUMENT).file_size, source.name)
        document = json.loads(archive.read(_DOCUMENT))
        if document["format"] != FORMAT:
            raise foreign
        if document["version"] > VERSION:
            raise InputError(
                f"{source.name} is in model format {document['version']}, and this version reads "
                f"formats up to {VERSION}. Upgrade tfield-jax."
            )
        if document["checksum"] != checksum(document, archive):
            raise InputError(f"{source.name} was changed after it was saved. Fit the model again.")
        try:
            yield document, cache(partial(_read_array, archive))
        except records.UnknownClassError as error:
            raise InputError(f"{source.name} {error}") from None
        except InputError as error:
            raise InputError(f"{source.name} does not hold a valid model. {error}") from error


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """An array whose header is believed only as far as its member's true size bears it out."""
    with archive.open(name) as member:
        np.lib.format.read_magic(member)
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        size = archive.getinfo(name).file_size - member.tell()
        plain = dtype.kind in records.ARRAY_KINDS and dtype.itemsize
        if not plain or math.prod(shape) * dtype.itemsize != size:
            raise ValueError(f"{name} is not the plain array that its header describes")
        limits.GRID_CELLS.check(max(shape, default=0), name)
        member.seek(0)
        return np.lib.format.read_array(member, allow_pickle=False)
