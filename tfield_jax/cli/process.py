"""Settings for a process that runs one command and ends."""

import atexit
import gc
import os
import signal
import sys

from tfield_jax.cli.compile_cache import keep_compiled_code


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
