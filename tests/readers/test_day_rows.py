from datetime import timedelta

import pytest

from tests.readers.reading import utc

NUMBERED = [f"HH{at}" for at in range(1, 51)]
CLOCK = [f"{at // 2:02}:{at % 2 * 30:02}" for at in range(49)]
MIDNIGHT = {
    "2016-01-13": "2016-01-12 23:00",
    "2016-03-27": "2016-03-26 23:00",
    "2016-10-30": "2016-10-29 22:00",
}


def day_table(labels, day, cells):
    return f"meter_id,date,unit,{','.join(labels)}\nm,{day},kWh,{','.join(map(str, cells))}\n"


def count(last, first=1):
    return list(range(first, last + 1))


@pytest.mark.parametrize(
    ("labels", "day", "cells", "minutes"),
    [
        ([str(at) for at in count(24)], "2016-01-13", count(24), 60),
        (CLOCK[:48], "2016-01-13", count(48), 30),
        (CLOCK[1:], "2016-01-13", count(48), 30),
        ([f"Q{at}" for at in count(96)], "2016-01-13", count(96), 15),
        (NUMBERED, "2016-01-13", [*count(48), 0, 0], 30),
        (NUMBERED, "2016-01-13", [*count(9), "", *count(48, 11)], 30),
        (NUMBERED[:46], "2016-03-27", count(46), 30),
        (NUMBERED, "2016-03-27", count(46), 30),
        (CLOCK[:48], "2016-03-27", count(46), 30),
        (CLOCK[:48], "2016-03-27", [*count(4), "", "", *count(46, 5)], 30),
        (CLOCK[1:], "2016-03-27", [*count(4), 0, 0, *count(46, 5)], 30),
        (NUMBERED, "2016-10-30", count(50), 30),
        (NUMBERED[:48], "2016-10-30", count(50), 30),
        (CLOCK[:6] + CLOCK[4:48], "2016-10-30", count(50), 30),
        (CLOCK[:6] + CLOCK[4:48], "2016-01-13", [*count(6), "", "", *count(48, 7)], 30),
    ],
)
def test_each_value_lands_in_its_interval(read, labels, day, cells, minutes):
    assert read.readings(day_table(labels, day, cells), cumulative=False) == [
        (utc(MIDNIGHT[day]) + timedelta(minutes=minutes * (cell - 1)), minutes, cell)
        for cell in cells
        if cell
    ]


@pytest.mark.parametrize(
    ("day", "values"), [("2016-03-27", 48), ("2016-10-30", 48), ("2016-01-13", 50)]
)
def test_a_row_that_does_not_fit_its_day_is_quarantined(read, day, values):
    delivered = read(day_table(NUMBERED, day, count(values)))
    assert list(delivered) == ["rejects"]
    assert f"the row has {values} values" in delivered["rejects"]["detail"].item()


def test_a_file_that_ignores_clock_changes_declares_its_zone(read):
    found = read.readings(day_table(CLOCK[:48], "2016-10-30", [1] * 48), timezone="UTC")
    assert (len(found), found[0][0]) == (48, utc("2016-10-30 00:00"))


def test_active_and_reactive_runs_side_by_side(read):
    labels = [f"{unit}_{at}" for unit in ("Wh", "kVArh") for at in count(24)]
    frame = read(day_table(labels, "2016-01-13", [500] * 24 + [2] * 24))["readings"]
    assert (frame["kwh"].sum(), frame["kvarh"].sum()) == (12, 48)


def test_columns_that_are_not_a_day_are_refused(read):
    assert "not the intervals of a day" in read.refusal(
        day_table(NUMBERED[:31], "2016-01-13", count(31))
    )
