"""The second process that draws a map's figures."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from tfield_jax.cli.validation import FIGURE
from tfield_jax.drawing import style
from tfield_jax.report.content import Picture
from tfield_jax.report.painter import painter


def picture():
    values = np.linspace(0.05, 0.95, 10)
    return Picture.of("", FIGURE, values, values**2, values < 0.9, values, 0.9, "depth")


def test_the_painter_draws_the_same_bytes_in_the_callers_place(monkeypatch, tmp_path):
    expected, painted = picture().rendered(), picture()
    monkeypatch.setattr(style, "render", pytest.fail)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "cycler.py").write_text("raise SystemExit('a file of the user was run')")
    with painter(FIGURE):
        painted.begin()
        assert painted.rendered() == expected


@pytest.mark.parametrize("fault", ["the painter dies", "the drawing cannot be sent"])
def test_the_caller_draws_what_the_painter_does_not(fault):
    plain = picture()
    other = picture() if fault == "the painter dies" else Picture("", lambda: plain.draw())
    with painter(*["no.such:function"] * (fault == "the painter dies")):
        other.begin()
        assert other.rendered() == plain.rendered()


def test_the_caller_draws_if_no_painter_can_start(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "executable", str(tmp_path / "no-python"))
    alone = picture()
    with painter(FIGURE):
        alone.begin()
        assert alone.rendered() == picture().rendered()


def test_a_map_leaves_matplotlib_to_the_painter(tmp_path):
    x, y = np.random.default_rng(0).random((2, 20))
    pd.DataFrame({"x": x, "y": y, "z": x + y**2}).to_csv(tmp_path / "data.csv", index=False)
    script = (
        "import sys; from tfield_jax.cli import main\n"
        "sys.exit(main() or 'matplotlib' in sys.modules)"
    )
    words = ["map", "data.csv", "--coords", "x,y", "--value", "z", "--grid", "30", "-o", "out"]
    subprocess.run([sys.executable, "-c", script, *words], cwd=tmp_path, timeout=120, check=True)
    assert (tmp_path / "out" / "map.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "out" / "report.html").read_text().count("data:image/png") == 2
