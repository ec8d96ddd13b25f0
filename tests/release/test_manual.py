"""The examples of the released manual, kept page by page in manual/, run unchanged."""

import re

import jax
import pytest

from tests.release.common import FOLDER

ROOT = FOLDER.parents[1]
TODAY = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def in_order(blocks, among):
    rest = iter(among)
    return all(block in rest for block in blocks)


@pytest.mark.parametrize("page", sorted((FOLDER / "manual").glob("*.txt")), ids=lambda p: p.stem)
def test_released_examples_run(page, tmp_path, monkeypatch):
    released = examples(page)
    assert released
    if any(in_order(released, examples(each)) for each in TODAY):
        return  # test_docs.py runs them
    monkeypatch.chdir(tmp_path)
    namespace, x64 = {"__name__": "example"}, jax.config.jax_enable_x64
    try:
        for example in released:
            exec(compile(example, page.name, "exec"), namespace)
    finally:
        jax.config.update("jax_enable_x64", x64)
