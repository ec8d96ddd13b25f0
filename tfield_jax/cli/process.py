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
    # Idle BLAS threads would spin for 2²⁶ cycles, on cores that our own threads need.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "18")
    # Imports make a million lasting objects, which the collector would search again and again.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    for number in (signal.SIGINT, signal.SIGTERM):
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _stop)


def _stop(number: int, _: object) -> None:
    """Unwind, which removes temporary files, and then leave without tearing Python down.

    XLA's threads may still be computing, and crash if their memory is freed under them.
    """
    atexit.register(os._exit, 128 + number)
    atexit.register(gc.collect)
    sys.exit(128 + number)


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
