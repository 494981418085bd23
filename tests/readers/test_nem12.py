"""NEM12 as portals give it, and with one row broken."""

import re
import textwrap

import pytest

from gridsettle.data_contracts.metering import Method
from tests.readers.market_files import AUSTRALIA, nem12, nem12_day, nem12_stream, outcome_of
from tests.readers.reading import utc

STREAM = nem12_stream()
DAY = nem12_day()
PLAIN = nem12(STREAM, DAY)
LATER = nem12_day(20240116, 2)
OTHER_METER = nem12_stream("NMI2")


@pytest.fixture
def read(tmp_path):
    return lambda text, **layout: outcome_of(tmp_path, text, **AUSTRALIA, **layout)


PORTALS = {
    "no header": f"{STREAM}\n{DAY}\n900\n",
    "no end": PLAIN.removesuffix("900\n"),
    "05": nem12(nem12_stream(minutes="05"), nem12_day(value=0.1666667, count=288)),
    "padded": PLAIN.replace(",", " , "),
    "quoted": re.sub(r"[^,\n]+", r'"\g<0>"', PLAIN),
    "quoted lines": re.sub(r".+", r'"\g<0>"', PLAIN),
    "trailing commas": PLAIN.replace("\n", ",,,,,,,,,,\n") + ",,,,\n",
    "no trailing fields": PLAIN.replace(",,,20240120010000,", ""),
    "semicolons": "sep=;\n" + PLAIN.replace(",", ";"),
    "lower case": PLAIN.lower().replace("nmi", "NMI"),
    "title and footer": f"Your meter data\n4100000001\n\n{PLAIN}Thank you\n",
    "service order": nem12(STREAM, DAY, "500,S,ORDER1,20240115120000,"),
    "break after a comma": PLAIN.replace("20240115,1,", "20240115,1,\n"),
    "break for a comma": PLAIN.replace("20240115,1,", "20240115,1\n"),
    "break in a description": PLAIN.replace("A,,,", 'A,0,"meter\nread",'),
}


@pytest.mark.parametrize("text", PORTALS.values(), ids=PORTALS)
def test_what_portals_do_to_a_file_changes_nothing(read, text):
    found = read(text)
    assert found.totals(by="meter_id") == {"NMI1": 48}
    assert found["readings"]["interval_start"].min() == utc("2024-01-14 14:00")
    assert found.rejects == []


@pytest.mark.parametrize("value", [200, 300, 0.25])
def test_a_row_is_read_wherever_it_was_wrapped(read, value):
    day = nem12_day(value=value)
    for width in (13, 40, 80, len(day) - 19, len(day) - 6):
        found = read(nem12(STREAM, *textwrap.wrap(day, width), LATER))
        assert (found.totals(), found.rejects) == ({"import": 48 * value + 96}, []), width


def test_a_missing_end_is_noted(read):
    assert "may be cut short" in read(PORTALS["no end"]).notes
    assert not read(PLAIN).notes


@pytest.mark.parametrize("joint", ["\n", "", "\n\ufeff"])
def test_files_that_were_joined_keep_their_meters(read, joint):
    text = PLAIN.rstrip() + joint + nem12(OTHER_METER, LATER)
    assert read(text).totals(by="meter_id") == {"NMI1": 48, "NMI2": 96}


@pytest.mark.parametrize(
    ("lines", "reason"),
    [
        (["300,20240116,", "1,1,1"], "bad_shape"),
        ([nem12_day(20240116, count=47)], "bad_shape"),
        ([nem12_day(20240116, count=96)], "bad_shape"),
        ([LATER.replace(",2,", ',"2,', 1)], "bad_shape"),
        ([LATER.replace("300", "30", 1)], "bad_shape"),
        ([LATER + LATER], "bad_shape"),
        ([nem12_day(20240132)], "bad_time"),
        ([LATER.replace("20240120010000", "soon")], "bad_time"),
        ([nem12_day(20240116, quality="X")], "bad_value"),
        ([nem12_day(20240116, quality="V"), "400,1,47,A,,"], "bad_shape"),
        ([nem12_day(20240116, quality="V"), "400,1,49,A,,"], "bad_shape"),
    ],
    ids=range(11),
)
def test_only_the_broken_row_is_quarantined(read, lines, reason):
    found = read(nem12(STREAM, DAY, *lines, nem12_day(20240117)))
    assert found.totals() == {"import": 96}
    assert found.rejects == [(4, reason)]
    assert found["rejects"]["meter_id"].to_list() == ["NMI1"]


@pytest.mark.parametrize(
    "lines",
    [
        [DAY, OTHER_METER.replace("200", "2OO")],
        [DAY, OTHER_METER.replace("200", "201")],
        [DAY, OTHER_METER[4:]],
        [DAY, "20" + DAY],
        [DAY, OTHER_METER[:12] + DAY],
        [DAY, "200,NMI2"],
        [DAY, "20"],
        [DAY, "900"],
        [DAY + OTHER_METER],
        [DAY, "400,1,48,A,," + OTHER_METER],
        [DAY, "500,S,,," + OTHER_METER],
        [DAY[:40] + OTHER_METER],
        [DAY[:40], "200,41"],
    ],
    ids=range(13),
)
def test_days_after_a_broken_200_record_do_not_land_on_the_meter_before(read, lines):
    found = read(nem12(STREAM, *lines, LATER, nem12_stream("NMI3"), DAY))
    assert found.totals(by="meter_id").get("NMI1", 48) == 48
    assert found.totals(by="meter_id")["NMI3"] == 48
    assert 3 + len(lines) in dict(found.rejects)


def test_a_day_that_has_run_into_its_200_record_is_quarantined(read):
    assert read(nem12(STREAM + DAY, LATER)).rejects == [(2, "bad_shape"), (3, "no_id")]


def test_the_quality_of_a_broken_row_does_not_land_on_the_day_before(read):
    found = read(nem12(STREAM, DAY, LATER[1:], "400,1,48,S14,,"))
    assert found["readings"]["method"].unique().to_list() == [Method.metered]


def test_a_broken_day_is_quarantined_in_its_own_local_month(tmp_path):
    text = nem12(STREAM, DAY, nem12_day(20240701, count=3))
    rejects = outcome_of(tmp_path, text, zone="Australia/Adelaide")["rejects"]
    assert rejects["interval_start"].to_list() == [utc("2024-06-30 14:30")]


@pytest.mark.parametrize(
    ("suffix", "unit", "why"),
    [("F1", "kWh", "only checks E1"), ("T1", "kVAh", "in kVAh"), ("N1", "kWh", "covered by E1")],
)
def test_streams_that_add_nothing_are_named(read, suffix, unit, why):
    export = [nem12_stream(suffix="B1"), nem12_day(value=0)]
    found = read(nem12(STREAM, DAY, *export, nem12_stream(suffix=suffix, unit=unit), DAY))
    assert found.totals() == {"import": 48, "export": 0}
    assert f"{suffix} of NMI1" in found.notes and why in found.notes


@pytest.mark.parametrize(
    ("lines", "line", "layout", "totals"),
    [
        (
            [nem12_stream(suffix="C1"), DAY],
            'channels."C1" = "export"',
            {"channels": {"C1": "export"}},
            {"import": 48, "export": -48},
        ),
        (
            [nem12_stream(suffix="Q2"), DAY],
            'channels."Q2" = "ignore"',
            {"channels": {"Q2": "ignore"}},
            {"import": 48},
        ),
        (
            [nem12_stream(suffix="E2", unit=""), DAY],
            'unit = "kWh"',
            {"unit": "kWh"},
            {"import": 48, "import:2": 48},
        ),
        (
            [nem12_stream(suffix="E2", unit="MJ"), DAY],
            'ignore = ["E2"]',
            {"ignore": ["E2"]},
            {"import": 48},
        ),
        (
            ["600,20240115,12", LATER],
            'ignore = ["record 600"]',
            {"ignore": ["record 600"]},
            {"import": 144},
        ),
        ([LATER + ",96"], 'ignore = ["extra cells"]', {"ignore": ["extra cells"]}, {"import": 144}),
        (
            [LATER.replace("20240120010000", "2.02401E+13")],
            'ignore = ["update time"]',
            {"ignore": ["update time"]},
            {"import": 144},
        ),
    ],
    ids=range(7),
)
def test_what_is_not_understood_is_refused_with_a_way_through(read, lines, line, layout, totals):
    text = nem12(STREAM, DAY, *lines)
    assert f"# {line}" in read(text).refusal
    assert read(text, **layout).totals() == totals


def test_a_comma_inside_quotes_is_asked_about_if_it_may_group_thousands(read):
    text = nem12(STREAM, nem12_day(value='"1,250"'))
    assert 'decimal = "."' in read(text).refusal
    assert read(text, decimal=".").totals() == {"import": 60_000}
    assert read(text, decimal=",").totals() == {"import": 60}
    assert read(text.replace("1,250", "0,250")).totals() == {"import": 12}


def test_nem13_is_named(read):
    record = "250,NMI1,11,1,11,11,M1,E,0021,20240101000000,A,,,0040,20240201000000,A"
    for text in (record, nem12(record).replace("NEM12", "NEM13")):
        assert "This is NEM13" in read(text).refusal


def test_two_net_streams_are_not_taken_for_repeats(read):
    text = nem12(nem12_stream(suffix="N1"), DAY, nem12_stream(suffix="N2"), DAY)
    assert "are both net" in read(text).refusal


def test_a_length_that_no_row_fits_refuses_the_file(read):
    assert "holds 96 values" in read(nem12(STREAM, nem12_day(count=96))).refusal
    assert "row 2 is not valid" in read(nem12(nem12_stream(minutes=7), DAY)).refusal


@pytest.mark.parametrize("layout", [{"unit": "kWh"}, {"channel": "export"}, {"where": {"a": "b"}}])
def test_a_contradiction_is_an_error_unless_its_entry_is_for_all_files(read, layout):
    text = nem12(nem12_stream(unit="Wh"), nem12_day(value=1000))
    assert "site.toml declares its" in read(text, **layout).refusal
    assert read(text, as_issued=True, **layout).totals() == {"import": 48}
    broad = read(text, pattern="*", **layout)
    assert broad.totals() == {"import": 48}
    assert "is not applied" in broad.notes
