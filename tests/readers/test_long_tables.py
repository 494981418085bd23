import gzip
import tomllib
from datetime import datetime, time, timedelta

import pytest

from tests.readers.reading import utc, workbook, zipped

STARTS = [utc("2016-01-13 21:00") + timedelta(minutes=30 * step) for step in range(4)]
VALUES = [1.5, 1234.25, -0.125, 0]
EXPECTED = [(start, 30, value) for start, value in zip(STARTS, VALUES, strict=True)]
TIMES = ["22:00", "22:30", "23:00", "23:30"]
ENDS = ["22:30", "23:00", "23:30", "24:00"]


def table(header="meter_id,interval_start,kwh", row="007,2016-01-13 {time},{value}", values=VALUES):
    rows = (row.format(time=t, end=e, value=v) for t, e, v in zip(TIMES, ENDS, values, strict=True))
    return "\n".join([header, *rows]) + "\n"


CLEAN = table()
SAME = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page and title": ("Zählerstände; für Januar\n\nMeter,007\n" + CLEAN).encode("cp1252"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n,,\n"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "grouped thousands": CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
    "quoted thousands": CLEAN.replace("1234.25", '"1,234.25"'),
    "sep line": "sep=|\n" + CLEAN.replace(",", "|"),
    "header spelling": table(" Meter ID , Interval-Start,Energy (kWh),Remark"),
    "repeated header": CLEAN.replace(
        "\n007,2016-01-13 23:00", "\nmeter_id,interval_start,kwh\n007,2016-01-13 23:00"
    ),
    "protected id": table(row='="007",2016-01-13 {time},{value}'),
    "day first": table(row="007,13/01/2016 {time},{value}"),
    "month first": table(row="007,1/13/16 {time}:00,{value}"),
    "dotted date": table(row="007,13.01.2016 {time},{value}"),
    "month name": table(row="007,13-Jan-2016 {time},{value}"),
    "offset": table(row="007,2016-01-13T{time}:00+01:00,{value}"),
    "twelve-hour clock": CLEAN.replace(" 22:", " 10:")
    .replace(" 23:", " 11:")
    .replace("0,", "0 PM,"),
    "end stamps": table("meter_id,interval_end,kwh", "007,2016-01-13 {end},{value}"),
    "24:00 says end": table("meter_id,date,time,kwh", "007,2016-01-13,{end},{value}"),
    "start and end": table(
        "meter_id,date,start time,end time,kwh", "007,2016-01-13,{time},{end},{value}"
    ).replace("24:00", "00:00"),
    "Wh": table("meter_id,interval_start,Wh", values=[1500, 1234250, -125, 0]),
    "MWh": table("meter_id,interval_start,MWh", values=[0.0015, 1.23425, -0.000125, 0]),
    "average kW": table("meter_id,interval_start,average kW", values=[3, 2468.5, -0.25, 0]),
    "unit column": table(
        "meter_id,interval_start,value,unit",
        "007,2016-01-13 {time},{value},MW",
        [0.003, 2.4685, -0.00025, 0],
    ),
    "gzip": gzip.compress(CLEAN.encode()),
    "gzip in zip": zipped(**{"a/b.gz": gzip.compress(CLEAN.encode()), "__MACOSX/._b": "x"}),
    "Excel": workbook(
        notes=[["Exported on Monday"]],
        data=[["Title"], [], ["Meter ID", "Date", "Start", "kWh"]]
        + [
            ["007", datetime(2016, 1, 13), time.fromisoformat(t), v]
            for t, v in zip(TIMES, VALUES, strict=True)
        ],
    ),
}


@pytest.mark.parametrize("name", SAME)
def test_a_messy_table_reads_as_the_clean_one(read, name):
    found = read.readings(SAME[name], "meter_id", "interval_start", "minutes", "kwh")
    assert found == [
        ("007", start, minutes, pytest.approx(kwh, abs=1e-12)) for start, minutes, kwh in EXPECTED
    ]


def test_a_code_page_is_assumed_aloud_or_declared(read):
    assert read.readings(CLEAN.replace("007", "Müller").encode("cp1252"), "meter_id")[0] == (
        "Müller",
    )
    assert "Windows-1252" in read.notes[0]
    assert "line 2: It is not UTF-8" in read.refusal(CLEAN.replace("007", "Зима").encode("cp1251"))
    assert read.readings(
        CLEAN.replace("007", "Łódź").encode("cp1250"), "meter_id", encoding="cp1250"
    )[0] == ("Łódź",)


@pytest.mark.parametrize(
    ("content", "cause", "declared", "first"),
    [
        (
            table(row="007,02/01/2016 {time},{value}"),
            "day or the month first",
            {"date_order": "month_first"},
            (utc("2016-02-01 21:00"), 30, 1.5),
        ),
        (
            table(values=['"1,234"', 1, 2, 3]),
            "row 2: kwh is '1,234'",
            {"decimal": ","},
            (STARTS[0], 30, 1.234),
        ),
        (
            table(values=["1.234", 1, 2, 3]).replace(",", ";"),
            "'1.234'",
            {"decimal": ","},
            (STARTS[0], 30, 1234),
        ),
        (
            table("meter_id,timestamp,kwh"),
            "start or the end",
            {"stamp": "end"},
            (utc("2016-01-13 20:30"), 30, 1.5),
        ),
        (
            table("meter_id,interval_start,value"),
            "unit of 'value'",
            {"unit": "kW"},
            (STARTS[0], 30, 0.75),
        ),
        (
            table("interval_start,kwh", "2016-01-13 {time},{value}"),
            "the meter",
            {"meter_id": "m", "timezone": "UTC+10"},
            (utc("2016-01-13 12:00"), 30, 1.5),
        ),
        (
            table("meter_id,interval_start,kwh_out"),
            "what 'kwh_out' holds",
            {"columns": {"value": "kwh_out"}},
            EXPECTED[0],
        ),
        (
            "meter_id,interval_end,kwh\n007,2016-01-13 22:30,1.5",
            "how long an interval is",
            {"minutes": 30},
            EXPECTED[0],
        ),
        (
            table("meter_id,interval_start,kwh,quality", "007,2016-01-13 {time},{value},7"),
            "quality '7'",
            {"qualities": {"7": "measured"}},
            EXPECTED[0],
        ),
        (
            table("meter_id,interval_start,kwh,channel", "007,2016-01-13 {time},{value},T1"),
            "channel 'T1'",
            {"channels": {"T1": "net"}},
            EXPECTED[0],
        ),
        (
            table("Zähler,Zeit,Wert"),
            "'Zähler', 'Zeit', 'Wert'",
            {
                "columns": {"meter_id": "Zähler", "timestamp": "Zeit", "value": "Wert"},
                "unit": "kWh",
                "stamp": "start",
            },
            EXPECTED[0],
        ),
    ],
    ids=range(11),
)
def test_what_is_ambiguous_is_refused_until_declared(read, content, cause, declared, first):
    message = read.refusal(content)
    assert cause in message
    (entry,) = tomllib.loads(message[message.index("[[sources]]") :])["sources"]
    assert entry == {"pattern": "inbox/delivery"}, "pasted unread, it must declare nothing"
    assert read.readings(content, **declared)[0] == first


def test_import_and_export_channels(read):
    columns = "channel", "kwh", "kvarh"
    side_by_side = table(
        "meter_id,interval_start,Consumption kWh,Export kWh,Import kvarh", values=["5,2,1"] * 4
    )
    assert set(read.readings(side_by_side, *columns)) == {("import", 5, 1), ("export", -2, None)}
    assert set(read.readings(side_by_side.replace(",2,", ",-2,"), *columns)) == {
        ("import", 5, 1),
        ("export", -2, None),
    }
    stacked = table("meter_id,interval_start,kwh,direction", values=["2,Export"] * 4)
    assert set(read.readings(stacked, *columns)) == {("export", -2, None)}


def test_a_register_under_an_energy_header_is_not_billed_as_energy(read):
    rows = (f"m,{STARTS[0] + timedelta(hours=hour)},{5000 + 3 * hour}" for hour in range(60))
    content = "\n".join(["meter_id,interval_start,kwh", *rows])
    assert "cumulative = true" in read.refusal(content)
    assert list(read(content, cumulative=True)) == ["registers"]
    assert list(read(content, cumulative=False)) == ["readings"]


def autumn(stamps, header="interval_start", day="2016-10-30"):
    return "\n".join(
        [f"meter_id,{header},kwh", *(f"m,{day} {stamp},{value}" for stamp, value in stamps)]
    )


@pytest.mark.parametrize(
    ("header", "stamps"),
    [
        ("interval_start", "01:30=0 02:00=1 02:30=2 02:00=3 02:30=4 03:00=5"),
        ("interval_start", "01:30=0 02:00=1 02:00=3 02:30=2 02:30=4 03:00=5"),
        ("interval_start", "03:00=5 02:30=4 02:00=3 02:30=2 02:00=1 01:30=0"),
        ("interval_start", "01:00=-1 01:30=0 02:30=2 02:00=3 02:30=4 03:00=5"),
        ("interval_end", "02:00=0 02:30=1 02:00=2 02:30=3 03:00=4 03:30=5"),
        ("interval_end", "02:00=0 02:30=1 03:00=2 02:30=3 03:00=4 03:30=5"),
    ],
    ids=[
        "in time order",
        "sorted by label",
        "newest first",
        "one lost",
        "ends by the new clock",
        "ends by the old clock",
    ],
)
def test_the_repeated_hour_is_resolved_by_row_order(read, header, stamps):
    for start, minutes, step in read.readings(
        autumn((pair.split("=") for pair in stamps.split()), header)
    ):
        assert (start, minutes) == (utc("2016-10-29 23:30") + timedelta(minutes=30 * step), 30)


@pytest.mark.parametrize("last_of_winter", ["02:00", "03:00"])
def test_end_stamps_at_the_skipped_hour(read, last_of_winter):
    stamps = zip(
        ["00:30", "01:00", "01:30", last_of_winter, "03:30", "04:00"], range(6), strict=True
    )
    found = read.readings(autumn(stamps, "interval_end", "2016-03-27"))
    assert found == [
        (utc("2016-03-26 23:00") + timedelta(minutes=30 * step), 30, step) for step in range(6)
    ]


def test_the_interval_length_may_change_from_one_day_to_the_next(read):
    first = utc("2016-01-12 23:00")
    minutes = [
        *range(0, 1440, 15),
        *range(1440, 2880, 30),
        *range(2880, 3000, 30),
        *range(3000, 4320, 15),
    ]
    rows = (f"m,{first + timedelta(minutes=minute)},1" for minute in minutes)
    found = read.readings("\n".join(["meter_id,interval_start,kwh", *rows]), "minutes")
    assert found == [(15,)] * 96 + [(30,)] * 48 + [(15,)] * 92


def test_unusable_rows_keep_their_row_number_and_reason(read):
    bad = {
        ",2016-01-14 00:00,1": "no_id",
        "007,yesterday,1": "bad_time",
        "007,2016-03-27 02:30,1": "bad_time",
        "007,2016-01-14 00:00,ERR": "bad_value",
        "007,2016-01-14 00:30,1e999": "bad_value",
        "007,2016-01-14 01:00,": "no_value",
        "007,2016-01-14 01:30,1,5": "bad_shape",
        "007,2016-01-14 02:07,1": "bad_length",
    }
    delivered = read("Title\n\n" + CLEAN + "\n\n" + "\n".join(bad))
    assert delivered["readings"].height == 4
    assert delivered["rejects"].select("source_row", "reason").rows() == list(
        enumerate(bad.values(), 10)
    )
    assert "007 | 2016-01-14 00:00 | ERR" in delivered["rejects"]["detail"][3]


@pytest.mark.parametrize(
    ("content", "limits", "message"),
    [
        (gzip.compress(b"0" * 2**21), {"max_unpacked_mb": 1}, "unpacks to more than 1 MB"),
        (
            zipped(a=b"0" * 2**20, b=b"0" * 2**20),
            {"max_unpacked_mb": 1},
            "unpacks to more than 1 MB",
        ),
        (zipped(a=zipped(b=zipped(c=zipped(d=CLEAN)))), None, "nested more than 3 deep"),
        (gzip.compress(CLEAN.encode())[:-9], None, "damaged"),
        (zipped(a=CLEAN)[:-9], None, "damaged"),
        (zipped(a=CLEAN, b=CLEAN).replace(b"a", b"", 1), None, "damaged"),
        (b"PAR1 and then nothing", None, "damaged"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR" + b"x" * 99, None, "not a text file"),
        ("a," * 3000, None, "more than 2,000 columns"),
        (CLEAN + '007,"2016-01-14 00:00,1\n007,2016-01-14 00:30,1\n', None, "quotation mark"),
        (
            CLEAN.replace(",1.5", ',"1.5').replace("-0.125", '-0.125"'),
            None,
            "row 2: A quotation mark",
        ),
        (table(row="007,{time},{value}"), None, "No row has a time"),
        (
            workbook(a=[CLEAN.split("\n")[0].split(",")], b=[CLEAN.split("\n")[0].split(",")]),
            None,
            "More than one sheet",
        ),
    ],
    ids=range(13),
)
def test_files_that_are_refused_whole(read, content, limits, message):
    assert message in read.refusal(content, limits=limits)


def test_a_members_name_is_never_a_path(read, tmp_path):
    assert read.readings(zipped(**{"../escaped.csv": CLEAN})) == EXPECTED
    assert not (tmp_path.parent / "escaped.csv").exists()
