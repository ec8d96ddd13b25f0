"""Whatever the bytes, a reader gives a table or an `InputError`; and what is written is read."""

import gzip
import warnings
from contextlib import suppress
from datetime import date

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from tfield_jax import InputError, TFieldWarning, io
from tfield_jax.io.tables import dates, numerals

pytestmark = pytest.mark.filterwarnings("ignore:Use `@` matmul:PendingDeprecationWarning")

TEXTS = {
    "points": "Title\n\nname;x;y;v\nZürich;1,5;2;3\nBern;4;5;NA\nChur;7;8;1.022,5\n",
    "series": "site,date,v\nA,2001-01-01,1\nA,2001-01-02,2\nB,2001-01-01,3\n",
    "calendar": "year,month,day,A,B\n2001,1,1,1,2\n2001,1,2,3,4\n2001,1,3,5,6\n",
    "gslib": "Wells\n3\nx m\ny m\nv %\n1 2 3\n4 5 -999\n",
    "geojson": '{"features":[{"geometry":{"coordinates":[5,51]},"properties":{"v":1}}]}',
    "ascii grid": "ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 1\n1 2\n3 4\n",
}
PIECES = [*',;\t "\n\r\0#-.[{²٣°', "", "e999", "9" * 30, "NA", "null", "01/02/03", "year", "sep="]
EDITS = st.lists(
    st.tuples(st.integers(0, 80), st.integers(0, 9), st.sampled_from(PIECES)), max_size=4
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz")


def read_in_every_way(path, content):
    """It may be read, refused or warned of, so long as the package says which in its own words."""
    path.write_bytes(content)
    with suppress(InputError), warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        table = io.read_table(path)
        for name in table.columns[:4]:
            for typed in (table.times, table.dates, table.missing):
                with suppress(InputError):
                    assert len(typed(name)) == len(table)
        io.read_maxima(table, daily=io.Daily(completeness=0))
    assert {each.category for each in said} <= {TFieldWarning}


@pytest.mark.parametrize("kind", TEXTS)
@given(edits=EDITS)
def test_damaged_text(folder, kind, edits):
    text = TEXTS[kind]
    for start, length, piece in edits:
        text = text[:start] + piece + text[start + length :]
    read_in_every_way(folder / "data", text.encode())


@pytest.mark.parametrize("suffix", [".xlsx", ".parquet", ".nc", ".tif", ".gz"])
def test_a_binary_file_cut_short_is_refused(saved, tmp_path, suffix):
    path, grid = tmp_path / f"whole{suffix}", io.Grid.covering([[0, 0], [9, 9]], (10, 10))
    if suffix == ".xlsx":
        pd.DataFrame({"x": range(9)}).to_excel(path)
    elif suffix == ".gz":
        path.write_bytes(gzip.compress(TEXTS["points"].encode()))
    else:
        io.write_results(path, grid, lambda cells: {"v": cells.numbers("x")})
    content = path.read_bytes()
    for size in np.linspace(8, len(content) - 1, 8, dtype=int):
        with pytest.raises(InputError, match=r"data\.csv"):
            io.read_table(saved(content[:size]))


@settings(max_examples=200)
@given(st.floats(-1e12, 1e12), st.sampled_from([",.", ".,", " ,", "'.", "\u202f,"]))
def test_a_number_in_any_locale(value, marks):
    for form in (",.2f", ",.3f", ",.0f", ".4f", "e"):
        text = format(value, form)
        local = text.translate(str.maketrans(",.", marks))
        assert numerals.parse_number(local, marks[1]) == float(text.replace(",", ""))


@given(st.dates(date(1700, 1, 1), date(2200, 1, 1)))
def test_a_date_in_any_spelling(day):
    forms = {
        "%Y-%m-%d": None,
        "%Y%m%d": None,
        "%d %b %Y": None,
        "%d.%m.%Y": "dmy",
        "%m/%d/%Y": "mdy",
    }
    for form, order in forms.items():
        assert dates.parse_date(day.strftime(form), order).date() == day


@settings(max_examples=300)
@given(st.text("0123456789.,-+eE °'\"/:T²٣−()%"))
@example("9999-12-31 24:00")
def test_any_cell_is_parsed_or_refused(text):
    assert numerals.is_number(text) in (True, False)
    assert dates.is_date(text) in (True, False)
