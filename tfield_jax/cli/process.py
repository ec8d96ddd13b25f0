"""Settings for a process that runs one command and ends."""

import atexit
import gc
import os
import signal
import sys
from contextlib import suppress

import platformdirs


def prepare() -> None:
    keep_compiled_code()
    # Imports make a million lasting objects, which the collector would search again and again.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    # Unwinding removes the temporary files of outputs that are not whole yet.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))


def keep_compiled_code() -> None:
    """Point JAX, before it is imported, at a cache, so that a second run compiles nothing.

    The cache holds machine code, so the folder is the user's alone. Without one, we only lose time.
    """
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = platformdirs.user_cache_path("tfield-jax")
        with suppress(OSError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            folder.chmod(0o700)  # fails unless it is ours
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
