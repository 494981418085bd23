"""The direct sums of clean meters, against the SQL that any meter may take."""

from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
import pytest

from gridsettle.metering.channel_sums import add_up
from gridsettle.metering.cumulative_reads import NO_ENERGY
from gridsettle.metering.findings import at_minute
from gridsettle.metering.interval_values import interval_values, unpacked
from gridsettle.metering.measured import channel_sums
from gridsettle.metering.revisions import usable_readings
from gridsettle.periods import Month, Period

PERIOD = Period.of(Month.parse("2016-10"), ZoneInfo("Europe/Berlin"), 60)
LAYOUTS = (["net"], ["import", "export"], ["import", "import:2", "export"])
FAULTS = {
    "repeated": lambda row: row,
    "revised": lambda row: row.with_columns(kwh=7.0, file_rank=9),
    "inside another": lambda row: row.with_columns(minutes=1),
    "across an edge": lambda row: row.with_columns(pl.col("minute") // 60 * 60 + 59, minutes=2),
    "without a length": lambda row: row.with_columns(minutes=None),
    "beside net": lambda row: row.with_columns(
        channel=pl.when(channel="net").then(pl.lit("import")).otherwise(pl.lit("net"))
    ),
}


def as_readings(rows):
    dated = rows.with_columns(interval_start=at_minute(PERIOD, pl.col("minute")), updated_at=None)
    numbered = dated.with_row_index("source_row")
    return numbered.select(pl.col(name).cast(dtype) for name, dtype in NO_ENERGY.schema.items())


def clean_meter(rng, meter_id):
    """Three days from three files, with holes, and with values that end in half a billionth."""
    minutes = int(rng.choice([1, 5, 15, 30, 60]))
    starts = np.arange(0, 3 * 1440, minutes) + 1440 * int(rng.integers(28))
    frames = []
    for channel in LAYOUTS[rng.integers(len(LAYOUTS))]:
        minute = starts[rng.random(starts.size) > 0.05]
        values = rng.normal(size=(2, minute.size)) * 10.0 ** rng.integers(-9, 7)
        values[:, ::3] = (rng.integers(-99, 99, values[:, ::3].shape) + 0.5) / 1e9
        values[rng.integers(2), rng.random(minute.size) < 0.1] = np.nan
        columns = {
            "meter_id": meter_id,
            "channel": channel,
            "minute": minute,
            "minutes": minutes,
            "kwh": values[0],
            "kvarh": values[1],
            "method": rng.choice([0, 0, 2, 7], minute.size),
            "file_rank": rng.integers(3, size=minute.size),
        }
        frames.append(pl.DataFrame(columns).fill_nan(None))
    return pl.concat(frames)


def sum_rows(sums):
    row, slot = np.nonzero(sums.has_readings)
    matrices = (
        *(sums.active.nano, sums.reactive.nano, sums.active.minutes, sums.reactive.minutes),
        *(sums.method, sums.file_rank),
    )
    cells = zip(slot.tolist(), *(matrix[row, slot].tolist() for matrix in matrices), strict=True)
    return [(*series, *cell) for series, cell in zip(sums.series[row].rows(), cells, strict=True)]


@pytest.mark.parametrize("seed", range(3))
def test_direct_sums_equal_those_of_sql_and_every_fault_is_left_to_it(seed, tmp_path):
    rng = np.random.default_rng(seed)
    frames = [clean_meter(rng, f"clean {number}") for number in range(10)]
    for name, spoil in FAULTS.items():
        rows = clean_meter(rng, name)
        frames += [rows, spoil(rows.drop_nulls().sample(1, seed=seed))]
    rows = pl.concat(frames, how="vertical_relaxed")
    readings = as_readings(rows.sample(fraction=1, shuffle=True, seed=seed) if seed else rows)

    assert add_up(readings, PERIOD)[1].to_list() == sorted(FAULTS)
    with usable_readings(readings, PERIOD, tmp_path) as database:
        expected = database.sql(
            "SELECT meter_id, channel, slot, ifnull(nano_kwh, 0), ifnull(nano_kvarh, 0), "
            "active_minutes, reactive_minutes, ifnull(method, 0), ifnull(file_rank, -1) "
            "FROM channel_sums ORDER BY ALL"
        ).fetchall()
    assert len(expected) > 1000
    assert sum_rows(channel_sums(readings.lazy(), PERIOD, tmp_path)) == expected


@pytest.mark.parametrize("finest", [0.25, 0.000000001, 0.123456789])
def test_stored_readings_keep_every_digit_also_of_one_finer_than_the_rest(finest):
    kwh = [1.5, finest, *[-2.25] * 400]
    rows = pl.DataFrame({"kwh": kwh, "minute": np.arange(len(kwh)) * 60}).with_columns(
        meter_id=pl.lit("m"), channel=pl.lit("net"), minutes=60, kvarh=None, method=0, file_rank=0
    )
    holders = pl.DataFrame({"meter_id": "m", "kind": "load", "first": 0, "stop": len(kwh) + 1})
    values = interval_values(add_up(as_readings(rows), PERIOD)[0], holders, PERIOD)
    read = unpacked(*values.packed(np.array([True]))).fill_nan(None)
    assert read["kwh"].to_list() == [*kwh, None]
    assert read["kvarh"].is_null().all()
