import contextlib
import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tfield_jax as tj
from tfield_jax.cli import main

FIT = "fit survey.csv --model knots --coords x,y --time year --value catch"
COUNTS = "--family negative-binomial --covariates depth,gear --exposure hooks --ar1"


@pytest.fixture(scope="module")
def tfield(tmp_path_factory):
    """Runs a command beside the example survey, and returns what it prints with --json."""
    folder = tmp_path_factory.mktemp("survey")

    def run(line, status=0):
        with contextlib.redirect_stdout(io.StringIO()) as out:
            assert main([*line.split(), "--json"]) == status
        return json.loads(out.getvalue() or "null", parse_constant=pytest.fail)

    with contextlib.chdir(folder):
        run("example survey -o .")
        yield run


@pytest.fixture(scope="module")
def fitted(tfield):
    return tfield(f"{FIT} {COUNTS} -o model")


def test_fit_finds_what_was_simulated(fitted):
    truth = {"length_scale": 25, "size": 4, "df": 3, "scale": 0.4, "autocorrelation": 0.6}
    truth |= {"intercept": -1.5, "depth": -0.008, "gear[straight]": -0.4}
    estimates = fitted["parameters"] | fitted["coefficients"]
    intervals = fitted["intervals"] | fitted["coefficient_intervals"]
    assert fitted["converged"]
    assert estimates.keys() == truth.keys()
    for name, (lower, upper) in intervals.items():
        assert lower <= estimates[name] <= upper
        assert abs(estimates[name] - truth[name]) < min(upper - lower, 0.5 * abs(truth[name]))


def test_predict_follows_the_rows_and_agrees_with_the_library(tfield, fitted):
    tfield("predict model --at test.csv --level 0.8 --exceed 20 -o new.csv")
    test, written = pd.read_csv("test.csv"), pd.read_csv("new.csv")
    law = tj.load("model").predict(test, test.year, offset=np.log(test.hooks))
    pd.testing.assert_frame_equal(written[test.columns], test)
    np.testing.assert_array_equal(written[["lower", "upper"]].T, law.interval(0.8))
    np.testing.assert_allclose(written.exceedance, law.sf(20))


def test_targets_without_year_or_effort_get_the_last_and_the_usual(tfield, fitted):
    grid = pd.read_csv("grid.csv")
    grid.drop(columns="hooks").to_csv("bare.csv", index=False)
    notes = " ".join(tfield("predict model --at bare.csv --latent -o usual.csv")["notes"])
    expected = tj.load("model").predict(grid, 2024, offset=np.log(200), latent=True).median
    np.testing.assert_allclose(pd.read_csv("usual.csv")["median"], expected)
    assert "the last, 2024" in notes
    assert "200, the data's median" in notes


def test_simulate_and_totals_agree_with_predict(tfield, fitted):
    target = "model --at grid.csv --year 2010 --latent"
    tfield(f"predict {target} -o map.csv")
    tfield(f"simulate {target} --draws 300 -o draws.csv")
    draws, law = pd.read_csv("draws.csv").filter(like="draw_"), pd.read_csv("map.csv")
    inside = draws.ge(law.lower, axis=0) & draws.le(law.upper, axis=0)
    assert inside.to_numpy().mean() == pytest.approx(0.95, abs=0.02)
    totals = tfield("totals model --at grid.csv --area 16 --years 2010,2026")
    assert totals["median"][0] == pytest.approx(16 * draws.sum().median(), rel=0.03)
    seen, ahead = np.divide(totals["upper"], totals["lower"])
    assert ahead > 2 * seen


def test_validate_scores_a_test_set_and_writes_residuals(tfield, fitted):
    scores = tfield("validate model --against test.csv --residuals residuals.csv")
    test = pd.read_csv("test.csv")
    law = tj.load("model").predict(test, test.year, offset=np.log(test.hooks))
    assert scores["log_density"] == pytest.approx(law.log_prob(test.catch.to_numpy()).sum())
    assert pd.read_csv("residuals.csv").residual.std() == pytest.approx(1, abs=0.08)


@pytest.mark.slow
def test_the_report_has_maps_extremes_and_residuals(tfield, fitted):
    tfield("report model -o page.html")
    page = Path("page.html").read_text(encoding="utf-8")
    assert all(f">{title}<" in page for title in ["Maps", "Unusual time steps", "Residuals"])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{FIT} --family binomial", "Column 'catch' is"),
        (f"{FIT} --anisotropic --kernel gaussian+linear", "needs one kernel of distance"),
        (f"{FIT} --knots 5000", "more knots (5000) than distinct sites"),
        (f"{FIT} --exposure hooks", "needs a log link"),
        (f"{FIT} --family poisson --offset hooks", "use --exposure"),
        (f"{FIT} --formula exp(depth)", "never run as code"),
        (f"{FIT} --covariates catch", "cannot explain itself"),
        ("fit survey.csv --model knots --coords x,y --value catch --ar1", "give it with --time"),
        ("predict model --grid 5x5", "needs depth, gear"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(tfield, fitted, capsys, line, message):
    tfield(f"{line} -o refused.csv", status=2)
    assert message in " ".join(capsys.readouterr().err.split())
    assert not Path("refused.csv").exists()
