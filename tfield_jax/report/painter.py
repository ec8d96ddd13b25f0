"""A second process that loads matplotlib and draws, while the first one computes.

It only saves time: whatever it fails to draw, the caller draws.
"""

import gc
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

from tfield_jax.core import registry

Drawing = Callable[[], Any]  # gives a figure

_submit: ContextVar[Callable[[Drawing], Future[bytes]] | None] = ContextVar("painter", default=None)


@contextmanager
def painter(*wanted: str) -> Iterator[None]:
    """Start one for this block. It loads the functions at the `wanted` registry paths at once."""
    # -P keeps the working folder, which holds the user's files, out of the search for modules.
    command = [sys.executable, "-P", "-m", __name__, *wanted]
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    settings = os.environ | {"JAX_PLATFORMS": "cpu", "OPENBLAS_NUM_THREADS": "1"}
    process: Any = None
    with suppress(OSError):  # as under a limit on processes
        process = subprocess.Popen(command, env=settings, stderr=subprocess.DEVNULL, **pipes)
    if process is None:
        yield
        return

    def ask(draw: Drawing) -> bytes:
        process.stdin.write(pickle.dumps(draw))
        process.stdin.flush()
        return pickle.load(process.stdout)

    with ThreadPoolExecutor(1) as errands:
        token = _submit.set(lambda draw: errands.submit(ask, draw))
        try:
            yield
        finally:
            _submit.reset(token)
            process.kill()
            errands.shutdown()
            with suppress(OSError):
                process.communicate()


def begin(draw: Drawing) -> Future[bytes] | None:
    """The coming PNG file, if there is a painter."""
    submit = _submit.get()
    return submit(draw) if submit else None


def _serve(wanted: list[str]) -> None:
    gc.disable()  # it lives for a few figures
    from tfield_jax.drawing.style import new_figure, render

    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    for path in wanted:
        registry.resolve(path)
    render(lambda: new_figure(panel=(1, 1))[0])  # the first figure loads the fonts
    while sys.stdin.buffer.peek(1):  # type: ignore[union-attr]
        pickle.dump(render(pickle.load(sys.stdin.buffer)), answers)
        answers.flush()


if __name__ == "__main__":
    _serve(sys.argv[1:])
