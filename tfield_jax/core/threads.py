"""Using the host's cores well when each piece of work is small."""

import contextvars
import functools
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController

from tfield_jax.core.precision import precise


def map_in_threads(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    """`map`, in order, with a thread for each core. Compiled calls release the interpreter."""
    pool = ThreadPoolExecutor(os.cpu_count())
    try:
        # The chosen precision is in the context, and JAX's own setting belongs to each thread.
        work = precise(function)
        jobs = [pool.submit(contextvars.copy_context().run, work, item) for item in items]
        yield from (job.result() for job in jobs)
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """On small products, BLAS threads lose more in waiting for each other than they gain."""
    with _libraries().limit(limits=1, user_api="blas"):
        yield


@functools.cache
def _libraries() -> ThreadpoolController:
    """Finding the loaded libraries takes longer than many a product."""
    return ThreadpoolController()
