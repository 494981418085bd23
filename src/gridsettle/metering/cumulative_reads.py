"""Energy from cumulative registers."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import polars as pl

from gridsettle import sql
from gridsettle.data_contracts.deliveries import (
    MAX_INTERVAL_MINUTES,
    MAX_READING_MINUTES,
    READINGS,
    REJECTS,
)
from gridsettle.data_contracts.metering import Method
from gridsettle.metering.findings import Flag, minute_of
from gridsettle.metering.stray_reads import ROLLS_FROM, ROLLS_TO, stray_reads
from gridsettle.periods import Period

SERIES = ("meter_id", "channel", "unit")
MAX_STEP_KWH = 1e8
# A register's third fastest step counts as fast, so that two leaps cannot hide each other.
FAST_RANK = 3
# What would be a rollover at more than this many times that rate is a new meter.
MAX_ROLLOVER_SPEED = 10
# A step beyond both of these is a leap: a new meter, or a fault whose other end is not delivered.
MIN_LEAP_SPEED = 100
MIN_LEAP_KWH = 1000
NO_ENERGY = pl.DataFrame(schema={**READINGS, "file_rank": pl.Int32})
NO_LEAPS = pl.DataFrame(schema={**REJECTS, "minutes": pl.Int32, "file_rank": pl.Int32})


@dataclass(frozen=True)
class RegisterEnergy:
    """The steps between register reads.

    `readings` holds them as `READINGS` with a file_rank, and `losers` the reads that were
    superseded or in conflict. `leaps` are the steps that go to the quarantine.
    """

    readings: pl.DataFrame
    losers: pl.DataFrame
    flags: list[Flag]
    leaps: pl.DataFrame = field(default_factory=NO_LEAPS.clear)


def register_energy(registers: pl.DataFrame, period: Period, scratch: Path) -> RegisterEnergy:
    """Return the steps between reads that touch the period, as interval readings.

    `registers` may reach beyond the period, to give its first and last interval.
    """
    if registers.is_empty():
        return RegisterEnergy(NO_ENERGY, pl.DataFrame(), [])
    dials, losers = _revised(registers, period, scratch)
    dials = dials.filter(_inside(period).any().over(SERIES)).sort(*SERIES, "minute")
    steps, flags = _steps(dials, period)
    steps = steps.filter(_touches(period))
    size = pl.col("energy").abs()
    is_leap = (size > MAX_STEP_KWH) | ((size >= MIN_LEAP_KWH) & (pl.col("speed") > MIN_LEAP_SPEED))
    far_apart = pl.when(pl.col("minutes") > MAX_INTERVAL_MINUTES).then(Method.register_spread.value)
    method = pl.max_horizontal("method", far_apart.otherwise(Method.register.value))
    return RegisterEnergy(
        _as_readings(steps.filter(~is_leap), method),
        losers.filter(_inside(period)),
        flags,
        _leap_rejects(steps.filter(is_leap)),
    )


def long_steps(registers: pl.DataFrame, period: Period, scratch: Path) -> RegisterEnergy:
    """Return every step of over an hour, at any time, and the flags that concern the period.

    A step is an estimate if either of its reads is.
    """
    if registers.is_empty():
        return RegisterEnergy(NO_ENERGY, pl.DataFrame(), [])
    dials, losers = _revised(registers, period, scratch)
    dials, dropped = _without_overestimates(dials.sort(*SERIES, "minute"), period)
    steps, flags = _steps(dials, period)
    steps = steps.filter(
        pl.col("minutes").is_between(MAX_INTERVAL_MINUTES + 1, MAX_READING_MINUTES)
    )
    readings = _as_readings(steps, pl.max_horizontal("method", "last_method"))
    return RegisterEnergy(readings, losers.filter(_inside(period)), [*dropped, *flags])


def _inside(period: Period) -> pl.Expr:
    """Return whether a read is in the period. Its `minute` counts from the period's start."""
    return pl.col("minute").is_between(0, period.count * period.minutes - 1)


def _touches(period: Period) -> pl.Expr:
    """Return whether a step, from `interval_start` to `minute`, overlaps the period."""
    return (pl.col("minute") > 0) & (pl.col("interval_start") < period.end)


def _without_overestimates(dials: pl.DataFrame, period: Period) -> tuple[pl.DataFrame, list[Flag]]:
    """Drop and flag an estimated read above the next real one: it would bill energy twice."""
    value = pl.col("value")
    estimated = pl.col("method") == Method.provider_estimate.value
    real = pl.when(~estimated).then(value)
    before = real.forward_fill().over(SERIES)
    after = real.backward_fill().over(SERIES)
    too_high = estimated & (pl.col("channel") != "net") & (value > after) & (after >= before)
    dials = dials.with_columns(too_high=too_high.fill_null(False))
    dropped = dials.filter("too_high", _inside(period))
    flags: list[Flag] = [
        ("estimated_read_dropped", meter, when, f"The register was estimated at {shown}.")
        for meter, when, shown in dropped.select("meter_id", "interval_start", "value").iter_rows()
    ]
    return dials.filter(~pl.col("too_high")), flags


def _without_dropouts(dials: pl.DataFrame, period: Period) -> tuple[pl.DataFrame, list[Flag]]:
    """Drop and flag the reads at which the dial shows 0, if it then goes on."""
    value = pl.col("value")
    shown = pl.when(value != 0).then(value)
    before = shown.forward_fill().over(SERIES)
    after = shown.backward_fill().over(SERIES)
    dials = dials.with_columns(dropout=((value == 0) & (after >= before)).fill_null(False))
    flags: list[Flag] = [
        ("register_dropout", meter, when, f"The {channel} register showed 0 and then went on.")
        for meter, channel, when in dials.filter("dropout", _inside(period))
        .select("meter_id", "channel", "interval_start")
        .iter_rows()
    ]
    return dials.filter(~pl.col("dropout")), flags


def _without_strays(dials: pl.DataFrame, period: Period) -> tuple[pl.DataFrame, list[Flag]]:
    """Drop and flag the dips and spikes. A net register may fall, so it has none."""
    falls = (pl.col("value").diff() < 0).any().over(SERIES) & (pl.col("channel") != "net")
    falling = dials.select(*SERIES, "minute", "value").with_row_index("row").filter(falls)
    is_stray = np.zeros(dials.height, bool)
    for series in falling.partition_by(SERIES):
        minutes = series["minute"].cast(pl.Float64).to_numpy()
        is_stray[series["row"].to_numpy()] = stray_reads(minutes, series["value"].to_numpy())
    flags: list[Flag] = [
        ("register_stray", meter, when, f"The {channel} register showed {shown}, and came back.")
        for meter, channel, when, shown in dials.filter(is_stray)
        .filter(_inside(period))
        .select("meter_id", "channel", "interval_start", "value")
        .iter_rows()
    ]
    return dials.filter(~is_stray), flags


def _steps(dials: pl.DataFrame, period: Period) -> tuple[pl.DataFrame, list[Flag]]:
    """Return the `energy` from each read to the next, and flags, for dials in order.

    Dropouts, dips and spikes are passed over, and a reset gives no step. `speed` is that of
    `_with_speed`.
    """
    dials, dropouts = _without_dropouts(dials, period)
    dials, strays = _without_strays(dials, period)

    value = pl.col("value")
    last = pl.col("last")
    capacity = 10.0 ** (last.log10().floor() + 1)
    falls = (value < last) & (pl.col("channel") != "net")
    steps = (
        dials.with_columns(
            last=value.shift().over(SERIES),
            last_method=pl.col("method").shift().over(SERIES),
            interval_start=pl.col("interval_start").shift().over(SERIES),
            minutes=pl.col("minute").diff().over(SERIES),
        )
        .drop_nulls("last")
        .with_columns(
            falls=falls,
            rolls=falls & (last >= ROLLS_FROM * capacity) & (value <= ROLLS_TO * capacity),
        )
        .with_columns(energy=(value - last + pl.when("rolls").then(capacity).otherwise(0)).round(7))
        .pipe(_with_speed)
        .with_columns(rolls=pl.col("rolls") & (pl.col("speed") <= MAX_ROLLOVER_SPEED))
    )
    flags: list[Flag] = [
        (
            "register_rollover" if row["rolls"] else "register_reset",
            row["meter_id"],
            row["interval_start"],
            f"The {row['channel']} register went from {row['last']} to {row['value']}.",
        )
        for row in steps.filter("falls", _touches(period)).iter_rows(named=True)
    ]
    return steps.filter(~pl.col("falls") | pl.col("rolls")), [*dropouts, *strays, *flags]


def _with_speed(steps: pl.DataFrame) -> pl.DataFrame:
    """Add `speed`: a step's rate, as a multiple of a fast one of its register. It is 0 if unknown.

    Time counts from when the dial last moved, because one that was stuck catches up at once.
    """
    energy = pl.col("energy").abs()
    minute = pl.col("minute")
    moved_at = pl.when(energy > 0).then(minute).forward_fill().shift()
    first_read_at = (minute - pl.col("minutes")).first()
    rate = pl.col("rate")
    rising = rate.filter(rate > 0, ~pl.col("falls"))
    fast = pl.when(rising.len() >= FAST_RANK).then(rising.top_k(FAST_RANK).min())
    return steps.with_columns(
        rate=energy / (minute - pl.coalesce(moved_at, first_read_at).over(SERIES))
    ).with_columns(speed=(rate / fast.over(SERIES)).fill_null(0))


def _leap_rejects(leaps: pl.DataFrame) -> pl.DataFrame:
    """Return steps that no meter makes, as `NO_LEAPS` has them."""
    detail = pl.format(
        "The {} register went from {} to {}, far faster than it ever runs, and the step is not "
        "used. Correct the read, or register the new meter. If it is right, deliver the "
        "interval's energy in a later file.",
        "channel",
        "last",
        "value",
    )
    rejects = leaps.with_columns(reason=pl.lit("register_leap"), detail=detail)
    return rejects.select(pl.col(name).cast(dtype) for name, dtype in NO_LEAPS.schema.items())


def _revised(
    registers: pl.DataFrame, period: Period, scratch: Path
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return the read that counts for each dial and time, and the reads that lost."""
    dials = (
        registers.rename({"kwh": "kWh"})
        .unpivot(["kWh", "kvarh"], index=pl.selectors.exclude("kWh", "kvarh"), variable_name="unit")
        .drop_nulls("value")
        .with_columns(minute=minute_of(period), slot=minute_of(period), mask=1)
    )
    contested = pl.struct(*SERIES, "minute").is_duplicated()
    with sql.connect(scratch) as connection:
        connection.register("candidates", dials.filter(contested).to_arrow())
        sql.run(connection, "ingest/judge_candidates")
        verdicts = connection.table("verdicts").pl()
    winners = verdicts.filter(verdict="wins").select(dials.columns).cast(dict(dials.schema))
    losers = verdicts.filter(pl.col("verdict").is_in(["superseded", "conflict"]))
    return pl.concat([dials.filter(~contested), winners]), losers


def _as_readings(steps: pl.DataFrame, method: pl.Expr) -> pl.DataFrame:
    """Return the steps as `READINGS` with a file_rank, in which export is negative."""
    sign = pl.when(pl.col("channel").str.starts_with("export")).then(-1).otherwise(1)
    energy = pl.col("energy") * sign
    return steps.with_columns(
        kwh=pl.when(unit="kWh").then(energy),
        kvarh=pl.when(unit="kvarh").then(energy),
        method=method,
    ).select(pl.col(name).cast(dtype) for name, dtype in NO_ENERGY.schema.items())
