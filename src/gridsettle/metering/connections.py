"""Who holds each meter, and where it is, in each interval of a month."""

from datetime import timedelta

import numpy as np
import polars as pl

from gridsettle.errors import SettlementError
from gridsettle.grid.arrays import Flags
from gridsettle.periods import Period

END_IS_EXCLUDED = "valid_to is excluded: make it equal to the next row's valid_from."


def check_registry(meters: pl.DataFrame, name: str) -> None:
    """A meter is in one account at a time."""
    ordered = meters.sort("meter_id", "valid_from", "source_row").with_columns(
        pl.col("valid_to", "source_row").shift().over("meter_id").name.prefix("last_")
    )
    start, last_end = pl.col("valid_from"), pl.col("last_valid_to")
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
        for row in ordered.filter(broken).iter_rows(named=True):
            raise SettlementError(
                f"Meter {row['meter_id']} {problem.format(**row)}.",
                remedy,
                f"{name}, row {row['source_row']}",
            )


def valid_in(records: pl.DataFrame, period: Period) -> pl.DataFrame:
    """The rows that hold in a period, with the intervals from `first` to `stop` that they cover.

    An interval belongs to the row that holds at its start.
    """

    def index(column: str, default: int) -> pl.Series:
        edges = [default if edge is None else period.index(edge) for edge in records[column]]
        return pl.Series(edges, dtype=pl.Int32)

    return (
        records.with_columns(first=index("valid_from", 0), stop=index("valid_to", period.count))
        .filter(pl.col("first") < pl.col("stop"))
        .drop("valid_from", "valid_to")
    )


def connections_in(meters: pl.DataFrame, period: Period) -> pl.DataFrame:
    """A connection is a row of the registry: a meter, in one account, on one bus.

    Supply meters are left out, since they are neither billed nor a load.
    """
    rows = valid_in(meters.filter(pl.col("kind") != "supply"), period).drop("source_row")
    return rows.sort("meter_id", "first").with_row_index("user_index")


def active(connections: pl.DataFrame, count: int) -> Flags:
    """Connections by intervals."""
    slots = np.arange(count)
    held: Flags = (slots >= connections["first"].to_numpy()[:, None]) & (
        slots < connections["stop"].to_numpy()[:, None]
    )
    return held
