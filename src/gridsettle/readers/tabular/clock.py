"""From what local clocks showed to instants, and from a run of stamps to interval lengths."""

from collections.abc import Sequence
from datetime import time

import numpy as np
import polars as pl

from gridsettle.data_contracts.base import INSTANT
from gridsettle.periods import MINUTE_US

LENGTHS = [1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30, 60]
# Fewer equal steps than this could as well be scattered corrections to a finer series.
TELLING_STEPS = 3
# The steps within the shortest local day, of 23 hours, span at least this long.
WHOLE_DAY_MINUTES = 22 * 60
FIRST_YEAR = 1900
LAST_YEAR = 2199


def minutes(count: pl.Expr) -> pl.Expr:
    """Return a number of minutes as a duration."""
    return pl.duration(minutes=count)


def to_instants(stamps: pl.Series, series: pl.Series, zone: str) -> pl.Series:
    """Return the UTC instant of each `STAMP`; null for a time that the clocks skipped.

    Stamps without an offset are in `zone`.

    `series` numbers the rows of one meter and channel, whose order resolves the repeated hour.
    """
    frame = stamps.struct.unnest().with_columns(series=series)
    earliest_year = pl.col("wall").min().dt.year()
    latest_year = pl.col("wall").max().dt.year()
    in_range = (earliest_year >= FIRST_YEAR) & (latest_year <= LAST_YEAR)
    if frame.select(in_range & pl.col("offset_minutes").eq_missing(0).all()).item():
        return frame["wall"].cast(INSTANT)
    wall = pl.when(pl.col("wall").dt.year().is_between(FIRST_YEAR, LAST_YEAR)).then("wall")
    fixed = (wall - minutes(pl.col("offset_minutes"))).dt.replace_time_zone("UTC")
    if not frame["offset_minutes"].has_nulls():
        return frame.select(fixed).to_series()

    local = frame.select(wall.unique()).with_columns(
        early=_local(zone, "earliest"), late=_local(zone, "latest")
    )
    frame = frame.join(local, on="wall", how="left", maintain_order="left").with_columns(
        instant=pl.coalesce(fixed, "early")
    )
    repeated = pl.col("offset_minutes").is_null() & (pl.col("early") != pl.col("late"))
    if not frame.select(repeated.any()).item():
        return frame["instant"]
    second = _second_pass(frame.with_row_index("index"), repeated)
    return frame["instant"].scatter(second["index"], second["late"])


def _local(zone: str, choice: str) -> pl.Expr:
    """Return `wall` as an instant, taking the "earliest" or "latest" of a repeated hour."""
    placed = pl.col("wall").dt.replace_time_zone(
        zone, ambiguous=pl.lit(choice), non_existent="null"
    )
    return placed.dt.convert_time_zone("UTC").cast(INSTANT)


def _second_pass(frame: pl.DataFrame, repeated: pl.Expr) -> pl.DataFrame:
    """Return the rows that belong to the second passage of a repeated hour."""
    wall = pl.col("wall")
    night = ["series", "day"]
    step = wall.diff().dt.total_seconds().sign()
    newest_first = (step.sum() < 0).over("series")
    rows = (
        frame.with_columns(order=pl.col("index").cast(pl.Int64) * (1 - 2 * newest_first))
        .filter(repeated)
        .sort("order")
        .with_columns(day=wall.dt.date())
        .with_columns(turn=(step <= 0).fill_null(False).over(night))
    )
    # In time order the clock turns back once; sorted by label, each stamp comes twice running.
    after_turn = pl.col("turn").cum_sum().over(night) > 0
    second_of_pair = pl.int_range(pl.len()).over("series", "wall") % 2 == 1
    return rows.filter(
        pl.when(pl.col("turn").sum().over(night) == 1).then(after_turn).otherwise(second_of_pair)
    )


def series_numbers(frame: pl.DataFrame, keys: Sequence[str]) -> pl.Series:
    """Return a number for each row, which rows share if they agree in all the `keys`."""
    if not keys or frame.is_empty():
        return pl.zeros(frame.height, pl.UInt32, eager=True)
    # Rows of one series mostly come together, so only the first of each run is looked up.
    starts_run = (
        frame.select(pl.any_horizontal(pl.col(keys).ne_missing(pl.col(keys).shift())))
        .to_series()
        .scatter(0, True)
    )
    firsts = frame.select(keys).filter(starts_run).with_row_index("index")
    return (
        firsts.select(pl.col("index").first().over(keys))
        .to_series()
        .gather(starts_run.cum_sum() - 1)
    )


def infer_lengths(
    instants: pl.Series, series: pl.Series, zone: str, daily_rows: bool = False
) -> pl.Series:
    """Return each row's interval length in minutes; null where its series does not show one.

    A series has its commonest step. A day keeps a step of its own if that is shorter, or if
    the day is complete at it: otherwise the longer steps are gaps. With `daily_rows`, days in a row
    that have one row each do not take the series' step, since those may be the days' totals.
    """
    frame = pl.DataFrame({"series": series, "instant": instants})
    step = pl.col("step")
    if only_step := _only_step(instants, series):
        return pl.repeat(only_step, frame.height, dtype=pl.Int32, eager=True)

    day = pl.col("instant").dt.convert_time_zone(zone).dt.date().alias("day")
    gaps = (
        frame.drop_nulls()
        .unique()
        .sort("series", "instant")
        .with_columns(day, step=-pl.col("instant").diff(-1).over("series").dt.total_minutes())
    )
    by_series = _commonest(gaps, ["series"]).select("series", usual="step")
    by_day = _commonest(gaps, ["series", "day"])
    day_keeps_step = (step < pl.col("usual")) | (step * pl.col("len") >= WHOLE_DAY_MINUTES)
    days = gaps.group_by("series", "day").len("rows").filter(rows=1).sort("series", "day")
    date = pl.col("day").to_physical()
    in_a_row = ((date.diff() == 1) | (date.diff(-1) == -1)).over("series")
    totals = days.filter(in_a_row & daily_rows).drop("rows").with_columns(total=True)
    # The caller moves a stamp that ends its interval back by a second.
    second_later = pl.col("instant").dt.convert_time_zone(zone).dt.offset_by("1s")
    midnight = second_later.dt.time() <= time(0, 0, 1)
    usual = pl.when(pl.col("total") & midnight).then(None).otherwise("usual")
    return (
        frame.with_columns(day)
        .join(totals, on=["series", "day"], how="left", maintain_order="left")
        .join(by_series, on="series", how="left", maintain_order="left")
        .join(by_day, on=["series", "day"], how="left", maintain_order="left")
        .select(pl.when(day_keeps_step).then(step).otherwise(usual).cast(pl.Int32))
        .to_series()
    )


def _only_step(instants: pl.Series, series: pl.Series) -> int | None:
    """Return the step in minutes, in the usual case that all series are in order and share it."""
    if instants.has_nulls() or instants.len() <= TELLING_STEPS:
        return None
    numbers = series.to_numpy()
    steps = np.diff(instants.to_physical().to_numpy())
    breaks = np.flatnonzero(numbers[1:] != numbers[:-1])
    steps[breaks] = steps[0]
    lengths = np.diff(breaks, prepend=-1, append=steps.size)
    step = steps[0] / MINUTE_US
    if step in LENGTHS and lengths.min() > TELLING_STEPS and (steps == steps[0]).all():
        return int(step)
    return None


def _commonest(gaps: pl.DataFrame, keys: list[str]) -> pl.DataFrame:
    """Return each group's commonest `step` and its count `len`, if it is a telling one."""
    return (
        gaps.drop_nulls("step")
        .group_by(*keys, "step")
        .len()
        .sort("len", "step", descending=[True, False])
        .unique(keys, keep="first")
        .filter(pl.col("len") >= TELLING_STEPS, pl.col("step").is_in(LENGTHS))
    )
