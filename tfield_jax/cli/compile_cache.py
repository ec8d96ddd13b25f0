"""The compiled programs that one command keeps for the next: private, bounded and self-mending."""

import os
import re
from contextlib import suppress
from pathlib import Path

import platformdirs

MOST_BYTES = 256 * 2**20
_VARIABLE = "JAX_COMPILATION_CACHE_DIR"
_FAULT = re.compile(r"Error (?:reading|writing) persistent compilation cache entry for '([^'/]+)'")


def keep_compiled_code() -> None:
    """Point JAX, before it is imported, at a cache, so that a second run compiles nothing.

    The cache holds machine code, so the folder is the user's alone. Without one, we only lose time.
    """
    if _VARIABLE not in os.environ:
        folder = _own_folder()
        with suppress(OSError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            folder.chmod(0o700)  # fails unless it is ours
            os.environ[_VARIABLE] = str(folder)
            _trim(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def mended(warning: str) -> bool:
    """Whether this warning of JAX's told of a cut-off entry, which is now gone.

    JAX never writes over an entry, so it would stumble on that one in every later run. It names
    only the program, so all of that name go. A folder that the user chose is left alone.
    """
    if not (fault := _FAULT.match(warning)) or os.environ.get(_VARIABLE) != str(_own_folder()):
        return False
    for entry in _own_folder().iterdir():
        if entry.name.startswith(f"{fault[1]}-"):
            with suppress(OSError):
                entry.unlink()
    return True


def _own_folder() -> Path:
    return platformdirs.user_cache_path("tfield-jax")


def _trim(folder: Path) -> None:
    """Keep the entries that were used last. JAX's own bound takes a lock at every program."""
    entries = [(entry.stat(), entry.path) for entry in os.scandir(folder) if entry.is_file()]
    total = 0
    for told, path in sorted(entries, key=lambda each: -max(each[0].st_atime, each[0].st_mtime)):
        if (total := total + told.st_size) > MOST_BYTES:
            os.unlink(path)
