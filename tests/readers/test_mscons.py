"""MSCONS, and the EDIFACT around it."""

import textwrap
from itertools import chain, pairwise

import pytest

from gridsettle.data_contracts.metering import Method
from tests.readers.market_files import edifact, mscons_line, mscons_message, outcome_of
from tests.readers.reading import utc

IMPORT = mscons_line("1-1:1.29.0", [1.5, 2])
PROFILE = ["LIN+1", "PIA+5+1-1?:1.29.0:SRW"]
PLAIN = edifact(mscons_message(*IMPORT))


@pytest.fixture
def read(tmp_path):
    return lambda text, **layout: outcome_of(tmp_path, text, **layout)


@pytest.fixture
def message(read):
    return lambda *segments, **layout: read(edifact(mscons_message(*segments)), **layout)


def times(found):
    return found["readings"].select("interval_start", "minutes").rows()


def test_a_lone_line_without_a_code_is_consumption_and_says_so(read):
    text = edifact(["LOC+172+XX1", *mscons_line("", ["1,5"])], mark=",").replace("\n", "")
    found = read(text)
    assert found["readings"].select("meter_id", "interval_start", "minutes", "kwh").rows() == [
        ("XX1", utc("2024-01-14 23:00"), 15, 1.5)
    ]
    assert "without an OBIS code is read as consumption, in kWh" in found.notes
    declared = read(text, channel="export")
    assert (declared.totals(), declared.notes) == ({"export": -1.5}, "")


def test_other_lines_without_an_obis_code_are_asked_about(message):
    second = ["LIN+2", *mscons_line("", [1], "KWH")[1:]]
    assert 'channels."line 2" = "export"' in message(*IMPORT, *second).refusal
    declared = message(*IMPORT, *second, channels={"line 2": "export"})
    assert declared.totals() == {"import": 3.5, "export": -1}


def test_obis_codes_give_direction_and_kind(message):
    lines = [mscons_line(f"1-1:{code}.29.0", [code]) for code in (1, 2, 5, 6, 7, 8)]
    found = message(*chain(*lines))
    assert found.totals() == {"import": 1, "export": -2}
    assert found.totals("kvarh") == {
        "import:q1": 5,
        "import:q2": 6,
        "export:q3": -7,
        "export:q4": -8,
    }
    assert found["readings"]["updated_at"].unique().to_list() == [utc("2024-01-20 08:00")]


@pytest.mark.parametrize(
    ("code", "unit", "kwh"),
    [("1.29.0", "WHR", 0.008), ("1.29.0", "MWH", 8000), ("1.29.0", "KWT", 2), ("1.5.0", "", 2)],
)
def test_units(message, code, unit, kwh):
    assert message(*mscons_line(f"1-1:{code}", [8], unit)).totals() == {"import": kwh}


def test_a_declared_unit_or_channel_does_not_overrule_the_file(message):
    stated = mscons_line("1-1:1.29.0", [8], "KWH")
    assert "is in kWh" in message(*stated, unit="Wh").refusal
    assert "is import" in message(*stated, channel="export").refusal
    assert message(*IMPORT, unit="Wh", pattern="*").totals() == {"import": 3.5}


def test_the_qualifier_gives_the_quality(message):
    lines = [mscons_line("1-1:1.29.0", [1], qualifier=code) for code in (220, 67, "Z18", 20)]
    found = message(*chain(*lines))
    assert found["readings"]["method"].to_list() == [
        Method.metered,
        Method.provider_substitute,
        Method.provider_estimate,
    ]
    assert found.rejects == [(27, "no_value")]


def register(code, *reads):
    segments = ["LIN+1", f"PIA+5+1-1?:{code}:SRW"]
    for day, kwh in reads:
        segments += [f"QTY+220:{kwh}", "DTM+9:20240120:102", f"DTM+7:202401{day}2300?+00:303"]
    return segments


def test_registers_are_read_at_their_time_of_use_and_tariffs_add_up(message):
    tariffs = register("1.8.1", (14, 100), (15, 104)) + register("1.8.2", (14, 50), (15, 51))
    assert message(*tariffs)["registers"].select("channel", "interval_start", "kwh").rows() == [
        ("import:t1", utc("2024-01-14 23:00"), 100),
        ("import:t1", utc("2024-01-15 23:00"), 104),
        ("import:t2", utc("2024-01-14 23:00"), 50),
        ("import:t2", utc("2024-01-15 23:00"), 51),
    ]
    with_total = message(*tariffs, *register("1.8.0", (14, 150), (15, 155)))
    assert with_total["registers"]["kwh"].to_list() == [150, 155]
    assert list(message(*tariffs, *IMPORT).frames) == ["readings"]


def test_reads_of_two_devices_are_not_one_register(read):
    old = mscons_message("RFF+MG:A", *register("1.8.0", (14, 100)))
    new = mscons_message("RFF+MG:B", *register("1.8.0", (15, 7000)))
    assert "two devices" in read(edifact(old, new)).refusal


@pytest.mark.parametrize(
    ("day", "form", "edges", "first"),
    [
        ("20240331", 303, ["0130?+01", "0145?+01", "0300?+02", "0315?+02"], "2024-03-31 00:30"),
        ("20241027", 303, ["0230?+02", "0245?+02", "0200?+01", "0215?+01"], "2024-10-27 00:30"),
        ("20240331", 203, ["0130", "0145", "0300", "0315"], "2024-03-31 00:30"),
        ("20241027", 203, ["0230", "0245", "0200", "0215"], "2024-10-27 00:30"),
    ],
)
def test_both_clock_changes(message, day, form, edges, first):
    segments = []
    for start, end in pairwise(edges):
        segments += ["QTY+220:1", f"DTM+163:{day}{start}:{form}", f"DTM+164:{day}{end}:{form}"]
    found = times(message(*PROFILE, *segments))
    assert [((start - utc(first)).seconds // 60, minutes) for start, minutes in found] == [
        (0, 15),
        (15, 15),
        (30, 15),
    ]


def test_a_period_and_a_length_time_the_values_only_if_they_fill_it(message):
    period = ["DTM+163:202410270000?+02:303", "DTM+164:202410280000?+01:303", "DTM+672:60:806"]
    found = times(message(*period, *PROFILE, *["QTY+220:1"] * 25))
    assert (found[0], found[-1]) == ((utc("2024-10-26 22:00"), 60), (utc("2024-10-27 22:00"), 60))
    short = message(*period, *PROFILE, *["QTY+220:1"] * 24)
    assert list(short.frames) == ["rejects"] and len(short.rejects) == 24


def test_the_nordic_form_states_its_offset_and_unit_once(read):
    segments = ["DTM+ZZZ:0:805", "LOC+90+57::9", "LIN+1++9011:::DK", "MEA+AAZ++MWH", "QTY+136:2"]
    text = edifact([*segments, "DTM+324:202401150000202401150100:Z13"])
    found = read(text, channels={"9011": "import"})
    assert (times(found), found.totals()) == ([(utc("2024-01-15 00:00"), 60)], {"import": 2000})


def test_an_end_date_without_a_time_is_asked_about(message):
    month = [
        "LIN+1",
        "PIA+5+1-1?:1.9.0",
        "QTY+220:9",
        "DTM+163:20240301:102",
        "DTM+164:20240331:102",
    ]
    assert 'end_date = "included"' in message(*month).refusal
    found = message(*month, end_date="included")["long_readings"]
    assert found["minutes"].to_list() == [31 * 1440 - 60]


def test_messages_locations_and_interchanges_keep_their_meters(read):
    two_locations = mscons_message(*IMPORT, "NAD+DP", "LOC+172+::87:CH2", *IMPORT)
    first = edifact(two_locations, mscons_message(*IMPORT, location="DE3"))
    second = edifact(
        mscons_message(*mscons_line("1-1:1.29.0", ["1,250"]), location="DE4"), mark=","
    )
    wrapped = "\r\n".join(textwrap.wrap((first + second).replace("\n", "").replace(" ", "*"), 80))
    assert read(wrapped).totals(by="meter_id") == {"DE1": 3.5, "CH2": 3.5, "DE3": 3.5, "DE4": 1.25}


def test_one_bad_value_or_time_is_quarantined(read):
    text = edifact(mscons_message(*mscons_line("1-1:1.29.0", ["1,250", "x", 1, 2])))
    found = read(text.replace("163:202401150030", "163:202401159930"))
    assert found.totals() == {"import": 2}
    assert found.rejects == [(12, "bad_value"), (15, "bad_value"), (18, "bad_time")]


@pytest.mark.parametrize(("code", "what"), [("1-1:1.6.0", "maximum"), ("7-20:3.0.0", "gas")])
def test_lines_that_are_not_energy_are_named(message, code, what):
    found = message(*IMPORT, *mscons_line(code, [9], "KWT"))
    assert found.totals() == {"import": 3.5}
    assert code in found.notes and what in found.notes


@pytest.mark.parametrize(
    ("old", "new", "problem"),
    [
        ("QTY+220:2'\n", "", "UNT counts 16 segments, and there are 15"),
        ("UNZ+1", "UNZ+2", "UNZ counts 2 messages, and there are 1"),
        ("UNZ+1+R1'\n", "", "cut short"),
        ("+R1'\n", "+R", "cut short"),
        ("MSCONS", "UTILTS", "EDIFACT UTILTS message, which is not read"),
        ("++TL", "++TL++++1", "test data"),
        ("BGM+7+1+9", "BGM+7+1+1", "cancels an earlier one"),
        ("BGM+7", "BGM+Z06", "of type Z06"),
        ("LOC+172", "LOC+237", "LOC 237 is not a metering point"),
        ("QTY+220:2", "QTY+79:2", 'qualities."79"'),
        ("QTY+220:2", "QTY+220:2:MTQ", "unit MTQ"),
        ("QTY+220:2", "QTY+220:2:K3", "does not go with kvarh"),
        ("1.29.0", "21.29.0", 'channels."1-1:21.29.0"'),
        ("UNS+D", "MEA+SV++ZZ:40", "MEA SV"),
    ],
)
def test_what_is_damaged_or_not_understood_is_refused(read, old, new, problem):
    assert problem in read(PLAIN.replace(old, new)).refusal


def test_a_correction_to_register_reads_is_not_taken_for_the_energy(read):
    segments = mscons_message(*mscons_line("1-1:1.9.0", [5]), location="DE" + "0" * 31)
    assert "correction" in read(edifact(["RFF+Z13:13019", *segments])).refusal
