import json

import numpy as np
import pandas as pd
import pytest

import tfield_jax as tj
from tfield_jax.cli import main

SITES, YEARS = 12, 30


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A field with a test set, and a network with later years and its daily series."""
    folder, generator = tmp_path_factory.mktemp("checks"), np.random.default_rng(0)
    points = pd.DataFrame(generator.uniform(0, 10, size=(120, 2)), columns=["x", "y"])
    points["z"] = np.sin(points.x) + 0.2 * generator.normal(size=120)
    points[:80].to_csv(folder / "train.csv", index=False)
    points[80:].to_csv(folder / "test.csv", index=False)

    names = [f"{site:03}" for site in range(SITES)]
    points[:SITES].drop(columns="z").assign(site=names).to_csv(folder / "sites.csv", index=False)
    days = pd.date_range("1980-01-01", f"{1980 + YEARS}-12-31", name="date")
    rain = generator.exponential(4, (len(days), SITES)) + generator.exponential(4, (len(days), 1))
    daily = pd.DataFrame(rain.round(1), days, names)
    daily.to_csv(folder / "daily.csv")
    daily.melt(var_name="site", value_name="rain", ignore_index=False).to_csv(folder / "long.csv")
    maxima = daily.groupby(days.year.rename("year")).max()
    maxima = maxima.melt(var_name="site", value_name="rain", ignore_index=False).reset_index()
    maxima[maxima.year < 2005].to_csv(folder / "maxima.csv", index=False)
    maxima[maxima.year >= 2005].to_csv(folder / "later.csv", index=False)
    return folder


@pytest.fixture
def run(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)

    def run(command, status=0):
        assert main(command.split()) == status
        printed = capsys.readouterr()
        if status:
            return printed.err
        return json.loads(printed.out) if "--json" in command else printed.out

    return run


@pytest.fixture
def wishart(run, folder):
    if not (folder / "wishart.tfield").exists():
        run("fit maxima.csv --model wishart --sites sites.csv --method em -o wishart.tfield")
    return "wishart.tfield"


def test_a_field_is_validated_by_scheme_and_against_a_file(run, folder):
    train, test = pd.read_csv("train.csv"), pd.read_csv("test.csv")
    posterior = tj.Field("matern32", nugget=0.1).condition(train[["x", "y"]], train.z)
    tj.save(posterior, folder / "field.tfield")
    assert "So the 95% intervals covered" in run("validate field.tfield").splitlines()[-1]
    run("validate field.tfield -o checks.png")
    assert (folder / "checks.png").stat().st_size > 10_000
    blocks = run("validate field.tfield --scheme blocks --folds 4 --level 0.8 --json")
    expected = tj.validate(posterior, scheme="blocks", folds=4, level=0.8).summary()
    assert blocks == expected | {"notes": [], "warnings": []}
    against = run("validate field.tfield --against test.csv --json")
    assert against["rmse"] == pytest.approx(tj.validate(posterior, test, test.z).rmse)
    assert "'z'" in run("validate field.tfield --against sites.csv", status=2)


def test_the_wishart_checks_tell_fitted_years_from_held_out_ones(run, wishart, folder):
    text = run(f"validate {wishart} --published -o checks.html")
    assert text.index("Held-out years") < text.index("Fitted years") < text.index("8.35")
    assert (folder / "checks.html").read_text().count("<img") == 6


def test_only_a_test_set_gives_held_out_ellipsoids(run, wishart):
    assert run(f"validate {wishart} --json")["held_out"]["ellipsoids"] == {}
    tested = run(f"validate {wishart} --against later.csv --json")["held_out"]["ellipsoids"]
    assert tested["0.95"] == pytest.approx(0.95, abs=0.1)


def test_a_wishart_report_has_the_verdict_but_not_the_papers_tables(run, wishart, folder):
    run(f"report {wishart} -o report.html")
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "95% intervals covered" in page
    assert "Table 1" not in page


@pytest.mark.parametrize("daily", ["daily.csv", "long.csv"])
def test_a_daily_series_adds_peaks_over_threshold(run, wishart, daily):
    result = run(f"validate {wishart} --against later.csv --daily {daily} --periods 10 --json")
    assert (result["scheme"], result["count"]) == ("test", 6 * SITES)
    scores = {row["method"]: row["quantile_score"] for row in result["held_out"]["return_levels"]}
    assert len(scores) == 6
    assert scores["peaks over threshold"] == pytest.approx(scores["regional GEV"], rel=0.2)


def test_test_files_that_are_no_test_are_refused(run, wishart):
    assert "year 1980, so that is no test" in run(f"validate {wishart} --against maxima.csv", 2)
    pd.DataFrame({"site": "new", "year": [1990, 1991], "rain": 40}).to_csv("new.csv", index=False)
    assert "--sites" in run(f"validate {wishart} --against new.csv", status=2)
    pd.DataFrame({"site": ["new"], "x": 5, "y": 5}).to_csv("where.csv", index=False)
    assert run(f"validate {wishart} --against new.csv --sites where.csv --json")["count"] == 2


def test_the_variogram_command_prints_draws_and_writes_the_classes(run, folder):
    train = pd.read_csv("train.csv")
    expected = tj.variogram(train[["x", "y"]], train.z, width=0.5, cutoff=4)
    result = run("variogram train.csv --width 0.5 --cutoff 4 --kernel gaussian --json -o v.csv")
    assert result["fit"]["length_scale"] == pytest.approx(expected.fit("gaussian").length_scale)
    np.testing.assert_allclose(pd.read_csv("v.csv").semivariance, expected.semivariance)
    assert "azimuth 90°" in run("variogram train.csv --azimuths 0,90 -o v.png")
    assert (folder / "v.png").stat().st_size > 10_000


def test_the_variogram_command_pools_years(run):
    result = run("variogram maxima.csv --sites sites.csv --anomalies --cutoff 20 --json")
    assert sum(result["classes"]["pairs"]) == 25 * SITES * (SITES - 1) // 2
