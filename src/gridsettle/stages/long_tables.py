"""Matrices of elements by intervals as long tables, a bounded part at a time."""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise

import numpy as np
import polars as pl

from gridsettle.grid.arrays import Floats
from gridsettle.metering.findings import interval_starts
from gridsettle.periods import Period

PART_ROWS = 1_500_000


def in_parts(elements: int, period: Period) -> list[slice]:
    size = max(PART_ROWS // period.count, 1)
    return [slice(first, first + size) for first in range(0, max(elements, 1), size)]


def by_element(
    name: str, ids: Sequence[str], period: Period, columns: Callable[[slice], dict[str, Floats]]
) -> Iterator[pl.DataFrame]:
    """`columns` gives the matrices for some of the elements."""
    for part in in_parts(len(ids), period):
        own = pl.Series(ids[part], dtype=pl.String)
        yield pl.DataFrame(
            {
                name: own.gather(np.repeat(np.arange(own.len(), dtype=np.uint32), period.count)),
                "interval_start": interval_starts(period).gather(
                    np.tile(np.arange(period.count, dtype=np.uint32), own.len())
                ),
                **{column: matrix.ravel() for column, matrix in columns(part).items()},
            }
        )


def by_meter(connections: pl.DataFrame, period: Period) -> list[slice]:
    """Parts of the connections that keep each meter's rows together."""
    ids = connections["meter_id"]
    firsts = {
        int(ids.search_sorted(ids[part.start])) for part in in_parts(connections.height, period)
    }
    return [slice(*edges) for edges in pairwise([*sorted(firsts), connections.height])]
