"""Gauges' records as agencies publish them: codes, slips, limits, USGS peaks and history."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from tfield_jax import InputError, TFieldWarning, io

DAYS = pd.date_range("2001-01-01", "2012-12-31", name="date")
RANDOM = np.random.default_rng(0)
WET = RANDOM.random((len(DAYS), 2)) < 0.3
SERIES = {
    "inches": (RANDOM.gamma(0.7, 0.4, WET.shape) * WET).round(2),
    "mm": (RANDOM.gamma(0.7, 14, WET.shape) * WET).round(1),
    "flow": np.exp(RANDOM.normal(6, 1, WET.shape)).round(1),
    "degrees": RANDOM.normal(2, 9, WET.shape).round(1),
}
USGS = "agency_cd\tsite_no\tpeak_dt\tpeak_va\tpeak_cd\n5s\t15s\t10d\t8s\t33s\n"
GAUGED = [(f"{year}-04-02", 1000 + 37 * (year % 23), "") for year in range(1930, 1960)]


def daily(kind):
    return pd.DataFrame(SERIES[kind], DAYS, ["A", "B"], copy=True)


def usgs(*peaks):
    rows = sorted([*peaks, *GAUGED])
    return (
        "# U.S. Geological Survey\n"
        + USGS
        + "".join(f"USGS\t01594440\t{day}\t{flow}\t{codes}\n" for day, flow, codes in rows)
    )


def by_year(maxima, array):
    return dict(zip(maxima.years.tolist(), array[:, 0].tolist(), strict=True))


@pytest.mark.filterwarnings("ignore:Left out . of the")
@pytest.mark.parametrize(
    ("kind", "code", "days"),
    [
        ("inches", 99.99, 1),
        ("inches", -9999, 300),
        ("inches", 99, 2),
        ("mm", -1, 300),
        ("mm", 999.9, 1),
        ("mm", 99.99, 20),
        ("mm", 1e20, 1),
        ("flow", -99, 1),
        ("flow", 999.9, 200),
        ("degrees", -99.9, 1),
        ("degrees", -99, 1),
        ("degrees", 9999.9, 1),
    ],
)
def test_a_code_is_named_and_read_as_if_it_had_been_declared(read, kind, code, days):
    series = daily(kind)
    series.iloc[400 : 400 + days, 1] = code
    with pytest.warns(TFieldWarning, match="at site 'B' on 2002-02-05 .row 402") as said:
        found = io.read_maxima(read(series.to_csv()))
    assert f"holds {code:g} at" in str(said[0].message)
    declared = io.read_maxima(read(series.to_csv(), missing=(str(code),)))
    assert_array_equal(found.values, declared.values)


@pytest.mark.parametrize(("kind", "value"), [("flow", 999.9), ("mm", 99.9), ("degrees", -9.9)])
def test_a_reading_that_only_looks_like_a_code_stays(read, kind, value):
    series = daily(kind)
    series.iloc[400, 1] = value
    assert_array_equal(io.read_maxima(read(series.to_csv())).values, series.resample("YE").max())


def test_an_absurd_day_is_named_and_kept(read):
    series = daily("mm")
    series.loc["2004-07-09", "A"] = 2540
    with pytest.warns(TFieldWarning, match="2540 at site 'A' on 2004-07-09"):
        assert np.max(io.read_maxima(read(series.to_csv())).values) == 2540


@pytest.mark.parametrize("name", ["feh_floods", "colorado_rain", "swiss_rain"])
def test_real_record_floods_pass_with_no_warning(shared, name):
    table = io.read_table(shared / "data" / name / "maxima.csv")
    assert np.isfinite(io.read_maxima(table).values).sum() == len(table)


@pytest.mark.parametrize(("sign", "value"), [(1, 99.99), (1, -1), (1, -5), (-1, -99)])
def test_a_doubtful_code_is_named_and_kept(read, sign, value):
    record = pd.Series([*(sign * np.arange(30, 80, 2)), value], name="rain")
    with pytest.warns(TFieldWarning, match=f"{value} at site 'rain' in 25 .*used as it stands"):
        assert io.read_maxima(read(record.to_csv(index_label="year"))).values[-1, 0] == value


def test_limits_in_a_table(read):
    maxima = io.read_maxima(read("year,peak (m3/s)\n2001,<5\n2002,40\n2003,> 1200\n2004,\n"))
    assert_array_equal(maxima.values[:, 0], [5, 40, 1200, np.nan])
    assert maxima.censored[:, 0].tolist() == [True, False, False, False]
    assert maxima.exceeded[:, 0].tolist() == [False, False, True, False]
    assert maxima.units == "m3/s"


def test_a_days_limit_matters_only_if_it_hides_the_years_extreme(read):
    series = daily("mm")[:"2003"].astype(object)
    series.loc["2001-03-01", "A"], series.loc["2002-03-01", "A"] = "<0.1", ">20"
    series.loc["2003", "A"] = "<0.1"
    maxima = io.read_maxima(read(series.to_csv()))
    assert maxima.censored[:, 0].tolist() == [False, False, True]
    assert maxima.exceeded[:, 0].tolist() == [False, True, False]
    assert_array_equal(maxima.values[:2, 0], daily("mm").resample("YE").max().A[:2])


@pytest.mark.parametrize("names", [("D1440", "D2880"), ("Q1800", "Q2000")])
@pytest.mark.parametrize("chosen", [0, 1])
def test_a_duration_is_not_a_year(read, names, chosen):
    table = read(f"site,year,{','.join(names)}\nA,2001,1,2\nA,2002,3,4\n")
    maxima = io.read_maxima(table, values=[names[chosen]])
    assert by_year(maxima, maxima.values) == {2001: 1 + chosen, 2002: 3 + chosen}


@pytest.mark.parametrize(
    ("day", "year"),
    [("1920-03-00", 1920), ("1920-11-00", 1921), ("1920-00-00", 1920), ("1920", 1920)],
)
def test_a_peak_with_part_of_a_date_finds_its_water_year(read, day, year):
    maxima = io.read_maxima(read(usgs((day, 1500, "Bd"))))
    assert (maxima.years[0], maxima.values[0, 0], len(maxima.years)) == (year, 1500, 31)


def test_a_spreadsheet_may_have_turned_the_whole_dates_into_numbers(read):
    table = read("site_no,peak_dt,peak_va\n01,1889-06-00,9\n01,36606,5\n01,36850,7\n")
    assert io.read_maxima(table).years.tolist() == [1889, 2000, 2001]


def test_words_among_the_qualification_codes_are_refused(read):
    with pytest.raises(InputError, match=r"row 34, column 'peak_cd': 'see note 7'"):
        io.read_maxima(read(usgs(("1960-05-01", 900, "see note 7"))))


def test_the_usgs_file_as_it_is(shared):
    maxima = io.read_maxima(io.read_table(shared / "data/raw/waterservices_peaks.txt"))
    assert (maxima.sites, maxima.units) == (("01594440",), "ft³/s")
    assert maxima.years.tolist() == list(range(2000, 2020))
    assert by_year(maxima, maxima.values)[2013] == 10800
    assert (maxima.years[maxima.exceeded[:, 0]].tolist(), maxima.censored) == ([2002], None)


def test_qualification_codes(read):
    peaks = [("1960-05-01", 900, "2,4"), ("1961-05-01", 1700, "8"), ("1962-05-01", 90000, "3")]
    with pytest.warns(TFieldWarning, match="dam failure.*1962-05-01"):
        maxima = io.read_maxima(read(usgs(*peaks)))
    assert_array_equal(maxima.values[-3:, 0], [900, 1700, np.nan])
    assert (maxima.years[maxima.censored[:, 0]], maxima.years[maxima.exceeded[:, 0]]) == (
        1960,
        1961,
    )


def test_historic_peaks_imply_a_period_unless_one_is_stated(read):
    table = read(usgs(("1897-03-00", 2500, "7,Bd"), ("1919-03-00", 2100, "7")))
    with pytest.warns(TFieldWarning, match=r"--historical 1897\.\.1929=2100"):
        implied = io.read_maxima(table)
    stated = io.read_maxima(table, historical=["1890..1929=2000"])
    for maxima, first, threshold in [(implied, 1897, 2100), (stated, 1890, 2000)]:
        quiet = maxima.years[maxima.censored[:, 0]]
        assert set(quiet) == set(range(first, 1930)) - {1897, 1919}
        assert set(maxima.values[maxima.censored]) == {threshold}
        assert by_year(maxima, maxima.values)[1897] == 2500


def test_a_small_historic_peak_does_not_make_decades_quiet(read):
    with pytest.warns(TFieldWarning, match="historic peaks.*1880.*not used"):
        maxima = io.read_maxima(read(usgs(("1880-03-00", 1100, "7"))))
    assert maxima.censored is None
    assert np.isnan(maxima.values[0, 0])


def test_a_threshold_that_the_gauge_often_passes_is_doubted(read):
    with pytest.warns(TFieldWarning, match="passed 20 in 100%.*units"):
        io.read_maxima(read(usgs()), historical=["1890-1929=20"])


@pytest.mark.parametrize(
    ("periods", "message"),
    [
        (["1890"], "as in 1890..1929=18000"),
        (["1890..1929=9"], "as in A:1890"),
        (["C:1890..1929=9"], "no site 'C'"),
        (["A:1890..1929=9", "A:1920..1940=8"], "hold 1920"),
    ],
)
def test_a_faulty_period_is_refused(read, periods, message):
    with pytest.raises(InputError, match=message):
        io.read_maxima(read("year,A,B\n2001,1,2\n2002,3,4\n"), historical=periods)
