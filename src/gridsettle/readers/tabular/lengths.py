"""From a run of stamps to the lengths of their intervals."""

from datetime import time

import numpy as np
import polars as pl

from gridsettle.periods import MINUTE_US
from gridsettle.readers.tabular.tables import Table

LENGTHS = [1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30, 60]
# Fewer equal steps than this could as well be scattered corrections to a finer series.
TELLING_STEPS = 3
# The steps within the shortest local day, of 23 hours, span at least this long.
WHOLE_DAY_MINUTES = 22 * 60


def infer_lengths(
    table: Table, instants: pl.Series, series: pl.Series, zone: str, daily_rows: bool = False
) -> pl.Series:
    """Return each row's interval length in minutes; null where its series does not show one.

    A series has its commonest step. A day keeps a step of its own if that is shorter, or if
    the day is complete at it: otherwise the longer steps are gaps. With `daily_rows`, days in a row
    that have one row each do not take the series' step, since those may be the days' totals.
    """
    # A series in several runs is judged run by run only if every run of the file is regular.
    by_runs = not table.scope.is_batch or series.is_sorted()
    if by_runs and (only_step := _only_step(instants, series)):
        return pl.repeat(only_step, instants.len(), dtype=pl.Int32, eager=True)

    frame = pl.DataFrame({"series": series, "instant": instants})
    lengths = _steady_steps(frame)
    if not lengths.has_nulls():
        return lengths
    unsteady = lengths.is_null().arg_true()
    lengths = lengths.scatter(unsteady, _steps_by_day(frame[unsteady], zone, daily_rows))
    if table.scope.is_batch:
        only_step = _only_step(instants, _runs_in_file(series, table.rows))
        if only_step and not lengths.eq_missing(only_step).all():
            table.scope.require_whole("its rows do not show the length of an interval")
    return lengths


def _runs_in_file(series: pl.Series, rows: pl.Series) -> pl.Series:
    """Number a batch's runs of rows that no telling run of another series parts in the file."""
    is_parted = rows.cast(pl.Int64).diff() > TELLING_STEPS + 1
    return (is_parted | (series != series.shift())).fill_null(False).cum_sum()


def _steady_steps(frame: pl.DataFrame) -> pl.Series:
    """Return the step of each row's series, where that rises evenly but for a few short gaps.

    `_steps_by_day` would give the same, and takes many times as long. Other rows get null.
    """
    step = pl.col("instant").diff().dt.total_minutes()
    by_series = frame.group_by("series").agg(
        step=step.min(),
        longest=step.max(),
        even=(step == step.min()).sum(),
        gaps=(step != step.min()).sum(),
        untimed=pl.col("instant").null_count(),
    )
    steady = by_series.filter(
        pl.col("step").is_in(LENGTHS),
        pl.col("even") >= TELLING_STEPS,
        pl.col("even") > pl.col("gaps"),
        pl.col("untimed") == 0,
        # So few gaps cannot fill a day, and such short ones cannot leave two days a row each.
        pl.col("gaps") < WHOLE_DAY_MINUTES // max(LENGTHS),
        pl.col("longest") < WHOLE_DAY_MINUTES // 2,
    )
    return frame["series"].replace_strict(
        steady["series"], steady["step"], default=None, return_dtype=pl.Int32
    )


def _steps_by_day(frame: pl.DataFrame, zone: str, daily_rows: bool) -> pl.Series:
    """Return the lengths of `infer_lengths` for rows with a series and an instant."""
    step = pl.col("step")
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
