"""The commands for one gauge and for a network with no coordinates, with censored years."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tfield_jax as tj
from tests.cli.running import tfield  # noqa: F401
from tfield_jax.cli import main
from tfield_jax.models.wishart.historical import historical_floods

FLOWS = np.random.default_rng(0).lognormal(5.6, 0.4, (30, 3)).round()
YEARS = np.arange(1990, 2020)


@pytest.fixture(scope="module")
def river(tmp_path_factory):
    """One gauge, with a year that overtopped it and a flood from before it was built."""
    folder = tmp_path_factory.mktemp("river")
    peaks = pd.Series([1400, ">600", *FLOWS[1:, 0]], [1950, *YEARS], name="peak (m³/s)")
    peaks.to_csv(data := folder / "peaks.csv", index_label="year", encoding="utf-8")
    flags = "--model wishart --time year --value peak --historical 1950..1989=900"
    assert main(["fit", os.fspath(data), *flags.split(), "-o", os.fspath(folder / "m.tfield")]) == 0
    return folder / "m.tfield"


def test_one_gauge_gets_the_levels_that_python_gives(tfield, river):  # noqa: F811
    values, years = np.r_[1400, np.full(39, 900), 600, FLOWS[1:, 0]], np.arange(1950, 2020)
    limits = {"censored": values == 900, "exceeded": years == 1990}
    posterior = tj.fit(tj.WishartField(), None, values, **limits).posterior
    expected, rows = (
        tj.return_levels(posterior, [10, 100]),
        tfield("return-levels", river, "--json"),
    )
    for part in ("level", "lower", "upper", "median"):
        assert_allclose([row[part] for row in rows.json["levels"]], getattr(expected, part)[:, 0])


def test_the_other_commands_answer_at_the_gauge(tfield, river):  # noqa: F811
    assert tfield("predict", river, "-o p.csv").status == 0
    assert_allclose(pd.read_csv("p.csv")["median"], tj.load(river).predict().median)
    assert tfield("simulate", river, "--draws 3 -o s.csv").status == 0
    assert list(pd.read_csv("s.csv")) == ["site", "draw_1", "draw_2", "draw_3"]
    assert tfield("report", river, "-o r.html").status == 0
    page = Path("r.html").read_text("utf-8")
    assert all(said in page for said in ("Gumbel paper", "Held-out years", "peak (m³/s)"))
    assert tfield("predict", river, "--grid 5x5 -o p.csv").refuses("no coordinates")


def test_a_historical_flood_is_marked_in_the_picture_and_not_scored(river):
    posterior = tj.load(river)
    assert posterior.years[historical_floods(posterior.network, False)[:, 0, 0]].tolist() == [1950]
    checks = tj.analysis.check_held_out_years(posterior, folds=2)
    assert sorted(checks.validation.cases.observed) == sorted(FLOWS[1:, 0])
    assert tj.validate(posterior, folds=2).scheme == "years"
    [axes] = posterior.plot().axes
    drawn = dict(zip(*axes.get_legend_handles_labels()[::-1], strict=True))
    assert drawn["perception threshold"].get_ydata()[0] == 900
    assert drawn["greater than"].get_offsets()[:, 1].tolist() == [600]


def test_a_network_needs_no_coordinates(tfield):  # noqa: F811
    pd.DataFrame(FLOWS, YEARS, ["A", "B", "C"]).to_csv("wide.csv", index_label="year")
    fitted = tfield("fit wide.csv --model wishart --df 30 --nugget 1 -o m.tfield")
    assert "no coordinates" in fitted.err
    rows = tfield("return-levels m.tfield --periods 2 --json").json["levels"]
    assert [row["site"] for row in rows] == ["A", "B", "C"]
    assert_allclose([row["level"] for row in rows], np.median(FLOWS, axis=0), rtol=0.2)
    assert "regional GEV" in tfield("validate m.tfield --folds 2").out
