"""A month's readings in a few numbers for each meter, which the checks of the month compare."""

import polars as pl

from gridsettle.data_contracts.deliveries import Schema
from gridsettle.metering.spans import START, STOP, within
from gridsettle.periods import Period

SERIES = ("meter_id", "channel")
# A row for each meter, channel and file. The last three are null for long readings.
# hours: the time that has kWh. kvarh: reactive energy both ways, and null if none is delivered.
# squares: the sum of kW squared times hours.
# rising_days: the channel's longest run of days on which its values only rise.
TOTALS: Schema = {
    "meter_id": pl.String,
    "channel": pl.String,
    "source_file": pl.String,
    "hours": pl.Float64,
    "withdrawn_kwh": pl.Float64,
    "injected_kwh": pl.Float64,
    "kvarh": pl.Float64,
    "squares": pl.Float64,
    "peak_kw": pl.Float64,
    "rising_days": pl.UInt32,
}
SUMS = pl.col("hours", "withdrawn_kwh", "injected_kwh")
THROUGHPUT_KWH = pl.col("withdrawn_kwh") + pl.col("injected_kwh")
KVARH_SUM = pl.when(pl.col("kvarh").count() > 0).then(pl.col("kvarh").sum())
HAS_KWH = pl.col("hours") > 0


def long_totals(readings: pl.DataFrame, period: Period) -> pl.DataFrame:
    """Return `TOTALS` of long readings with a source_file. The period has its share by time."""
    share = (STOP - START) / (pl.col("reading_stop") - pl.col("reading_start"))
    energy = pl.col("value") * share
    kwh = pl.when(unit="kWh").then(energy)
    totals = (
        within(readings, period)
        .with_columns(
            hours=pl.when(unit="kWh").then((STOP - START) / 60),
            withdrawn_kwh=kwh.clip(0),
            injected_kwh=(-kwh).clip(0),
            kvarh=pl.when(unit="kvarh").then(energy.abs()),
        )
        .group_by(*SERIES, "source_file", maintain_order=True)
        .agg(SUMS.sum(), KVARH_SUM)
        .with_columns(squares=None, peak_kw=None, rising_days=None)
    )
    return as_totals(totals)


def as_totals(frame: pl.DataFrame) -> pl.DataFrame:
    """Return only the columns of `TOTALS`, in their types."""
    return frame.select(pl.col(name).cast(dtype) for name, dtype in TOTALS.items())


def levels(totals: pl.DataFrame, *by: str) -> pl.DataFrame:
    """Return a row for each meter, or for each meter and value of `by`, over all its channels.

    hours: the time that its readings cover.
    kw, withdrawn_kw, injected_kw: its mean power both ways, and each way.
    peak_kw, swing: the highest power of a channel, and the standard deviation of its largest
        channel over the mean. Both are null if it has long readings.
    main_file, largest_file: the file that gives most of its time, and most of its energy.
    """
    keys = ["meter_id", *by]
    hours = pl.col("hours")
    all_intervals = ~pl.col("peak_kw").has_nulls()
    relative_variance = pl.col("squares") * hours / THROUGHPUT_KWH**2 - 1
    is_net = pl.col("channel") == "net"
    channels = (
        totals.filter(HAS_KWH)
        .group_by(*keys, "channel", maintain_order=True)
        .agg(
            SUMS.sum(),
            pl.col("squares").sum(),
            peak_kw=pl.when(all_intervals).then(pl.col("peak_kw").max()),
            main_file=pl.col("source_file").get(hours.arg_max()),
            largest_file=pl.col("source_file").get(THROUGHPUT_KWH.arg_max()),
        )
    )
    meters = (
        channels.with_columns(swing=relative_variance.clip(0).sqrt().fill_nan(0))
        .group_by(keys, maintain_order=True)
        .agg(
            pl.col("withdrawn_kwh", "injected_kwh").sum(),
            # A net channel stands in for the others, which cover the same time as each other.
            hours=(hours * is_net).sum() + (hours * ~is_net).max(),
            peak_kw=pl.when(all_intervals).then(pl.col("peak_kw").max()),
            swing=pl.when(all_intervals).then(pl.col("swing").get(THROUGHPUT_KWH.arg_max())),
            main_file=pl.col("main_file").get(hours.arg_max()),
            largest_file=pl.col("largest_file").get(THROUGHPUT_KWH.arg_max()),
        )
    )
    return meters.select(
        *keys,
        "hours",
        "peak_kw",
        "swing",
        "main_file",
        "largest_file",
        kw=THROUGHPUT_KWH / hours,
        withdrawn_kw=pl.col("withdrawn_kwh") / hours,
        injected_kw=pl.col("injected_kwh") / hours,
    )
