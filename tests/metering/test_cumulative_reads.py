from datetime import timedelta
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
import pytest

from gridsettle.metering.cumulative_reads import NO_ENERGY, long_steps, register_energy
from gridsettle.metering.stray_reads import stray_reads
from gridsettle.periods import Month, Period

JANUARY = Period.of(Month(2016, 1), ZoneInfo("Europe/Berlin"), 60)


def dial(values, first_hour=24, hours_apart=1):
    start = JANUARY.start + timedelta(hours=first_hour)
    rows = [
        {
            "meter_id": "m",
            "channel": "import",
            "interval_start": start + timedelta(hours=index * hours_apart),
            "kwh": value,
            "method": 0,
            "source_row": index + 2,
            "file_rank": 0,
        }
        for index, value in enumerate(values)
    ]
    return pl.DataFrame(rows, NO_ENERGY.schema)


def hourly_kwh(steps):
    """Each hour from the first step to the last. A gap is None."""
    found = {}
    for start, minutes, kwh in steps.select("interval_start", "minutes", "kwh").rows():
        first = int((start - JANUARY.start).total_seconds()) // 3600
        found |= dict.fromkeys(range(first, first + minutes // 60), kwh * 60 / minutes)
    return [found.get(hour) for hour in range(min(found), max(found) + 1)]


@pytest.mark.parametrize(
    ("values", "flags"),
    [
        ([13000, 13002, 13004, 1306, 13008, 13010, 13012], ["stray"]),
        ([13000, 13002, 1304, 1306, 1308, 13010, 13012], ["stray"] * 3),
        ([13000, 13002, 1304, 130, 13008, 13010, 13012], ["stray"] * 2),
        ([13000, 13002, 13004, 13003, 13008, 13010, 13012], ["stray"]),
        ([13000, 13002, 13004, 13009, 13008, 13010, 13012], ["stray"]),
        ([13000, 13002, 13004, 93006, 13008, 13010, 13012], ["stray"]),
        ([13000, 13002, 130040, 130060, 130080, 13010, 13012], ["stray"] * 3),
        ([500, 502, 904, 56, 508, 510, 512], ["stray"] * 2),
        ([500, 502, 904, 506, 908, 510, 512], ["stray"] * 2),
        ([500, 502, 54, 506, 58, 510, 512], ["stray"] * 2),
        # Each of these two falls looks like a rollover.
        ([95000, 95002, 95004, 9500, 95008, 95010, 95012], ["stray"]),
        ([100, 102, 104, 99999, 108, 110, 112], ["stray"]),
        ([99994, 99996, 99998, 0, 2, 4, 6], ["rollover"]),
        ([99994, 99996, 99998, 5000, 2, 4, 6], ["stray", "rollover"]),
        ([99992, 9999, 99996, 99998, 0, 2, 4], ["stray", "rollover"]),
        ([99997, 99999, 1, 3, 99999, 7, 9], ["stray", "rollover"]),
    ],
)
def test_a_register_that_comes_back_bills_two_kwh_in_each_hour(values, flags, tmp_path):
    energy = register_energy(dial(values), JANUARY, tmp_path)
    assert hourly_kwh(energy.readings) == [2] * 6
    assert [flag[0] for flag in energy.flags] == [f"register_{flag}" for flag in flags]
    assert energy.leaps.is_empty()


@pytest.mark.parametrize(
    ("values", "hours", "leap_rows"),
    [
        ([13000, 13002, 0, 2, 4], [2, None, 2, 2], []),
        # The new meter passes the old one's last read.
        ([4, 6, 1, 3, 5, 7, 9], [2, None, 2, 2, 2, 2], []),
        # It would be a rollover of 5,001 kWh.
        ([95000, 95002, 95004, 5, 7, 9], [2, 2, None, 2, 2], []),
        ([13000, 13002, 1, 3, 93005, 7, 9], [2, None, 2, 2, 2, 2], []),
        ([13000, 13002, 13004, 75000, 75002], [2, 2, None, 2], [5]),
        # The other end of the fault is not delivered.
        ([1300, 13002, 13004, 13006, 13008], [2, 2, 2], [3]),
        ([13000, 13002, 13004, 13006, 93008], [2, 2, 2], [6]),
    ],
)
def test_the_step_to_another_meter_is_never_billed(values, hours, leap_rows, tmp_path):
    energy = register_energy(dial(values), JANUARY, tmp_path)
    assert hourly_kwh(energy.readings) == hours
    assert energy.leaps["source_row"].to_list() == leap_rows


def test_a_stuck_register_that_catches_up_keeps_its_energy(tmp_path):
    values = [0, 10, 20, 30, *[30] * 199, 2030, 2040]
    energy = register_energy(dial(values), JANUARY, tmp_path)
    assert energy.readings["kwh"].sum() == 2040


def test_a_dip_over_the_months_end_is_closed_by_the_next_months_reads(tmp_path):
    reads = dial([13000, 13002, 1304, 1306, 1308, 13010], first_hour=741)
    assert hourly_kwh(register_energy(reads, JANUARY, tmp_path).readings) == [2] * 5


def test_monthly_reads_tell_a_dip_from_a_new_meter(tmp_path):
    def steps(*values):
        return long_steps(dial(values, hours_apart=720), JANUARY, tmp_path).readings["kwh"]

    assert steps(5000, 5300, 560, 5900, 6200).to_list() == [300, 600, 300]
    assert steps(250, 500, 200, 450, 700).to_list() == [250, 250, 250]


@pytest.mark.parametrize("seed", range(20))
def test_planted_faults_are_found_beside_a_rollover(seed):
    random = np.random.default_rng(seed)
    values = (99_000 + random.uniform(0.5, 4, 744).cumsum()) % 100_000
    planted = np.zeros(744, bool)
    for start in (50, 150, 250, 550, 650):
        fault = slice(start, start + random.integers(1, 30))
        values[fault] *= random.choice([0.01, 0.1, 10, 1000])
        planted[fault] = True
    assert (stray_reads(np.arange(744) * 60.0, values) == planted).all()
