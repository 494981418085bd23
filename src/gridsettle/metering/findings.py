"""Rows for the tables that say what was wrong with the data."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np
import polars as pl

from gridsettle.data_contracts.base import INSTANT, Contract, describe
from gridsettle.data_contracts.deliveries import SCHEMAS, Schema
from gridsettle.data_contracts.metering import MonthFlags, Quarantine
from gridsettle.errors import first_few
from gridsettle.periods import MINUTE_US, Period

# A row of metering.flags: the flag, the element's id, when, and the detail.
Flag = tuple[str, str, datetime | None, str]
NO_FILE = -1


@dataclass(frozen=True)
class Piece:
    """Rows of one kind from one file, for one month. A higher rank is a later file name."""

    file_rank: int
    path: Path

    def scan(self) -> pl.LazyFrame:
        """Open its rows, each with the file_rank."""
        rows = pl.scan_parquet(self.path, glob=False)
        return rows.with_columns(file_rank=pl.lit(self.file_rank, pl.Int32))


@dataclass(frozen=True)
class MixedPiece:
    """Rows from several files. `ranks` gives the rank for each file_rank that is stored."""

    ranks: Sequence[int | None]
    path: Path

    def scan(self) -> pl.LazyFrame:
        """Open its rows, each with the file_rank."""
        ranks = pl.lit(pl.Series(self.ranks, dtype=pl.Int32))
        rows = pl.scan_parquet(self.path, glob=False)
        return rows.with_columns(file_rank=ranks.gather(pl.col("file_rank")))


AnyPiece = Piece | MixedPiece


def read_pieces(pieces: Sequence[AnyPiece], kind: str) -> pl.LazyFrame:
    """Scan pieces of one kind of `SCHEMAS` as one frame, with each row's file_rank."""
    return scan_pieces(pieces, SCHEMAS[kind])


def scan_pieces(pieces: Sequence[AnyPiece], schema: Schema) -> pl.LazyFrame:
    """Scan pieces that have these columns as one frame, with each row's file_rank."""
    nothing = pl.LazyFrame(schema={**schema, "file_rank": pl.Int32})
    return pl.concat([nothing, *(piece.scan() for piece in pieces)])


def file_name(rank: str, names: Sequence[str]) -> pl.Expr:
    """Return the name of the file whose rank is in the column `rank`."""
    return pl.lit(pl.Series(names, dtype=pl.String)).gather(pl.col(rank))


def at_minute(period: Period, minute: pl.Expr) -> pl.Expr:
    """Return the instant so many minutes after the period's start."""
    return pl.lit(period.start, INSTANT) + pl.duration(minutes=minute)


def minute_of(period: Period) -> pl.Expr:
    """Return the minutes from the period's start to each row's interval_start."""
    return (pl.col("interval_start") - pl.lit(period.start, INSTANT)).dt.total_minutes()


def interval_starts(period: Period) -> pl.Series:
    """Return the start of each of the period's intervals, in UTC."""
    first_us = int(period.start.timestamp()) * 10**6
    return pl.Series(first_us + np.arange(period.count) * period.minutes * MINUTE_US).cast(INSTANT)


def without_month(contract: type[Contract]) -> dict[str, pl.DataType]:
    """Return a contract's columns and types, but for the month, which storing adds."""
    return {name: dtype for name, dtype in describe(contract).dtypes.items() if name != "month"}


def flag_rows(flags: Iterable[Flag]) -> pl.DataFrame:
    """Return the flags as rows of metering.flags, each once."""
    return pl.DataFrame(list(dict.fromkeys(flags)), without_month(MonthFlags), orient="row")


def quarantine_rows(frames: Iterable[pl.DataFrame], names: Sequence[str]) -> pl.DataFrame:
    """Return the rows of metering.quarantine, in order. `names` has the files by rank.

    Each frame has the columns of a reader's rejects, a file_rank and perhaps `resolved`.
    """
    schema = without_month(Quarantine)
    rows = [
        frame.with_columns(source_file=file_name("file_rank", names))
        .with_columns(resolved=pl.col("resolved") if "resolved" in frame.columns else False)
        .select(pl.col(name).cast(dtype) for name, dtype in schema.items())
        for frame in frames
        if frame.height
    ]
    return pl.concat([pl.DataFrame(schema=schema), *rows]).sort(pl.all())


def quarantine_summary(quarantine: pl.DataFrame) -> list[str]:
    """Return a line for each file and reason among the unresolved rows."""
    groups = (
        quarantine.filter(~pl.col("resolved"))
        .group_by("source_file", "reason", maintain_order=True)
        .agg(
            rows=pl.col("source_row").unique().sort(),
            meters=pl.col("meter_id").drop_nulls().unique().sort(),
        )
    )
    return [
        f"{file}, {'row' if len(rows) == 1 else 'rows'} {first_few(rows, 3)}: {reason}"
        + (f" ({first_few(meters, 3)})" if meters else "")
        for file, reason, rows, meters in groups.iter_rows()
    ]
