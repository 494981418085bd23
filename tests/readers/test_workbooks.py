"""The three kinds of workbook give the same cells."""

from datetime import datetime, time, timedelta

import openpyxl
import pytest

from gridsettle.readers.tabular.excel import read_sheets
from gridsettle.site.folder import Site
from tests.readers.reading import utc, zipped
from tests.readers.workbook_files import WRITERS, Padded, RefError, ods, xls, xlsx

each_kind = pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)


def cells(read, content, **layout):
    return read_sheets(read.file(content, **layout), 2000)["data"].rows()


@each_kind
def test_cells_are_spelt_in_one_way_and_keep_their_places(read, write):
    values = {
        "007": "007",
        7: "7",
        1.234: "1.234e0",
        datetime(2024, 1, 15): "2024-01-15 00:00:00",
        datetime(2024, 1, 15, 0, 14, 59, 990_000): "2024-01-15 00:15:00",
        time(23, 45): "23:45:00",
        timedelta(hours=24): "24:00:00",
    }
    found = cells(read, write([[], [None, *values]]))
    assert found == [(None,) * 8, (None, *values.values())]


@each_kind
def test_an_error_is_not_a_blank_and_a_padded_id_keeps_its_zeros(read, write):
    # With this many rows, an .xls file lays its sectors out in the other of its two ways.
    rows = [[]] + [["id", Padded(7), 7]] * 80 + [[1.5, None, None, RefError()]]
    found = cells(read, write(rows))
    assert found[80:] == [("id", "007", "7", None), ("1.5e0", None, None, "#REF!")]


@each_kind
def test_readings_come_from_any_workbook(read, write):
    rows = [["meter_id", "interval_start", "kwh"]]
    rows += [[Padded(7), datetime(2024, 1, 15, hour), 1.125] for hour in (0, 1)]
    assert read.readings(write(rows), "meter_id", "interval_start", "kwh") == [
        ("007", utc("2024-01-14 23:00"), 1.125),
        ("007", utc("2024-01-15 00:00"), 1.125),
    ]


def test_a_plain_xlsx_does_not_take_the_slow_way(read, monkeypatch):
    content = xlsx([["a", 1]])
    monkeypatch.delattr(openpyxl, "load_workbook")
    assert cells(read, content) == [("a", "1")]


def test_a_formula_without_a_saved_value_is_noted(read):
    assert cells(read, xlsx([["=1+1", 1]])) == [(None, "1")]
    assert "formulas without saved values" in read.notes[0]


def repeated(rows, columns, cell):
    return (
        f'<table:table-row table:number-rows-repeated="{rows}">'
        f'<table:table-cell table:number-columns-repeated="{columns}" {cell}/></table:table-row>'
    )


def test_the_blank_rest_of_an_ods_sheet_costs_nothing(read):
    assert cells(read, ods([[Padded(1)]], repeated(1_048_575, 16_384, ""))) == [("001",)]


def looping_xls():
    content = xls([["a"]])
    return content[:520] + (2).to_bytes(4, "little") + content[524:]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (ods([], repeated(10**6, 1000, 'office:value-type="float" office:value="1"')), "workbook"),
        (ods([[None] * 2000 + [1]]), "past 2,000 columns"),
        (xlsx([[None] * 2000 + [1]]), "past 2,000 columns"),
        (xls([["a"]])[:700], "cannot be read"),
        (looping_xls(), "form a loop"),
        (xls([], stream_name="EncryptedPackage"), "it has a password"),
        (xls([], stream_name="WordDocument"), "another kind of Office document"),
        (zipped(**{"xl/workbook.bin": "x"}), ".xlsb"),
    ],
    ids=["huge", "wide ods", "wide xlsx", "cut short", "loop", "password", "letter", "xlsb"],
)
def test_a_workbook_that_cannot_be_read_is_refused(read, content, message):
    assert message in read.refusal(content)


def test_a_declared_sheet_must_exist(read):
    assert "no sheet 'other', only data" in read.refusal(xls([["a"]]), sheet="other")


def test_a_site_table_is_an_xls_or_ods_only_if_it_has_no_other_file(tmp_path):
    for name in ("meters.xls", "meters.csv", "costs.ODS", "assets.xls"):
        (tmp_path / name).touch()
    assert Site(tmp_path).input_names() == ["assets.xls", "costs.ODS", "meters.csv"]
