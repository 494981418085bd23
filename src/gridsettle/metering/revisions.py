"""Choose among overlapping deliveries, in DuckDB."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import duckdb
import polars as pl

from gridsettle import sql
from gridsettle.data_contracts.metering import Method
from gridsettle.metering.findings import interval_starts
from gridsettle.metering.spans import epoch_minute
from gridsettle.periods import Period


@contextmanager
def usable_readings(
    readings: pl.DataFrame, period: Period, scratch: Path
) -> Iterator[duckdb.DuckDBPyConnection]:
    """Yield a database in which `usable` holds readings that do not overlap, each in one slot.

    `readings` are `READINGS` with a file_rank, and all that their meters have. `channel_sums` adds
    up the usable ones, and `verdicts` says what became of those that overlapped.
    """
    variables = {
        "origin_minute": epoch_minute(period.start),
        "step": period.minutes,
        "slots": period.count,
        "midnights": _midnights(period),
    }
    with sql.connect(scratch) as database:
        for name, value in variables.items():
            database.execute(f"SET VARIABLE {name} = ?", [value])
        database.register("readings", readings.to_arrow())
        sql.run(database, "ingest/delivered_readings")
        sql.run(database, "ingest/borrow_lengths")
        sql.run(
            database,
            "ingest/split_readings",
            step=period.minutes,
            slots=period.count,
            spread=Method.spread.value,
        )
        for name in (
            "ingest/reading_fragments",
            "ingest/usable_as_delivered",
            "ingest/sum_channels",
            "ingest/contested_slots",
        ):
            sql.run(database, name)
        sql.run(database, "ingest/contested_readings")
        sql.run(database, "ingest/judge_candidates")
        if len(database.table("contested")):
            sql.run(database, "ingest/usable_after_revisions")
            sql.run(database, "ingest/sum_channels")
        yield database


def _midnights(period: Period) -> list[int]:
    """Return the minutes of the period at which a local day begins."""
    clock = interval_starts(period).dt.convert_time_zone(period.zone.key)
    return (clock.dt.date().is_first_distinct().arg_true() * period.minutes).to_list()
