"""Who holds each meter, and where it is, in each interval of a month."""

from datetime import timedelta

import numpy as np
import polars as pl

from gridsettle.errors import SettlementError
from gridsettle.grid.arrays import Flags
from gridsettle.periods import MINUTE_US, Period

END_IS_EXCLUDED = "valid_to is excluded: make it equal to the next row's valid_from."


def check_registry(meters: pl.DataFrame, name: str) -> None:
    """Refuse rows of a meter that end before they start, overlap, or leave out about a day.

    A meter is in one account at a time. `name` is the file of `meters`.
    """
    rows = meters.select("meter_id", "valid_from", "valid_to", "source_row")
    is_same_meter = pl.col("meter_id") == pl.col("meter_id").shift()
    ordered = rows.sort("meter_id", "valid_from", "source_row").with_columns(
        pl.when(is_same_meter).then(pl.col(column).shift()).alias(f"last_{column}")
        for column in ("valid_to", "source_row")
    )
    start = pl.col("valid_from")
    last_end = pl.col("last_valid_to")
    follows = pl.col("last_source_row").is_not_null()
    about_a_day = (start - last_end).is_between(timedelta(hours=23), timedelta(hours=25))
    for broken, problem, remedy in (
        (pl.col("valid_to") <= start, "ends before it starts", END_IS_EXCLUDED),
        (
            follows & (start < last_end).fill_null(True),
            "overlaps its row {last_source_row}",
            f"Remove one row, or end the earlier one. {END_IS_EXCLUDED}",
        ),
        (about_a_day, "starts a day after its row {last_source_row} ends", END_IS_EXCLUDED),
    ):
        if (faulty := ordered.filter(broken)).height:
            row = faulty.row(0, named=True)
            raise SettlementError(
                f"Meter {row['meter_id']} {problem.format(**row)}.",
                remedy,
                f"{name}, row {row['source_row']}",
            )


def valid_in(records: pl.DataFrame, period: Period) -> pl.DataFrame:
    """Return the rows that hold in a period, with their intervals from `first` to `stop`.

    An interval belongs to the row that holds at its start.
    """
    start_us = int(period.start.timestamp()) * 1_000_000

    def index(column: str, default: int) -> pl.Series:
        """Return the interval at each time in a column, and `default` for a blank."""
        until_start_us = start_us - records[column].dt.epoch("us")
        rounded_up = -(until_start_us // (period.minutes * MINUTE_US))
        return rounded_up.clip(0, period.count).fill_null(default).cast(pl.Int32)

    return (
        records.with_columns(first=index("valid_from", 0), stop=index("valid_to", period.count))
        .filter(pl.col("first") < pl.col("stop"))
        .drop("valid_from", "valid_to")
    )


def connections_in(meters: pl.DataFrame, period: Period) -> pl.DataFrame:
    """Return the period's connections, in order of meter and time, numbered by `user_index`.

    A connection is a row of meters.csv: a meter, in one account, on one bus.

    Supply meters are left out, since they are neither billed nor a load.
    """
    rows = valid_in(meters.filter(pl.col("kind") != "supply"), period).drop("source_row")
    return rows.sort("meter_id", "first").with_row_index("user_index")


def active(connections: pl.DataFrame, count: int) -> Flags:
    """Return, connections by `count` intervals, where each connection holds."""
    slots = np.arange(count)
    first = connections["first"].to_numpy()[:, None]
    stop = connections["stop"].to_numpy()[:, None]
    held: Flags = (slots >= first) & (slots < stop)
    return held
