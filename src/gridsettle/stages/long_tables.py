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
    """Cut the elements into runs whose rows fit in one part."""
    size = max(PART_ROWS // period.count, 1)
    return [slice(first, min(first + size, elements)) for first in range(0, max(elements, 1), size)]


def whole_ids(ids: pl.Series, period: Period) -> list[slice]:
    """Cut sorted ids likewise, but never between two that are the same."""
    firsts = {
        int(ids.search_sorted(ids[part.start], "left")) for part in in_parts(ids.len(), period)
    }
    return [slice(*edges) for edges in pairwise([*sorted(firsts), ids.len()])]


def long_table(keys: pl.DataFrame, period: Period, matrices: dict[str, Floats]) -> pl.DataFrame:
    """Repeat each row of `keys` for every interval, beside matrices of those rows by intervals."""
    # Codes are far cheaper than text to repeat, to check and to write.
    coded = keys.cast({ids.name: pl.Enum(ids.unique(maintain_order=True)) for ids in keys})
    row = np.repeat(np.arange(keys.height, dtype=np.uint32), period.count)
    starts = interval_starts(period)
    return coded[row].with_columns(
        pl.Series("interval_start", np.tile(starts.to_physical(), keys.height)).cast(starts.dtype),
        *(pl.Series(column, matrix.ravel()) for column, matrix in matrices.items()),
    )


def by_element(
    name: str, ids: Sequence[str], period: Period, columns: Callable[[slice], dict[str, Floats]]
) -> Iterator[pl.DataFrame]:
    """Yield a long table in parts. `columns` gives the matrices for some of the elements."""
    for part in in_parts(len(ids), period):
        yield long_table(pl.DataFrame({name: ids[part]}, {name: pl.String}), period, columns(part))


def by_meter(connections: pl.DataFrame, period: Period) -> list[slice]:
    """Cut the connections into parts that keep each meter's rows together."""
    return whole_ids(connections["meter_id"], period)
