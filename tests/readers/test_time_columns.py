"""Period numbers, ranges, closing midnights and the zone that a header names."""

from datetime import timedelta

import pytest

from tests.readers.advice import hourly, taking
from tests.readers.reading import utc

MIDNIGHT = {
    "15/01/2024": utc("2024-01-14 23:00"),
    "31/03/2024": utc("2024-03-30 23:00"),
    "27/10/2024": utc("2024-10-26 22:00"),
}


def numbered(day, labels, header="Hora"):
    rows = (f"ES1;{day};{label};0,5" for label in labels)
    return "\n".join([f"CUPS;Fecha;{header};kWh", *rows])


def in_a_row(day, count, minutes=60):
    return [(MIDNIGHT[day] + timedelta(minutes=minutes * at), minutes, 0.5) for at in range(count)]


@pytest.mark.parametrize(
    ("day", "labels"),
    [
        ("15/01/2024", range(1, 25)),
        ("15/01/2024", range(24)),
        ("31/03/2024", range(1, 24)),
        ("31/03/2024", [1, 2, *range(4, 25)]),
        ("31/03/2024", [0, 1, *range(3, 24)]),
        ("27/10/2024", range(1, 26)),
        ("27/10/2024", [1, 2, 3, *range(3, 25)]),
    ],
)
def test_hours_are_counted_from_midnight_or_by_the_clock(read, day, labels):
    content = numbered(day, labels)
    answers = taking(read.refusal(content), 'columns.date = "Fecha"')
    assert read.readings(content, **answers) == in_a_row(day, len(labels))


def test_a_clock_that_runs_to_25_counts_the_hours(read):
    content = numbered("27/10/2024", [f"{hour:02d}:00" for hour in range(1, 26)])
    answers = taking(read.refusal(content), 'columns.date = "Fecha"', 'columns.time = "Hora"')
    assert read.readings(content, **answers) == in_a_row("27/10/2024", 25)


def test_the_length_and_the_first_number_of_periods_are_not_guessed(read):
    content = numbered("15/01/2024", range(1, 5), "SP")
    message = read.refusal(content, columns={"date": "Fecha", "period": "SP"})
    answers = taking(message, "minutes = 30", "first_period = 1")
    found = read.readings(content, columns={"date": "Fecha", "period": "SP"}, **answers)
    assert found == in_a_row("15/01/2024", 4, 30)


@pytest.mark.parametrize(
    ("day", "labels", "lost"), [("15/01/2024", range(1, 26), 1), ("27/10/2024", range(1, 25), 24)]
)
def test_a_period_without_a_certain_place_is_quarantined(read, day, labels, lost):
    content = numbered(day, labels) + "\nES1;16/01/2024;1;0,5"
    rejects = read(content, columns={"date": "Fecha"})["rejects"]
    assert rejects["reason"].to_list() == ["bad_time"] * lost


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        ("Period", "{start} to {end}"),
        ("Zeitraum", "{start} bis {end}"),
        ("Period", "{start} \u2013 0{hour}:59"),
        ("Date,Time", "2024-01-15,0{hour}:00-0{hour}:59"),
    ],
)
def test_a_cell_may_hold_the_start_and_the_end(read, header, cell):
    found = read.readings(hourly(f"{header},kWh", f"{cell},0.5", 2), meter_id="m")
    assert found == in_a_row("15/01/2024", 2)


def ending(hours):
    rows = (f"m,2024-01-15,{hour:02d}:00,{1 if hour else 9}" for hour in hours)
    return "\n".join(["Meter,Date,End Time,kWh", *rows])


@pytest.mark.parametrize("order", [1, -1])
def test_a_midnight_after_its_dates_evening_ends_that_date(read, order):
    found = sorted(read.readings(ending([*range(1, 24), 0][::order])))
    assert found[0] == (utc("2024-01-14 23:00"), 60, 1)
    assert found[-1] == (utc("2024-01-15 22:00"), 60, 9)


@pytest.mark.parametrize(
    ("meaning", "start"), [("starts_date", "2024-01-14 22:00"), ("ends_date", "2024-01-15 22:00")]
)
def test_a_midnight_that_may_be_either_is_asked_about(read, meaning, start):
    content = ending(range(24))
    answers = taking(read.refusal(content), f'midnight = "{meaning}"')
    assert (utc(start), 60, 9) in read.readings(content, **answers)


@pytest.mark.parametrize(
    ("headers", "declared"),
    [
        ("HourUTC,HourDK", "HourUTC"),
        ("HourUTC,HourDK", "HourDK"),
        ("Datetime (UTC),Datetime (Local)", None),
        ("Datetime (UTC),Datetime (Local)", "Datetime (Local)"),
        ("Timestamp UTC,Start", None),
        ("Time (GMT+0),Other", "Time (GMT+0)"),
    ],
)
def test_a_time_is_in_the_zone_of_its_own_header(read, headers, declared):
    rows = (f"2024-01-15 0{hour}:00,2024-01-15 0{hour + 1}:00,50" for hour in range(4))
    content = "\n".join([f"{headers},price_per_mwh", *rows])
    prices = read(content, "prices", columns={"timestamp": declared}, stamp="start")["prices"]
    assert prices["interval_start"][0] == utc("2024-01-15 00:00")


@pytest.mark.parametrize(
    ("content", "declared"),
    [
        (hourly("meter,start,kWh,Time zone", "m,{start},1,UTC"), {}),
        ("Time zone: UTC\n" + hourly("meter,start,kWh", "m,{start},1"), {}),
        (
            hourly("meter,Start (EST),kWh", "m,{start},1"),
            {"columns": {"timestamp": "Start (EST)"}, "stamp": "start"},
        ),
    ],
    ids=["column", "title", "header"],
)
def test_another_zone_that_the_file_names_is_asked_about(read, content, declared):
    answers = taking(read.refusal(content, **declared), 'timezone = "UTC"')
    assert read.readings(content, **declared | answers)[0][0] == utc("2024-01-15 00:00")


def test_a_column_that_numbers_each_days_rows_is_offered_as_the_period(read):
    content = numbered("15/01/2024", range(1, 25), "Nr").replace("Fecha", "Date")
    answers = taking(read.refusal(content), 'columns.period = "Nr"')
    assert read.readings(content, minutes=60, **answers) == in_a_row("15/01/2024", 24)
