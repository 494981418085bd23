"""Values that only rise: what a register showed, delivered as if it were energy."""

import polars as pl

from gridsettle.metering.spans import START, STOP, bounds, touches
from gridsettle.metering.suspects import (
    HOURS_IN_YEAR,
    NO_SUSPECTS,
    MonthEvidence,
    about,
    as_suspects,
)
from gridsettle.metering.totals import SERIES, THROUGHPUT_KWH
from gridsettle.periods import Period
from gridsettle.site.settings import Validation

# Use rises for seven months in a row at most, from the lowest season to the highest.
MORE_THAN_A_SEASON = 8
# Anywhere in a long history, chance needs more than that to be ruled out.
MORE_THAN_CHANCE = 13
# Over a few readings, a dial's steps are alike and are small beside what it shows.
MAX_STEP_RATIO = 2
MAX_STEP_SHARE = 0.25
# A reading within this factor of annual_kwh is energy, and so is a dial's step.
ANNUAL_TOLERANCE = 3
# Among this many real customers, some use less in one of two months running.
MIN_CROWD = 50
MIN_CROWD_SHARE = 0.9
MIN_CROWD_READINGS = 3


def rising_intervals(evidence: MonthEvidence) -> pl.DataFrame:
    """Return `SUSPECTS` for the channels whose interval readings only rise, day after day."""
    channels = (
        evidence.totals.filter(pl.col("rising_days") >= evidence.rules.rising_days)
        .group_by(SERIES, maintain_order=True)
        .agg(
            pl.col("rising_days").max(),
            source_file=pl.col("source_file").get(THROUGHPUT_KWH.arg_max()),
            stake_kwh=THROUGHPUT_KWH.sum(),
        )
    )
    detail = pl.format(
        "its {} values only rise for {} days, as in {}", "channel", "rising_days", "source_file"
    )
    return as_suspects(channels, excused=False, detail=detail)


def rising_long_readings(
    readings: pl.DataFrame, meters: pl.DataFrame, period: Period, rules: Validation
) -> pl.DataFrame:
    """Return `SUSPECTS` for the month's long readings that are part of a series that only rises.

    `readings` and `meters` are as in `MonthEvidence`, but of the whole site, to show crowds.
    """
    if readings.is_empty():
        return NO_SUSPECTS
    first, stop = bounds(period)
    runs = _runs(readings, rules.jump_factor).join(
        meters.select("meter_id", "annual_kwh"), on="meter_id", maintain_order="left"
    )

    count = pl.col("readings")
    is_all = pl.col("is_all")
    annual_kw = pl.col("annual_kwh").abs() / HOURS_IN_YEAR
    steps_as_annual = (pl.col("fastest_kw") / annual_kw).is_between(
        1 / ANNUAL_TOLERANCE, ANNUAL_TOLERANCE
    )
    is_as_annual = (pl.col("kw") <= ANNUAL_TOLERANCE * annual_kw).fill_null(False)
    is_steady = (pl.col("fastest_kw") <= MAX_STEP_RATIO * pl.col("slowest_kw")) & (
        pl.col("step_share") <= MAX_STEP_SHARE
    )
    # Solar roofs do all rise together, so a crowd is of withdrawals.
    withdraws = pl.col("value") > 0
    never_fell = is_all & (count >= MIN_CROWD_READINGS) & withdraws
    in_crowd = never_fell & (
        never_fell.sum().over("source_file")
        >= (MIN_CROWD_SHARE * withdraws.sum().over("source_file")).clip(MIN_CROWD)
    )
    is_dial = (
        (count >= max(MORE_THAN_CHANCE, rules.rising_readings))
        | (is_all & (count >= max(MORE_THAN_A_SEASON, rules.rising_readings)))
        | (is_all & (count >= rules.rising_readings) & is_steady & ~is_as_annual)
        | (is_all & steps_as_annual & (pl.col("kw") >= rules.jump_factor * annual_kw))
        | (in_crowd & ~is_as_annual)
    )
    hours_in_month = (STOP.clip(first, stop) - START.clip(first, stop)) / 60
    dials = (
        runs.filter(touches(period))
        .filter(is_dial)
        .group_by(SERIES, maintain_order=True)
        .agg(pl.col("source_file", "value").last(), stake_kwh=(pl.col("kw") * hours_in_month).sum())
    )
    detail = pl.format(
        "its {} readings only rise, to {} kWh in {}",
        "channel",
        about(pl.col("value").abs()),
        "source_file",
    )
    return as_suspects(dials, excused=False, detail=detail)


def _runs(readings: pl.DataFrame, jump_factor: float) -> pl.DataFrame:
    """Describe on each long reading the run without a fall that it is in.

    readings: the run's first reading and its rises.
    is_all: whether the run is all that the channel has, or has between two jumps. A jump may be
        where a provider began or ceased to deliver dials.
    slowest_kw, fastest_kw: its steps, as if they were the energy.
    step_share: its largest step, as a share of the reading.
    """
    size = pl.col("value").abs()
    hours = (pl.col("reading_stop") - pl.col("reading_start")) / 60
    step = pl.col("step")
    ordered = readings.unique("reading").sort(*SERIES, "start")
    same_channel = pl.all_horizontal(pl.col(name) == pl.col(name).shift() for name in SERIES)
    jumps = (size > jump_factor * size.shift()) | (size.shift() > jump_factor * size)
    same_series = same_channel & ~jumps
    same_sign = pl.col("value") * pl.col("value").shift() >= 0
    goes_on = same_series & same_sign & (size.diff() >= 0)
    rows = ordered.with_columns(
        kw=size / hours,
        step=pl.when(goes_on).then(size.diff()),
        series=(~same_series).fill_null(True).cum_sum(),
        run=(~goes_on).fill_null(True).cum_sum(),
    )
    return rows.with_columns(
        readings=(step > 0).sum().over("run") + 1,
        is_all=pl.len().over("run") == pl.len().over("series"),
        slowest_kw=(step / hours).min().over("run"),
        fastest_kw=(step / hours).max().over("run"),
        step_share=(step / size).max().over("run"),
    )
