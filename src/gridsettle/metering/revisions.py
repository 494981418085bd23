"""Choose among overlapping deliveries, in DuckDB."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import duckdb
import polars as pl

from gridsettle import sql
from gridsettle.data_contracts.deliveries import READINGS
from gridsettle.data_contracts.metering import Method
from gridsettle.metering.findings import Piece, interval_starts
from gridsettle.metering.spans import epoch_minute
from gridsettle.periods import Period

EVERY_METER = ("", "\U0010ffff")


@contextmanager
def usable_readings(
    pieces: Sequence[Piece],
    register_energy: pl.DataFrame,
    period: Period,
    scratch: Path,
    meters: Sequence[str] | None = None,
    between: tuple[str, str] = EVERY_METER,
) -> Iterator[duckdb.DuckDBPyConnection]:
    """Yield a database in which `usable` holds readings that do not overlap, each in one slot.

    `channel_sums` adds them up, and `verdicts` says what became of those that overlapped. Only the
    `meters` are read, if given, and only ids from the first of `between` up to the second.
    """
    if not pieces:
        pieces = [Piece(0, scratch / "no_readings.parquet")]
        pl.DataFrame(schema=READINGS).write_parquet(pieces[0].path)
    variables = {
        "paths": [sql.exact_path(piece.path) for piece in pieces],
        "ranks": [piece.file_rank for piece in pieces],
        "origin_minute": epoch_minute(period.start),
        "step": period.minutes,
        "slots": period.count,
        "midnights": _midnights(period),
        "first_meter": between[0],
        "stop_meter": between[1],
        "all_meters": meters is None,
    }
    with sql.connect(scratch) as database:
        for name, value in variables.items():
            database.execute(f"SET VARIABLE {name} = ?", [value])
        wanted = pl.DataFrame({"meter_id": meters or []}, {"meter_id": pl.String})
        database.register("wanted_meters", wanted.to_arrow())
        database.register("register_energy", register_energy.to_arrow())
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
