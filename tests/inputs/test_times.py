import datetime as dt

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tfield_jax as tj
from tfield_jax.core import times

FIELD = tj.Field(tj.kernels.Matern32([1.0, 1.0, 9.0]), 0.05)
NAIVE = {
    "pandas": lambda t: t,
    "hours": lambda t: t.to_numpy().astype("M8[h]"),
    "nanoseconds": lambda t: t.to_numpy().astype("M8[ns]"),
    "polars": lambda t: pl.Series(t.to_numpy()),
    "objects": lambda t: [each.to_pydatetime() for each in t],
    "arrow": lambda t: t.astype("timestamp[ms][pyarrow]"),
    "periods": lambda t: t.dt.to_period("h"),
    "text": lambda t: t.astype(str),
}
ZONED = {
    "pandas": lambda t: t.dt.tz_convert("Asia/Kolkata"),
    "polars": lambda t: pl.Series(t).dt.convert_time_zone("America/New_York"),
    "objects": lambda t: [each.tz_convert("Europe/Oslo").to_pydatetime() for each in t],
    "arrow": lambda t: t.astype("timestamp[us, tz=Asia/Tokyo][pyarrow]"),
}


def at(rows, time):
    return {"lon": rows.lon, "lat": rows.lat, "time": time}


@pytest.fixture(scope="module")
def expected(samples):
    return FIELD.condition(at(samples, samples.days), samples.v).predict(
        at(samples, samples.days + 2)
    )


@pytest.fixture(scope="module")
def dated(samples):
    return FIELD.condition(at(samples, samples.time), samples.v)


@pytest.mark.parametrize("form", NAIVE.values(), ids=NAIVE)
def test_dates_in_any_form_count_in_days(samples, expected, dated, form):
    later = samples.time + pd.Timedelta(days=2)
    posterior = FIELD.condition(at(samples, form(samples.time)), samples.v)
    np.testing.assert_allclose(posterior.predict(at(samples, later)).loc, expected.loc, atol=1e-8)
    np.testing.assert_allclose(dated.predict(at(samples, form(later))).loc, expected.loc, atol=1e-8)
    assert "days" in posterior.notes[0]
    assert "time in days" in posterior.summary()


@pytest.mark.parametrize("form", ZONED.values(), ids=ZONED)
def test_a_time_zone_moves_nothing_and_is_never_guessed(samples, expected, dated, form):
    utc = samples.time.dt.tz_localize("UTC")
    posterior = FIELD.condition(at(samples, form(utc)), samples.v)
    found = posterior.predict(at(samples, utc + pd.Timedelta(days=2)))
    np.testing.assert_allclose(found.loc, expected.loc, atol=1e-8)
    with pytest.raises(tj.InputError, match=r"'time' holds dates with no time zone.*which zone"):
        posterior.predict(samples)
    with pytest.raises(tj.InputError, match="holds dates with a time zone"):
        dated.predict(at(samples, form(utc)))


@given(st.datetimes(dt.datetime(1700, 1, 1), dt.datetime(2200, 1, 1)))
def test_days_agree_with_the_calendar_and_come_back(moment):
    moment = moment.replace(microsecond=0)
    seconds = moment.replace(tzinfo=dt.UTC).timestamp()
    for column in ([moment], np.array([moment], "M8[s]"), np.array([moment], "M8[ns]")):
        days = times.as_days(column, "")
        assert days.values * 86400 == pytest.approx(seconds, abs=1e-4)
        assert times.from_days(*days) == np.datetime64(moment)


@pytest.mark.parametrize(
    ("column", "days", "kind"),
    [
        (np.array(["1971", "NaT"], "M8[Y]"), 365, "date"),
        (np.array(["1970-02", "NaT"], "M8[M]"), 31, "date"),
        ([dt.date(1970, 1, 3), None], 2, "date"),
        (pl.Series([dt.date(1970, 1, 3), None]), 2, "date"),
        (pd.Series(["1970-01-02 01:00+01:00", None], dtype="M8[s, UTC]"), 1, "zoned date"),
        ([dt.timedelta(hours=6), pd.NaT], 0.25, "duration"),
        (pd.to_timedelta(["36h", None]), 1.5, "duration"),
        (pl.Series([dt.timedelta(hours=6), None]), 0.25, "duration"),
        (np.array([864, "NaT"], "m8[ns]"), 1e-11, "duration"),
    ],
)
def test_units_and_missing_times(column, days, kind):
    found = times.as_days(column, "")
    np.testing.assert_allclose(found.values, [days, np.nan], rtol=1e-12)
    assert found.kind == kind


def test_rows_without_names_may_hold_dates(samples, expected):
    table = samples[["lon", "lat", "time"]]
    posterior = FIELD.condition(table.to_numpy(), samples.v)
    lon, lat, time = table.iloc[0]
    for row in ([lon, lat, time + pd.Timedelta(days=2)], [[lon, lat, samples.days[0] + 2]]):
        assert posterior.predict(row).loc == pytest.approx(expected.loc[:1])
    assert posterior.schema.coordinates == ("x", "y", "time")


def test_a_series_in_time_takes_one_date_or_many(samples):
    posterior = tj.Field(tj.kernels.Matern32(9.0)).condition(samples.time, samples.v)
    many = posterior.predict(pd.date_range("2024-02-01", periods=3)).loc
    for one in (dt.date(2024, 2, 1), "2024-02-01", np.datetime64("2024-02"), [19754]):
        assert posterior.predict(one).loc == pytest.approx(many[:1])
    line = tj.predict_grid(posterior, 5)
    assert line.time[0] == samples.time.min()
    np.testing.assert_allclose(line["median"], posterior.predict(line.time).median, atol=1e-6)


def test_a_missing_date_is_a_missing_value(samples, dated):
    gappy = at(samples, samples.time.mask(samples.index == 4))
    with pytest.warns(tj.TFieldWarning, match="Left out 1 of 60 rows.*row 4"):
        assert len(FIELD.condition(gappy, samples.v).y) == 59
    assert np.flatnonzero(np.isnan(dated.predict(gappy).loc)).tolist() == [4]


def test_times_of_another_kind_are_refused(samples, dated):
    for other, words in [(samples.time - samples.time[0], "durations"), (samples.dist, "numbers")]:
        with pytest.raises(tj.InputError, match=f"'time' holds {words}, but"):
            dated.predict(at(samples, other))
    with pytest.raises(tj.InputError, match="fitted to numbers"):
        FIELD.condition(at(samples, samples.days), samples.v).predict(samples)
    mixed = [*samples.time[:59], pd.Timestamp("2024-01-01", tz="UTC")]
    with pytest.raises(tj.InputError, match=r"no time zone, but .* in row 59"):
        FIELD.condition(at(samples, mixed), samples.v)


def test_a_date_as_a_covariate_has_a_slope_per_day(samples, tmp_path):
    y = 0.5 * samples.days + np.sin(samples.lon)
    posterior = tj.Field("matern52").condition(samples.lon, y, covariates=samples[["time"]])
    assert posterior.coefficients.loc[1] == pytest.approx(0.5, abs=1e-3)
    tj.save(posterior, tmp_path / "model")
    later = tj.load(tmp_path / "model").predict([12.0], covariates={"time": [dt.date(2030, 1, 1)]})
    assert later.loc == pytest.approx(0.5 * 21915 + np.sin(12), abs=1)


def test_dates_survive_files_updates_and_jit(samples, dated, tmp_path, x64):
    tj.save(dated.without([0, 1]), tmp_path / "model")
    loaded = tj.load(tmp_path / "model").update(samples[:2], samples.v[:2])
    np.testing.assert_allclose(loaded.predict(samples).loc, dated.predict(samples).loc, atol=1e-8)
    assert loaded.schema == dated.schema

    def traced(posterior, lon):
        return posterior.predict({"lon": lon, "lat": samples.lat, "time": samples.time}).loc

    found = jax.jit(traced)(dated, samples.lon.to_numpy())
    np.testing.assert_allclose(found, dated.predict(samples).loc, atol=1e-8)


def test_a_map_is_held_at_one_time(samples, dated):
    grid = tj.predict_grid(dated, (4, 3), hold={"time": dt.date(2024, 2, 1)})
    cells = grid.to_dataframe().reset_index()
    assert (cells.time == "2024-02-01").all()
    np.testing.assert_allclose(cells["median"], dated.predict(cells).median)
    with pytest.raises(tj.InputError, match=r"hold=\{'time': ...\}"):
        tj.predict_grid(dated, (4, 3))
    with pytest.raises(tj.InputError, match="Did you mean 'time'"):
        tj.predict_grid(dated, (4, 3), hold={"tmie": 1})
    section = tj.predict_grid(dated, (4, 3), hold={"lat": 51}).to_dataframe().reset_index()
    np.testing.assert_allclose(section["median"], dated.predict(section).median, atol=1e-6)


def test_one_time_stands_for_every_target(samples, dated):
    expected = dated.predict(samples.assign(time=pd.Timestamp("2024-02-01"))).loc
    np.testing.assert_allclose(dated.predict(at(samples, dt.date(2024, 2, 1))).loc, expected)
