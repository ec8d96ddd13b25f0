"""Using the host's cores well when each piece of work is small."""

import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any

import jax
from threadpoolctl import ThreadpoolController

from tfield_jax.core.precision import precise
from tfield_jax.core.progress import shown_by
from tfield_jax.numerics.backend import map_rows, row_of, stack, under_transform

_in_worker = contextvars.ContextVar("inside a worker thread", default=False)

# glibc gives each freed array back to the system, to fault it in again page by page, until it has
# seen a larger one freed. This block is never touched, so it costs nothing.
bytes(2**24)


def cores() -> int:
    """How many the caller may use: one, if it is itself one of several threads."""
    allowed = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else ()
    return 1 if _in_worker.get() else len(allowed) or os.cpu_count() or 1


def map_in_threads(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    """`map`, in order, with a thread for each core. XLA and NumPy release the interpreter."""
    items = list(items)
    if min(cores(), len(items)) <= 1:
        yield from map(precise(function), items)
        return

    # The chosen precision is in the context, and JAX's own setting belongs to each thread.
    @precise
    def work(item: Any) -> Any:
        _in_worker.set(True)
        with shown_by(None):  # the caller counts the items
            return function(item)

    pool = ThreadPoolExecutor(cores())
    try:
        jobs = [pool.submit(contextvars.copy_context().run, work, item) for item in items][::-1]
        while jobs:
            yield jobs.pop().result()
    finally:
        pool.shutdown(cancel_futures=True)


def map_rows_in_threads(function: Callable[[Any], Any], rows: Any) -> Any:
    """`map_rows`, of which the host gives each core a row at a time."""
    if under_transform():
        return map_rows(function, rows)
    count = len(jax.tree.leaves(rows)[0])
    return stack(list(map_in_threads(function, (row_of(rows, row) for row in range(count)))))


class _BlasLimit:
    """The limit is the whole process's, so the first thread in sets it and the last lifts it."""

    def __init__(self) -> None:
        self._lock, self._holders, self._limit = threading.Lock(), 0, ExitStack()

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if not self._holders:
                self._limit.enter_context(_libraries().limit(limits=1, user_api="blas"))
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._limit.close()


# On small products, BLAS threads lose more in waiting for each other than they gain.
one_blas_thread = _BlasLimit().held


@functools.cache
def _libraries() -> ThreadpoolController:
    """Finding the loaded libraries takes longer than many a product."""
    return ThreadpoolController()
