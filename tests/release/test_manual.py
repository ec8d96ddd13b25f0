"""The examples of the released manual, kept page by page in manual/, run unchanged."""

import jax
import pytest

from docs.examples import python_of
from tests.release.common import FOLDER


@pytest.mark.filterwarnings("ignore:.*(upper|lower) limit", "ignore:Not converged after 1000 steps")
@pytest.mark.parametrize("page", sorted((FOLDER / "manual").glob("*.txt")), ids=lambda p: p.stem)
@pytest.mark.slow
def test_released_examples_run(page, tmp_path, monkeypatch):
    released = python_of(page)
    assert released
    monkeypatch.chdir(tmp_path)
    namespace, x64 = {"__name__": "example"}, jax.config.jax_enable_x64
    try:
        for example in released:
            exec(compile(example, page.name, "exec"), namespace)
    finally:
        jax.config.update("jax_enable_x64", x64)
