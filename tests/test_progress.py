import io
import sys
from types import SimpleNamespace

import pytest

from tfield_jax.core import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


def work():
    with progress.task("Mapping", 4) as advance, progress.task("Inner", 9) as inner:
        advance(1)
        inner(9)


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(progress, "PATIENCE", 0.0)


def shown_on(stream, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream)
    work()
    return stream.getvalue()


def test_a_terminal_shows_the_outer_task_and_is_left_clean(impatient, monkeypatch):
    lines = shown_on(Terminal(), monkeypatch).split("\r")
    assert lines[1].startswith("Mapping: 25%")
    assert "Inner" not in "".join(lines)
    assert lines[-2].isspace()


def test_short_work_shows_nothing(monkeypatch):
    assert not shown_on(Terminal(), monkeypatch)


def test_a_file_shows_nothing_and_nor_does_a_terminal_if_asked(impatient, monkeypatch):
    assert not shown_on(io.StringIO(), monkeypatch)
    monkeypatch.setenv("TFIELD_PROGRESS", "0")
    assert not shown_on(Terminal(), monkeypatch)


def test_a_notebook_gets_one_output_that_is_then_wiped(impatient, monkeypatch):
    calls = []
    handle = SimpleNamespace(
        display=lambda content, raw: calls.append(("new", content["text/plain"])),
        update=lambda content, raw: calls.append(("update", content["text/plain"])),
    )
    shell = SimpleNamespace(kernel=object())
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setitem(
        sys.modules, "IPython.display", SimpleNamespace(DisplayHandle=lambda: handle)
    )
    work()
    assert calls[0] == ("new", "Mapping: 25%, 0 s")
    assert calls[-1] == ("update", "")
    assert [way for way, _ in calls].count("new") == 1
