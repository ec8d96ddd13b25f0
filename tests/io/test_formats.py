"""Workbooks, Parquet, GeoJSON, GSLIB and TOML."""

import json
import sys
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
import xlwt

from tfield_jax import InputError, TFieldWarning, io
from tfield_jax.io.settings import read_toml

ROWS = [["site", "x", "zinc"], ["007", 1.234, 1022], ["B", 2.5, 0.1 + 0.2], ["C", 3, -4]]


def assert_rows(table):
    assert table.text("site").tolist() == ["007", "B", "C"]
    np.testing.assert_allclose(table.matrix(["x", "zinc"]), [row[1:] for row in ROWS[1:]], 1e-15)


@pytest.fixture
def workbook(tmp_path):
    def save(hidden=(), **sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            sheet.sheet_state = "hidden" if title in hidden else "visible"
            for row in rows:
                sheet.append(row)
        book.save(path := tmp_path / "book.xlsx")
        return path

    return save


@pytest.mark.parametrize(
    "rows",
    [
        ROWS,
        [["Survey of 2021"], [], *ROWS, [], ["Total", None, 1018.3]],
        [[], *([None, None, *row] for row in ROWS)],
        [[None, "Position", "Metals"], *ROWS],
        [["Site ", "X", "Zinc\n(mg/kg)"], *ROWS[1:]],
        [[str(cell) for cell in row] for row in ROWS],
        [*ROWS[:2], ["B", "2,5", "0,3"], ROWS[3]],
        [ROWS[0], [*ROWS[1], None, "check this one"], *ROWS[2:]],
    ],
    ids=["plain", "title", "offset", "two headers", "spelling", "text", "typed commas", "remark"],
)
def test_a_sheet_as_people_lay_it_out(workbook, rows):
    assert_rows(io.read_table(workbook(data=rows)))


def test_the_sheet_of_data_is_found_and_another_can_be_chosen(workbook, notes):
    cover, old = [["Read me"], ["Version", 2]], [["site", "x"], *[["Z", 9]] * 9]
    path = workbook(old=old, cover=cover, data=ROWS + ROWS[1:], hidden=["old"])
    assert_rows(io.read_table(path).select([0, 1, 2]))
    assert "Reading sheet 'data'" in notes.text
    for sheet in ("OLD", "1"):
        assert io.read_table(path, io.ReadOptions(sheet=sheet)).text("site")[0] == "Z"
    with pytest.raises(InputError, match="Did you mean 'data'"):
        io.read_table(path, io.ReadOptions(sheet="date"))


def test_dates_and_errors_in_cells(workbook):
    rows = [["date", "v"], [datetime(2021, 3, 4), "#N/A"], [datetime(2021, 3, 5, 6), 2]]
    table = io.read_table(workbook(data=rows))
    assert table.dates("date").tolist() == [rows[1][0], rows[2][0]]
    np.testing.assert_array_equal(table.numbers("v"), [np.nan, 2])


def test_a_formula_that_was_never_computed_gets_a_warning(workbook):
    path = workbook(data=[["x", "v"], [1, 2], [2, "=B2*2"], [3, 6]])
    with pytest.warns(TFieldWarning, match="never computed"):
        np.testing.assert_array_equal(io.read_table(path).numbers("v"), [2, np.nan, 6])


def test_an_old_workbook_under_the_wrong_extension(tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for (row, column), _ in np.ndenumerate(np.empty((4, 3))):
        sheet.write(row + 2, column + 1, ROWS[row][column])
    book.save(path := str(tmp_path / "data.csv"))
    assert_rows(table := io.read_table(path))
    assert table.rows.tolist() == [4, 5, 6]


def test_parquet_from_pandas_and_polars(tmp_path):
    frame, path = pd.DataFrame(ROWS[1:], columns=ROWS[0]), tmp_path / "data.parquet"
    for write in (
        frame.set_index("site").to_parquet,
        frame.set_axis([7, 3, 5]).astype({"site": "category"}).to_parquet,
        pl.from_pandas(frame).write_parquet,
    ):
        write(path)
        assert_rows(table := io.read_table(path))
        assert sorted(table.columns) == ROWS[0]


def test_a_missing_library_is_named_with_its_extra(tmp_path, monkeypatch):
    pd.DataFrame({"x": [1]}).to_parquet(path := tmp_path / "data.parquet")
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(InputError, match=r"needs the package pyarrow.*tfield-jax\[files\]"):
        io.read_table(path)


def features(*points, kind="Point", **members):
    listed = [
        {"geometry": place and {"type": kind, "coordinates": place}, "properties": properties}
        for place, properties in points
    ]
    return json.dumps({"type": "FeatureCollection", "features": listed, **members})


def test_geojson_is_lonlat_and_keeps_features_that_lack_something(read):
    table = read(features(([5.5, 51], {"v": 1}), (None, {"v": "2.5"}), ([6, 52, 30], None)))
    assert io.find_coordinates(table) == io.Coordinates(("lon", "lat"), True, "EPSG:4326")
    expected = [[5.5, 51, 1], [np.nan, np.nan, 2.5], [6, 52, np.nan]]
    np.testing.assert_array_equal(table.matrix(["lon", "lat", "v"]), expected)


def test_geojson_in_a_projection(read):
    crs = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::28992"}}
    table = read(features(([181072, 333611], {"v": 1}), crs=crs))
    assert io.find_coordinates(table) == io.Coordinates(("x", "y"), False, "EPSG:28992")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (features(([[0, 0], [1, 1]], {}), kind="LineString"), "feature 1.*LineString.*centroids"),
        ('[{"x": 1}]', "not a GeoJSON collection"),
        (features(([0, 0], {}))[:-5], "not a readable GeoJSON"),
        ('{"features": ' + "[" * 100_000, "not a readable GeoJSON"),
    ],
    ids=range(4),
)
def test_other_json_is_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_gslib_with_units_and_its_missing_code(read):
    text = "Wells\n3\nX m   east\nY m   north\nPor %   porosity\n1 2 14.5\n3 4 -999.9999\n"
    with pytest.warns(TFieldWarning, match="-999.9999 is taken as missing"):
        table = read(text)
    np.testing.assert_array_equal(table.matrix(["x", "y", "por"]), [[1, 2, 14.5], [3, 4, np.nan]])
    assert (table.unit("por"), table.rows.tolist()) == ("%", [6, 7])


def test_gslib_names_may_have_several_words(read):
    table = read("Clustered\n3\nXlocation\nYlocation\nDeclustering Weight\n1 2 0.5\n3 4 0.7\n")
    assert io.find_coordinates(table).names == ("Xlocation", "Ylocation")
    assert table.numbers("declustering weight").tolist() == [0.5, 0.7]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_toml_as_editors_save_it(saved, encoding, newline):
    content = 'data = "Zürich.csv"\nlevel = 0.9\n'.replace("\n", newline).encode(encoding)
    assert read_toml(saved(content)) == {"data": "Zürich.csv", "level": 0.9}


def test_an_invisible_fault_in_toml_is_named(saved):
    with pytest.raises(InputError, match=r"line 1.*no-break spaces"):
        read_toml(saved("level =\xa00.9\n"))
