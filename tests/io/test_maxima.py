"""Long, wide and daily tables all become the same array of years by sites."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tfield_jax import InputError, TFieldWarning, io

LONG = "site,year,value\n007,2001,1.5\n007,2002,2\n007,2004,3\nNA,2001,4\nNA,2004,6\n"
LAYOUTS = {
    "long": LONG,
    "shuffled": "Value;Station;Year\n3;007;2004\n6;NA;2004\n1,5;007;2001\n4;NA;2001\n2;007;2002\n",
    "repeated row": LONG + "NA,2004,6\n",
    "years as floats": LONG.replace("01,", "01.0,").replace("04,", "04.0,"),
    "day of the peak": LONG.replace("year", "date").replace(",200", ",03/04/200"),
    "a column a site": "year,007,NA\n2001,1.5,4\n2002,2,\n2004,3,6\n",
    "a column a year": "site,2001,2002,2004\n007,1.5,2,3\nNA,4,,6\n",
    "years named by R": "site,X2001,X2002,X2004\n007,1.5,2,3\nNA,4,NA,6\n",
}


@pytest.mark.filterwarnings("ignore:.*repeats the same value for site")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_array(read, layout):
    maxima = io.read_maxima(read(LAYOUTS[layout]))
    assert (maxima.sites, maxima.years.tolist()) == (("007", "NA"), [2001, 2002, 2004])
    np.testing.assert_array_equal(maxima.values, [[1.5, 4], [2, np.nan], [3, 6]])


@pytest.mark.parametrize("time", ["year", "Water Year", "Jahr"])
def test_numeric_site_ids_can_head_the_columns(read, time):
    maxima = io.read_maxima(read(f"{time},101,102,103\n2001,1,2,3\n2002,4,5,6\n2003,7,8,9\n"))
    assert (maxima.sites, maxima.values[0].tolist()) == (("101", "102", "103"), [1, 2, 3])


def test_several_responses_and_a_yearly_covariate(read):
    table = read("site,year,h1,h24,enso\nA,1,1,2,0.5\nB,1,3,4,0.5\nA,2,5,6,-1\n")
    maxima = io.read_maxima(table, values=["h1", "h24"], covariates=["enso"])
    np.testing.assert_array_equal(maxima.values, [[[1, 2], [3, 4]], [[5, 6], [np.nan] * 2]])
    assert maxima.covariates["enso"].tolist() == [0.5, -1]
    with pytest.raises(InputError, match=r"'h1'.*one value a year"):
        io.read_maxima(table, values=["h24"], covariates=["h1"])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (LONG + "NA,2004,7\n", "rows 6, 7: site 'NA' has different values for 2004"),
        (LONG + ",2004,7\n", "row 7, column 'site': the site id is empty"),
        (LONG.replace("site", "sight"), "no column 'site'. Did you mean 'sight'"),
        (LONG.replace("1.5", "2021-01-05"), "row 2, column 'value'.*not a number"),
    ],
    ids=range(4),
)
def test_a_faulty_table_is_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        io.read_maxima(read(content), "site", "year", ["value"])


def test_sites_are_joined_by_id_even_when_a_spreadsheet_dropped_the_zeros(read, saved, notes):
    sites = io.read_table(saved("id,x,y\nZ,0,0\nNA,3,4\n7,1,2\n", "sites.csv"))
    places = io.match_sites(io.read_maxima(read(LONG)), sites)
    assert places.matrix(["x", "y"]).tolist() == [[1, 2], [3, 4]]
    assert "'007' to '7'" in notes.text


@pytest.mark.parametrize(
    ("sites", "message"),
    [
        ("site,x,y\n007,1,2\n", "does not list these sites.*'NA'"),
        ("site,x,y\n007,1,2\nNA,3,4\n007,9,2\n", "row 4.*'007' has another position in row 2"),
        ("site,x,y\n07,1,2\n7,5,6\nNA,3,4\n", "does not list these sites.*'007'"),
    ],
    ids=range(3),
)
def test_a_site_without_one_position_is_refused(read, saved, sites, message):
    with pytest.raises(InputError, match=message):
        io.match_sites(io.read_maxima(read(LONG)), io.read_table(saved(sites, "sites.csv")))


def test_a_column_for_each_site_needs_a_table_of_sites(read):
    table = read(LAYOUTS["a column a site"])
    with pytest.raises(InputError, match="Give --sites"):
        io.match_sites(io.read_maxima(table), table)


def test_columns_that_are_no_sites_are_left_out_aloud(read, saved):
    sites = io.read_table(saved("site,x,y\nA,1,2\nB,3,4\n", "sites.csv"))
    with pytest.warns(TFieldWarning, match="not sites.*'index'"):
        maxima = io.read_maxima(read("year,A,B,index\n1,2,3,4\n2,5,6,7\n"), sites=sites)
    assert maxima.sites == ("A", "B")


@pytest.fixture(scope="module")
def series():
    days = pd.date_range("2000-01-01", "2003-12-31", name="date")
    return pd.DataFrame(np.random.default_rng(0).gamma(1, 5, (len(days), 2)), days, ["A", "B"])


def test_a_daily_series_in_any_layout_gives_each_years_maximum(read, series):
    long = series.melt(ignore_index=False, var_name="site")
    days = long.index
    parts = long.assign(year=days.year, month=days.month, day=days.day).to_csv(index=False)
    for text in (series.to_csv(), long.to_csv(date_format="%m/%d/%Y"), parts):
        maxima = io.read_maxima(read(text))
        np.testing.assert_array_equal(maxima.values, series.resample("YE").max())


def test_minima(read, series):
    minima = io.read_maxima(read(series.to_csv()), daily=io.Daily(minima=True))
    np.testing.assert_array_equal(minima.values, series.resample("YE").min())


def test_a_water_year_is_named_after_its_end_and_must_be_complete(read, series):
    with pytest.warns(TFieldWarning, match="4 of the 10 site-years.*under 90% of their days"):
        maxima = io.read_maxima(read(series.to_csv()), daily=io.Daily(first_month=10))
    expected = series.resample("YE-SEP").max()
    assert maxima.years.tolist() == expected.index.year.tolist()
    np.testing.assert_array_equal(maxima.values[1:-1], expected[1:-1])
    assert np.isnan(maxima.values[[0, -1]]).all()


def test_absent_rows_count_against_completeness_as_empty_ones_do(read, series):
    half = series.iloc[::2]
    for text in (half.to_csv(), half.reindex(series.index).to_csv()):
        with pytest.raises(InputError, match=r"fullest has 50%\. Lower --completeness"):
            io.read_maxima(read(text))
    maxima = io.read_maxima(read(half.to_csv()), daily=io.Daily(completeness=0.4))
    np.testing.assert_array_equal(maxima.values, half.resample("YE").max())


def test_each_cell_of_a_netcdf_series_is_a_site(tmp_path, series):
    axes = {"time": series.index.to_numpy(), "lat": [45.0], "lon": [7.0, 8.0]}
    xr.DataArray(series.to_numpy()[:, None], axes, name="pr").to_netcdf(path := tmp_path / "pr.nc")
    maxima = io.read_maxima(table := io.read_table(path))
    np.testing.assert_array_equal(maxima.values, series.resample("YE").max())
    assert io.match_sites(maxima, table).matrix(["lon", "lat"]).tolist() == [[7, 45], [8, 45]]
