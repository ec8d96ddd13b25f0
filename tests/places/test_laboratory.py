"""A laboratory's long table, read as the commands read it but with no fit."""

from pathlib import Path

import pytest

import tfield_jax as tj
from tfield_jax.cli.models.field.outputs import Values
from tfield_jax.cli.reading import TableFlags, reading
from tfield_jax.core import limits

WELLS = "ID,Well,X,Y\n1,A,0,0\n2,B,1,0\n3,C,0,1\n"
EXPORT = """ID,Well,Analyte,{date},Result,Units
3,A,Zinc,{june},ND<0.5,mg/L
1,B,Zinc,{june},2000,µg/l
2,C,zinc ,{june},3,mg/l
4,A,Lead,{june},7,mg/L
5,A,Zinc,{july},9,mg/L
6,B,Zinc,{july},8,mg/L
"""


def export(date="Date", june="2024-06-15", july="2024-07-15"):
    return EXPORT.format(date=date, june=june, july=july)


def read(text, *where, wells=WELLS, censored=None, error_sd=None, **flags):
    Path("lab.csv").write_text(text, encoding="utf-8")
    Path("wells.csv").write_text(wells)
    with reading(where=list(where)):
        rows, layout = TableFlags(**flags).samples(Path("lab.csv"), Path("wells.csv"), None, ())
    others = [*filter(None, [censored, error_sd])]
    return Values.read(rows, layout, (), others, censored=censored, error_sd=error_sd)


@pytest.mark.parametrize(
    ("layout", "when"),
    [
        ((), "Date=15 Jun 2024"),
        ((), "Date=2024-06"),
        ((), "Date=..2024-06"),
        (("SAMPLEDATE", "45458", "45488"), "sampledate=2024-06-15"),
        (("SampleDate", "4.5458E+04", "4.5488E+04"), "SampleDate=2024-06-15"),
        (("Sampled", "45458", "45488"), "Sampled=2024-06-15"),
        (("SampleDate", "45458", "45488"), "SampleDate=45458"),
        (("SampleDate", "20240615", "20240715"), "SampleDate=2024-06-15"),
        (("Date", "15/06/2024 09:30", "15/07/2024 10:00"), "Date=2024-06-15"),
    ],
)
def test_a_constituent_on_a_date_however_that_is_written(layout, when):
    found = read(export(*layout), when, value="zinc")
    assert (found.y.tolist(), found.censored.tolist()) == ([0.5, 2, 3], [1, 0, 0])
    assert found.table.matrix(["X", "Y"]).tolist() == [[0, 0], [1, 0], [0, 1]]
    assert found.schema.label == "Zinc (mg/L)"


def test_rows_chosen_by_where_take_their_constituent_s_name_and_the_unit_asked_for():
    found = read(export(), "Analyte=zinc", "Date=2024-06", value="Result", units="ug/L")
    assert found.y.tolist() == pytest.approx([500, 2000, 3000])
    assert found.schema.label == "Zinc (ug/L)"


@pytest.mark.parametrize(
    ("where", "value", "message"),
    [
        (["Date=2024-06"], "Result", "2 constituents in one column: Lead, Zinc"),
        (["Date=2024-06-16"], "Lead", r"nearest dates are 2024-06-15 \(1 row\)\."),
        (["Well=A", "Well=B"], "Zinc", "twice"),
        (["ID=2024-06-15"], "Zinc", "column 'ID': '3' is no date"),
        ([], "Led", "Did you mean 'Lead'"),
    ],
)
def test_a_choice_that_is_no_one_map_is_refused(where, value, message):
    with pytest.raises(tj.InputError, match=message):
        read(export(), *where, value=value)


def test_pooled_dates_and_unlisted_wells_are_said():
    with pytest.warns(tj.TFieldWarning, match="2 dates.*--where Date=2024-06-15"):
        read(export(), value="Zinc")
    assert len(read(export(), value="Zinc", coords="X,Y,Date").y) == 5
    with pytest.warns(tj.TFieldWarning, match="Left out 1 of the 3 rows.*'C'"):
        read(export(), "Date=2024-06", value="Zinc", wells=WELLS.replace("3,C", "3,D"))


@pytest.mark.parametrize(
    ("header", "cells", "censored"),
    [
        ("Result,Qualifier", ["0.5,U", "2,J", "3,"], None),
        ("Result,Detect_Flag,RL", [",N,0.5", "2,Y,0.5", "3,Y,0.5"], None),
        ("Result,Reporting Limit", ["ND,0.5", "2,0.5", "3,0.5"], None),
        ("Result,Mark", ["0.5,<", "2,", "3,"], "Mark"),
    ],
)
def test_non_detects_that_another_column_marks(header, cells, censored):
    rows = (f"{well},Zinc,{cell}\n" for well, cell in zip("ABC", cells, strict=True))
    found = read(f"Well,Analyte,{header}\n{''.join(rows)}", value="Zinc", censored=censored)
    assert (found.y.tolist(), found.censored.tolist()) == ([0.5, 2, 3], [1, 0, 0])


def test_a_column_of_units_applies_to_errors_and_to_several_values():
    text = "Well,a,b,Units\nA,1,2,ppm\nB,3000,<4000,ppb\nC,5,6,ppm\n"
    several = read(text, value="a,b")
    assert [*several.y["a"], *several.y["b"]] == pytest.approx([1, 3, 5, 2, 4, 6])
    assert several.units == ("ppm", "ppm")
    one = read(text.replace("<", ""), value="a", error_sd="b")
    assert one.table.numbers("b").tolist() == pytest.approx([2, 4, 6])
    with pytest.raises(tj.InputError, match="this value is in mm"):
        read(text.replace("ppb", "mm"), value="a")


def test_the_joined_table_has_a_table_s_limit(monkeypatch):
    monkeypatch.setattr(limits, "TABLE_CELLS", limits.Limit(39, "cells", ""))
    with pytest.raises(tj.InputError, match=r"joined to wells\.csv, is over the limit"):
        read(export(), value="Zinc")
