"""From what local clocks showed to instants."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from gridsettle.data_contracts.base import INSTANT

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
    numbers = firsts.select(pl.col("index").first().over(keys)).to_series()
    run_lengths = np.diff(starts_run.arg_true().to_numpy(), append=frame.height)
    return pl.Series(np.repeat(numbers.to_numpy(), run_lengths))
