"""Rows for the tables that say what was wrong with the data."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np
import polars as pl

from gridsettle.data_contracts.base import INSTANT, Contract, describe
from gridsettle.data_contracts.deliveries import SCHEMAS
from gridsettle.data_contracts.metering import MonthFlags, Quarantine
from gridsettle.errors import first_few
from gridsettle.periods import MINUTE_US, Period

# A row of metering.flags: the flag, the element's id, when, and the detail.
Flag = tuple[str, str, datetime | None, str]
NO_FILE = -1


@dataclass(frozen=True)
class Piece:
    """One file's rows of one kind for one month. A higher rank is a later file name."""

    file_rank: int
    path: Path


def read_pieces(pieces: Sequence[Piece], kind: str) -> pl.LazyFrame:
    """Scan pieces of one kind of `SCHEMAS` as one frame, with each row's file_rank."""
    nothing = pl.LazyFrame(schema={**SCHEMAS[kind], "file_rank": pl.Int32})
    scans = (
        pl.scan_parquet(piece.path, glob=False).with_columns(
            file_rank=pl.lit(piece.file_rank, pl.Int32)
        )
        for piece in pieces
    )
    return pl.concat([nothing, *scans])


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


def _without_month(contract: type[Contract]) -> dict[str, pl.DataType]:
    return {name: dtype for name, dtype in describe(contract).dtypes.items() if name != "month"}


def flag_rows(flags: Iterable[Flag]) -> pl.DataFrame:
    """Return the flags as rows of metering.flags, each once."""
    return pl.DataFrame(list(dict.fromkeys(flags)), _without_month(MonthFlags), orient="row")


def quarantine_rows(frames: Iterable[pl.DataFrame], names: Sequence[str]) -> pl.DataFrame:
    """Return the rows of metering.quarantine, in order. `names` has the files by rank.

    Each frame has the columns of a reader's rejects, a file_rank and perhaps `resolved`.
    """
    schema = _without_month(Quarantine)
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
