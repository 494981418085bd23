"""Readings that last longer than an hour, and the tables of shapes."""

import pytest

from gridsettle.errors import SettlementError
from gridsettle.readers.profiles import read_profiles
from tests.readers.reading import utc

DAY = 1440
PERIODS = "meter_id,interval_start,interval_end,kwh\n"
STARTS = "meter_id,interval_start,kwh\n"


def lengths(read, text, **layout):
    delivered = read(text, **layout)
    assert list(delivered) == ["long_readings"], delivered
    return delivered["long_readings"]["minutes"].to_list()


@pytest.mark.parametrize(
    ("rows", "minutes"),
    [
        (["2016-03-01T00:00+01:00,2016-04-01T00:00+02:00"], [31 * DAY - 60]),
        (["2016-10-01 00:00,2016-11-01 00:00"], [31 * DAY + 60]),
        (["2016-01-05 10:37,2016-01-06 09:00"], [DAY - 97]),
        (["2016-01-01 00:00,2016-01-31 23:59"], [31 * DAY]),
        (["2016-01-01 00:00,2016-01-31 23:59:59"], [31 * DAY]),
        (["2016-01-01 00:00,2016-01-31 24:00"], [31 * DAY]),
        (["2016-01-01 00:00,2016-01-31 00:00"], [30 * DAY]),
        (["2016-01-01,2016-02-01"], [31 * DAY]),
        (["2016-01-01,2016-01-31"], [31 * DAY]),
        (["2016-01-07,2016-01-07"], [DAY]),
        (["2016-01-10,2016-01-31", "2016-01-31,2016-02-29"], [21 * DAY, 29 * DAY]),
        (["10.01.2016,19.01.2016", "20.01.2016,24.01.2016"], [10 * DAY, 5 * DAY]),
    ],
)
def test_a_period_lasts_from_its_start_to_its_end(read, rows, minutes):
    assert lengths(read, PERIODS + "".join(f"m,{row},5\n" for row in rows)) == minutes


def test_an_end_date_is_never_included_in_silence(read):
    text = "meter_id,start_date,end_date,kwh\nm,2016-01-01,2016-01-31,5\n"
    assert lengths(read, text, end_date="excluded") == [30 * DAY]
    assert not read.notes
    assert lengths(read, text) == [31 * DAY]
    assert 'end_date = "excluded"' in read.notes[0]
    mixed = text + "m,2016-02-01,2016-02-20,5\nm,2016-02-20,2016-02-25,5\n"
    assert "end_date" in read.refusal(mixed)


@pytest.mark.parametrize(
    ("starts", "layout", "minutes"),
    [
        (["2016-03-26 00:00", "2016-03-27 00:00", "2016-03-30 00:00"], {}, [DAY, DAY - 60, DAY]),
        (["2016-03-26T00:00Z", "2016-03-27T00:00Z"], {}, [DAY, DAY]),
        (["2016-01-31T23:00Z", "2016-02-29T23:00Z"], {}, [29 * DAY, 31 * DAY - 60]),
        (["2016-01-01", "2016-02-01"], {}, [31 * DAY, 29 * DAY]),
        (["2016-02-01"], {"length": "month"}, [29 * DAY]),
        (["2016-10-30"], {"minutes": 1440}, [DAY + 60]),
        ([f"2016-01-01 {hour:02d}:00" for hour in (0, 6, 12, 18)], {}, [360] * 4),
    ],
)
def test_a_length_is_declared_or_shown_by_the_steps(read, starts, layout, minutes):
    assert lengths(read, STARTS + "".join(f"m,{at},5\n" for at in starts), **layout) == minutes


def test_monthly_rows_may_be_stamped_at_their_end(read):
    text = "meter_id,interval_end,kwh\nm,2016-02-01 00:00,5\nm,2016-03-01 00:00,6\n"
    starts = read(text)["long_readings"]["interval_start"].to_list()
    assert starts == [utc("2015-12-31 23:00"), utc("2016-01-31 23:00")]


@pytest.mark.parametrize(
    "text",
    [
        STARTS + "m,2016-01-15,24\n",
        STARTS + "m,2016-01-03,24\nm,2016-02-02,24\nm,2016-03-04,24\n",
        PERIODS + "m,2016-01-15 12:00,2016-01-15 09:00,24\n",
        PERIODS + "m,2016-01-01,2116-01-01,24\n",
    ],
)
def test_a_row_without_a_possible_length_is_quarantined(read, text):
    delivered = read(text)
    assert list(delivered) == ["rejects"]
    assert set(delivered["rejects"]["reason"]) == {"bad_length"}


DAYS = "profile,day_type,time,weight\n" + "".join(
    f"Home,{day},{time},1\n"
    for day in ("weekday", "saturday", "sunday")
    for time in ("0:00", "12:00")
)
DATED = "profile,interval_start,weight\n" + "".join(f"p,2016-01-01 0{h}:00,1\n" for h in range(4))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (DAYS.replace("Home,sunday,12:00,1\n", ""), "no weight for sunday at 12:00"),
        (DAYS + "home,sunday,12:00,2\n", "already has a weight for this time, in row 7"),
        (DAYS.replace("sunday,12:00,1", "sunday,12:00,-1"), "weight of Home cannot be '-1'"),
        (DAYS.replace("sunday,12:00", "sunday,24:00"), "time cannot be '24:00'"),
        (DATED.replace("p,2016-01-01 02:00,1\n", ""), "no weight for 2016-01-01 02:00"),
        (DATED + "p,2016-01-01 02:00,1\n", "already has a weight"),
    ],
)
def test_a_faulty_shape_is_refused(read, text, message):
    with pytest.raises(SettlementError, match=message):
        read_profiles(read.file(text))


def test_a_dated_shape_passes_through_the_repeated_hour(read):
    text = "profile,interval_start,weight\n" + "".join(
        f"p,2016-10-30 0{hour}:00,1\n" for hour in (1, 2, 2, 3)
    )
    assert read_profiles(read.file(text))["start"].diff().to_list() == [None, 60, 60, 60]
