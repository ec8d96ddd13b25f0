"""Delimited text as people save it gives the clean file's table, or a message that says why not."""

import bz2
import gzip
import lzma
import os
import re
import sys
import threading
import zipfile
from io import BytesIO, TextIOWrapper

import numpy as np
import pytest

from tfield_jax import InputError, TFieldWarning, io
from tfield_jax.io.tables import rows

CLEAN = """\
name,x,y,zinc
Zürich,181072.5,333611,1022.25
Genève,181025,333558,-3.5
St Gallen,181165.25,333537,640
Bern,181298,333484,0.125
"""
NAMES = ["Zürich", "Genève", "St Gallen", "Bern"]
NUMBERS = [
    [181072.5, 333611, 1022.25],
    [181025, 333558, -3.5],
    [181165.25, 333537, 640],
    [181298, 333484, 0.125],
]
HEADER, BODY = CLEAN.split("\n", 1)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def quoted(text, separator=","):
    lines = (separator.join(f'"{c}"' for c in line.split(separator)) for line in text.splitlines())
    return "\n".join(lines)


def zipped(**members):
    with zipfile.ZipFile(content := BytesIO(), "w") as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return content.getvalue()


SAVED_AS = {
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in (
            "utf-8",
            "utf-8-sig",
            "utf-16",
            "utf-16-le",
            "utf-16-be",
            "utf-32",
            "cp1252",
        )
    },
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n"),
    "no last newline": CLEAN.strip(),
    "dos end mark": CLEAN + "\x1a",
    "nul padding": CLEAN.replace("Bern", "Bern\0"),
    "tabs": CLEAN.replace(",", "\t"),
    "excel unicode text": GERMAN.replace(";", "\t").encode("utf-16"),
    "semicolons": CLEAN.replace(",", ";"),
    "pipes": CLEAN.replace(",", "|"),
    "aligned": CLEAN.replace(",", "    "),
    "spaces and quotes": CLEAN.replace(",", " ").replace("St Gallen", '"St Gallen"'),
    "decimal commas": GERMAN,
    "quoted decimal commas": quoted(GERMAN, ";").replace(";", ","),
    "declared separator": "sep=;\n" + GERMAN,
    "all quoted": quoted(CLEAN),
    "padded": CLEAN.replace(",", " , "),
    "no-break spaces": CLEAN.replace(",", "\xa0,"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "leading separators": "".join(f",{line}\n" for line in CLEAN.splitlines()),
    "trailing separators in the body": f"{HEADER}\n" + BODY.replace("\n", ",\n"),
    "title": "Topsoil survey, 2021\n\n" + CLEAN,
    "padded title": "Topsoil survey,,,\nDate:,2021-03-04,,\n,,,\n" + CLEAN,
    "comments": f"# exported 2021-03-04\n# zinc in mg/kg\n{CLEAN}# the end\n",
    "commented header": "# " + CLEAN,
    "blank rows": "\n\n" + CLEAN.replace("\n", "\n\n") + ",,,\n,,,\n",
    "row of units": f"{HEADER}\n,m,m,mg/kg\n{BODY}",
    "totals": CLEAN + "Total,,,1658.875\n",
    "footnote": CLEAN + "\nSource: the survey of 2021\n",
    "header repeated": CLEAN.replace("Bern", f"{HEADER}\nBern"),
    "header spelling": "Name, X , Y (m),ZINC [mg/kg]\n" + BODY,
    "row names of R": HEADER + "".join(f"\n{n},{r}" for n, r in enumerate(BODY.splitlines(), 1)),
    "index of pandas": f",{HEADER}"
    + "".join(f"\n{n},{r}" for n, r in enumerate(BODY.splitlines())),
    "thousands": CLEAN.replace("1022.25", '"1,022.25"').replace("333611", '"333,611"'),
    "german thousands": GERMAN.replace("1022", "1.022").replace("333611", "333.611"),
    "french thousands": GERMAN.replace("1022", "1\u202f022"),
    "swiss thousands": CLEAN.replace("1022", "1'022"),
    "minus sign": CLEAN.replace("-", "−"),
    "fortran exponent": CLEAN.replace("640", "6.4D+02"),
    "text guards": CLEAN.replace("640", '="640"').replace("-3.5", "'-3.5"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(data=CLEAN),
}


def assert_clean(table):
    assert table.text("name").tolist() == NAMES
    assert table.matrix(["x", "y", "zinc"]).tolist() == NUMBERS


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", SAVED_AS)
def test_every_way_of_saving_gives_the_clean_table(read, form):
    assert_clean(read(SAVED_AS[form]))


@pytest.mark.parametrize("form", ["utf-8", "decimal commas", "totals", "blank rows"])
def test_chunks_do_not_change_the_table(read, monkeypatch, form):
    monkeypatch.setattr(rows, "CHUNK_CELLS", 4)
    assert_clean(read(SAVED_AS[form]))


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", TextIOWrapper(BytesIO(GERMAN.encode("utf-16"))))
    assert_clean(io.read_table("-"))


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_named_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_bytes, args=[SAVED_AS["gzip"]], daemon=True).start()
    assert_clean(io.read_table(pipe))


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        ("cp1250", "Přerov Łódź"),
        ("mac_roman", "Genève Zürich"),
        ("cp1251", "Новосибирск Москва Владивосток"),
        ("cp932", "東京都千代田区の表ソフト"),
    ],
)
def test_an_unusual_code_page_is_guessed_aloud_and_can_be_named(read, encoding, name):
    content = f"name,x\n{name},1.5\nb,2\n".encode(encoding)
    with pytest.warns(TFieldWarning, match="--encoding"):
        assert read(content).text("name")[0] == name
    assert read(content, encoding=encoding).text("name")[0] == name


def test_a_stray_byte_spoils_only_its_own_name(read):
    with pytest.warns(TFieldWarning, match="UTF-8 but for a few bytes"):
        table = read((CLEAN + BODY).encode().replace(b"Bern", b"B\xe9rn", 1))
    assert table.text("name")[:4].tolist() == [*NAMES[:3], "B\ufffdrn"]


def test_what_is_skipped_is_said_and_rows_keep_their_numbers(read, notes):
    table = read(f"Survey\n\n{HEADER}\n,m,m,mg/kg\n{BODY}Total,,,9\n")
    assert (table.rows.tolist(), table.unit("zinc")) == ([5, 6, 7, 8], "mg/kg")
    for said in ("starts at row 3", "Row 4", "row 9"):
        assert said in notes.text


def test_a_file_without_a_header_loses_no_row(read):
    assert read("1 2 3.5\n4 5 6.5\n").numbers("column3").tolist() == [3.5, 6.5]


@pytest.mark.parametrize("name", ["Max", "Source de la Loue", "#12", "NA", "007", 'a "b", c\nd'])
def test_an_odd_site_name_in_the_last_row_is_data(read, name):
    cell = '"' + name.replace('"', '""') + '"'
    assert read(f"{CLEAN}{cell},1,2,3\n").text("name").tolist() == [*NAMES, name]


@pytest.mark.parametrize("word", ["", "NA", "n/a", "NaN", "NULL", "-", ".", "#N/A", "#DIV/0!"])
@pytest.mark.parametrize("text", [CLEAN, GERMAN], ids=["points", "commas"])
def test_rows_with_a_missing_value_are_left_out_and_counted(read, text, word):
    with pytest.warns(TFieldWarning, match="1 of the 4 rows.*'zinc': row 4"):
        table = read(text.replace("640", word)).complete(["x", "zinc"])
    assert table.numbers("zinc").tolist() == [1022.25, -3.5, 0.125]


@pytest.mark.parametrize(("cell", "code"), [("-999.0", "-999"), ("1.0E+31", "1e31"), ("M", "M")])
def test_a_declared_code_is_missing(read, cell, code):
    values = read(CLEAN.replace("640", cell), missing=(code,)).numbers("zinc")
    np.testing.assert_array_equal(values, [1022.25, -3.5, np.nan, 0.125])


def test_a_short_row_is_padded_with_a_warning(read):
    with pytest.warns(TFieldWarning, match="fewer fields.*row 5"):
        assert np.isnan(read(CLEAN.replace(",0.125", "")).numbers("zinc")[3])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("640", "<0.2"), "row 4, column 'zinc': '<0.2' is a detection limit"),
        (CLEAN.replace("640", "6_40"), "row 4, column 'zinc': '6_40' is not a number"),
        (CLEAN.replace("1022.25", "about 3"), "row 2, column 'zinc'"),
        (CLEAN.replace("640", "inf"), "row 4, column 'zinc': the value is infinite"),
        (CLEAN.replace("-3.5", "-3,5"), "row 3: there are 5 fields"),
        (CLEAN.replace("Genève", '"Genève'), "row 3: a quotation mark opens"),
        (CLEAN.replace("zinc", "zink"), "Did you mean 'zink'?"),
        (CLEAN.replace("y,", "zinc,"), "several columns named 'zinc'"),
        (CLEAN.replace("y,zinc", "Zinc,ZINC"), "could be any of 'Zinc', 'ZINC'"),
        ("x\tzinc\n1\t1,234\n2\t2,500\n", "'1,234' could have a decimal comma or a thousands"),
        ("x y zinc\n1 2 3\n4 5\n6 7 8\n", "row 3: there are 2 fields"),
        (HEADER, "no rows of data"),
        ("", "is empty"),
        ("\n \n", "is empty"),
        ("<!DOCTYPE html><html>404</html>", "web page"),
        (bytes(range(256)) * 4, "not in a format that can be read"),
        (SAVED_AS["gzip"][:-12], "not a readable archive"),
        (zipped(a=CLEAN, b=CLEAN), "holds several files (a, b)"),
    ],
    ids=range(18),
)
def test_a_faulty_file_is_refused_with_the_place_and_the_cause(read, content, message):
    with pytest.raises(InputError, match=rf"data\.csv.*{re.escape(message)}"):
        read(content).numbers("zinc")


def test_a_wrong_path_gets_a_suggestion(saved, tmp_path):
    saved(CLEAN)
    with pytest.raises(InputError, match=r"Did you mean 'data\.csv'"):
        io.read_table(tmp_path / "dta.csv")
    with pytest.raises(InputError, match="is a folder"):
        io.read_table(tmp_path)


def test_an_ambiguous_mark_follows_the_option_or_the_other_cells(read):
    text = "x\tzinc\n1\t1,234\n2\t2,500\n"
    assert read(text, decimal=",").numbers("zinc").tolist() == [1.234, 2.5]
    assert read(text, decimal=".").numbers("zinc").tolist() == [1234, 2500]
    assert read(text + "3,5\t7\n").numbers("zinc").tolist() == [1.234, 2.5, 7]
    assert read(text + "3.5\t7\n").numbers("zinc").tolist() == [1234, 2500, 7]
    with pytest.warns(TFieldWarning, match="--decimal"):
        assert read(text.replace("\t", ";")).numbers("zinc").tolist() == [1.234, 2.5]


def test_degrees_minutes_and_seconds(read):
    table = read("lon;lat\n73°30′W;45°15'36\"N\n8.5°E;12.25°S\n")
    np.testing.assert_allclose(table.matrix(["lon", "lat"]), [[-73.5, 45.26], [8.5, -12.25]])


@pytest.mark.parametrize(
    "cells",
    [
        ("2021-03-04", "2021-12-25T00:00:00+09:00"),
        ("04/03/2021", "25/12/2021"),
        ("3/4/2021 12:00 AM", "12/25/2021 0:00"),
        ("4.3.2021", "25.12.2021"),
        ("20210304", "20211225"),
        ("4 Mar 2021", "December 25, 2021"),
        ("2021年3月4日", "2021/12/25"),
        ("44259", "44555"),
    ],
    ids=lambda cells: cells[0].encode("ascii", "replace").decode(),
)
def test_dates(read, cells):
    table = read("date;v\n" + "".join(f"{cell};1\n" for cell in cells))
    assert table.dates("date").astype(str).tolist() == [
        "2021-03-04T00:00:00",
        "2021-12-25T00:00:00",
    ]


def test_an_ambiguous_date_needs_the_option(read):
    text = "date,v\n01/02/2024,1\n03/04/2024,2\n"
    with pytest.raises(InputError, match=r"row 2.*--dates dmy"):
        read(text).dates("date")
    assert read(text, dates="mdy").dates("date")[0] == np.datetime64("2024-01-02")


def test_dates_serve_as_a_coordinate_in_years(read, notes):
    table = read("x,day\n1,2001-01-01\n2,2001-07-02 12:00\n")
    assert table.matrix(["x", "day"]).tolist() == [[1, 2001], [2, 2001.5]]
    assert "decimal years" in notes.text


@pytest.mark.parametrize(
    ("header", "names", "lonlat"),
    [
        ("X,Y,v", ("X", "Y"), False),
        ("Northing,Easting,v", ("Easting", "Northing"), False),
        ("x_km,y_km,v", ("x_km", "y_km"), False),
        ("Latitude,Longitude,v", ("Longitude", "Latitude"), True),
        ("decimalLongitude,decimalLatitude,v", ("decimalLongitude", "decimalLatitude"), True),
    ],
)
def test_obvious_coordinates_are_recognised_and_said(read, notes, header, names, lonlat):
    found = io.find_coordinates(read(f"{header}\n1,2,3\n4,5,6\n"))
    assert (found.names, found.lonlat) == (names, lonlat)
    assert f"{names[0]!r} and {names[1]!r}" in notes.text


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b,v\n1,2,3\n", "--coords x,y. It has: a, b, v"),
        ("x,y,x_km,y_km\n1,2,3,4\n", "several columns that could be coordinates"),
        ("lon,lat\n181072,333611\n", "column 'lon'.*projected coordinates"),
        ("lon,lat\n45,120\n", "column 'lat'.*swapped"),
    ],
)
def test_doubtful_coordinates_are_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        io.find_coordinates(read(content))
