"""Energy from cumulative registers."""

from dataclasses import dataclass
from pathlib import Path

import polars as pl

from gridsettle import sql
from gridsettle.data_contracts.deliveries import MAX_INTERVAL_MINUTES, MAX_READING_MINUTES, READINGS
from gridsettle.data_contracts.metering import Method
from gridsettle.metering.findings import Flag, minute_of
from gridsettle.periods import Period

SERIES = ("meter_id", "channel", "unit")
MAX_STEP_KWH = 1e8
# A register that falls from the top tenth of its range to the bottom tenth has rolled over.
ROLLS_FROM = 0.9
ROLLS_TO = 0.1
NO_ENERGY = pl.DataFrame(schema={**READINGS, "file_rank": pl.Int32})


@dataclass(frozen=True)
class RegisterEnergy:
    """The steps between register reads.

    `readings` holds them as `READINGS` with a file_rank, and `losers` the reads that were
    superseded or in conflict.
    """

    readings: pl.DataFrame
    losers: pl.DataFrame
    flags: list[Flag]


def register_energy(registers: pl.DataFrame, period: Period, scratch: Path) -> RegisterEnergy:
    """Return the steps between reads that touch the period, as interval readings.

    `registers` may reach beyond the period, to give its first and last interval.
    """
    if registers.is_empty():
        return RegisterEnergy(NO_ENERGY, pl.DataFrame(), [])
    dials, losers = _revised(registers, period, scratch)
    dials = dials.filter(_inside(period).any().over(SERIES)).sort(*SERIES, "minute")
    steps, flags = _steps(dials, period)
    steps = steps.filter(_touches(period), pl.col("energy").abs() <= MAX_STEP_KWH)
    far_apart = pl.when(pl.col("minutes") > MAX_INTERVAL_MINUTES).then(Method.register_spread.value)
    method = pl.max_horizontal("method", far_apart.otherwise(Method.register.value))
    return RegisterEnergy(_as_readings(steps, method), losers.filter(_inside(period)), flags)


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


def _steps(dials: pl.DataFrame, period: Period) -> tuple[pl.DataFrame, list[Flag]]:
    """Return the `energy` from each read to the next, and flags, for dials in order.

    A reset gives no step. A dropout, where the dial shows 0 and then goes on, is passed over.
    """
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

    last = pl.col("last")
    capacity = 10.0 ** (last.log10().floor() + 1)
    falls = (value < last) & (pl.col("channel") != "net")
    steps = (
        dials.filter(~pl.col("dropout"))
        .with_columns(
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
    )
    flags += [
        (
            "register_rollover" if row["rolls"] else "register_reset",
            row["meter_id"],
            row["interval_start"],
            f"The {row['channel']} register went from {row['last']} to {row['value']}.",
        )
        for row in steps.filter("falls", _touches(period)).iter_rows(named=True)
    ]
    return steps.filter(~pl.col("falls") | pl.col("rolls")), flags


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
