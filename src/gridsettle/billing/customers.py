"""Go through millions of lines for some customers at a time, each a meter in an account."""

from collections.abc import Iterator
from itertools import pairwise

import polars as pl

CUSTOMER = ("account_id", "meter_id")
PART_LINES = 500_000
# The parts' edges are found in a sample, which has so many lines for each part.
SAMPLED_LINES = 500


def by_customers(*tables: pl.LazyFrame) -> Iterator[list[pl.DataFrame]]:
    """Yield each table's lines of the same customers, about `PART_LINES` in all at a time.

    The parts follow one another in order of account and meter, and there is at least one.
    """
    edges = _edges(tables)
    for first, beyond in pairwise([None, *edges, None]):
        parts = list(tables)
        if first:
            parts = [part.filter(*_from(*first)) for part in parts]
        if beyond:
            parts = [part.filter(*_before(*beyond)) for part in parts]
        frames = [part.collect() for part in parts]
        if not edges or any(frame.height for frame in frames):
            yield frames


def _edges(tables: tuple[pl.LazyFrame, ...]) -> list[tuple[str, str]]:
    """Return the first customer of each part but the first."""
    step = max(PART_LINES // SAMPLED_LINES, 1)
    samples = [
        table.select(CUSTOMER).gather_every(step).collect(engine="streaming") for table in tables
    ]
    per_part = PART_LINES // step
    edges = pl.concat(samples).sort(CUSTOMER).gather_every(per_part, offset=per_part)
    return edges.unique(maintain_order=True).rows()


# In both, the first condition lets a scan pass over whole row groups.
def _from(account_id: str, meter_id: str) -> tuple[pl.Expr, pl.Expr]:
    account = pl.col("account_id")
    return account >= account_id, (account != account_id) | (pl.col("meter_id") >= meter_id)


def _before(account_id: str, meter_id: str) -> tuple[pl.Expr, pl.Expr]:
    account = pl.col("account_id")
    return account <= account_id, (account != account_id) | (pl.col("meter_id") < meter_id)
