"""Stretches of time as rows with `start` and `stop`, in minutes since 1970. `stop` is excluded."""

from collections.abc import Sequence
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import polars as pl

from gridsettle.data_contracts.base import INSTANT
from gridsettle.periods import MINUTE_US, Month, Period

START = pl.col("start")
STOP = pl.col("stop")
FOREVER = 10**10


def epoch_minute(instant: datetime) -> int:
    """Return one instant as whole minutes since 1970."""
    return int(instant.timestamp()) // 60


def bounds(period: Period) -> tuple[int, int]:
    """Return a period's start and stop, in minutes since 1970."""
    return epoch_minute(period.start), epoch_minute(period.end)


def to_minute(instant: pl.Expr) -> pl.Expr:
    """Return an instant as whole minutes since 1970."""
    return instant.dt.epoch("s") // 60


def to_instant(minute: pl.Expr) -> pl.Expr:
    """Return minutes since 1970 as an instant in UTC."""
    return (minute.cast(pl.Int64) * MINUTE_US).cast(INSTANT)


def local_text(minute: pl.Expr, zone: ZoneInfo) -> pl.Expr:
    """Return minutes since 1970 as local text, like 2016-01-31 23:00."""
    return to_instant(minute).dt.convert_time_zone(zone.key).dt.strftime("%Y-%m-%d %H:%M")


def describe_span(start: int, stop: int, zone: ZoneInfo) -> str:
    """Return "from ... to ..." in local time, for a message."""
    edges = (datetime.fromtimestamp(60 * minute, zone) for minute in (start, stop))
    return "from {:%Y-%m-%d %H:%M} to {:%Y-%m-%d %H:%M}".format(*edges)


def touches(period: Period) -> pl.Expr:
    """Return whether a span overlaps the period."""
    first, stop = bounds(period)
    return (stop > START) & (first < STOP)


def within(spans: pl.DataFrame, period: Period) -> pl.DataFrame:
    """Return the part of each span that lies in the period."""
    return spans.filter(touches(period)).with_columns(pl.col("start", "stop").clip(*bounds(period)))


def months_of(spans: pl.DataFrame, zone: ZoneInfo) -> list[Month]:
    """Return the months that any of the spans touches."""

    def month(minute: int) -> Month:
        """Return the local month of a minute since 1970."""
        return Month.of(datetime.fromtimestamp(60 * minute, UTC).astimezone(zone))

    months: set[Month] = set()
    for start, stop in merged(spans.select("start", "stop", all=0), ["all"]).drop("all").rows():
        months.update(month(start).through(month(stop - 1)))
    return sorted(months)


def merged(spans: pl.DataFrame, by: Sequence[str]) -> pl.DataFrame:
    """Join the spans of each group that overlap or touch."""
    reach = STOP.cum_max().shift().over(by)
    return (
        spans.select(*by, "start", "stop")
        .sort(*by, "start")
        .with_columns(run=(reach < START).fill_null(True).cum_sum())
        .group_by("run", maintain_order=True)
        .agg(pl.col(by).first(), START.min(), STOP.max())
        .drop("run")
    )


def intersect(spans: pl.DataFrame, others: pl.DataFrame, by: Sequence[str]) -> pl.DataFrame:
    """Return a row for each overlap within a group, with the columns of both."""
    return (
        spans.lazy()
        .join(others.lazy(), on=list(by), suffix="_other", maintain_order="left_right")
        .with_columns(
            start=pl.max_horizontal("start", "start_other"),
            stop=pl.min_horizontal("stop", "stop_other"),
        )
        .filter(START < STOP)
        .drop("start_other", "stop_other")
        .collect()
    )


def subtract(spans: pl.DataFrame, others: pl.DataFrame, by: Sequence[str]) -> pl.DataFrame:
    """Return the parts of the spans that no other span of their group covers."""
    if spans.is_empty() or others.is_empty():
        return spans
    taken = merged(others, by)
    before = taken.select(*by, start=STOP.shift(fill_value=-FOREVER).over(by), stop=START)
    after = taken.group_by(by, maintain_order=True).agg(
        start=STOP.max(), stop=pl.lit(FOREVER, pl.Int64)
    )
    untouched = spans.join(taken, on=list(by), how="anti", maintain_order="left")
    return pl.concat([untouched, intersect(spans, pl.concat([before, after]), by)])
