"""Which files lose to which, with other values."""

from collections import Counter
from collections.abc import Iterable, Sequence

import polars as pl

from gridsettle.metering.findings import file_name

# The file that loses, the one that wins, and how many values differ.
Outranking = tuple[str, str, int]


def outrankings(pairs: pl.DataFrame) -> list[Outranking]:
    """Count rows with a source_file and a superseded_by_file, for each pair of different files."""
    between_files = pairs.filter(pl.col("source_file") != pl.col("superseded_by_file"))
    counts = between_files.group_by("source_file", "superseded_by_file").len()
    return counts.sort(pl.all()).rows()


def added_up(counts: Iterable[Outranking]) -> list[Outranking]:
    """Add up the counts of each pair of files, in the order of `outrankings`."""
    totals: Counter[tuple[str, str]] = Counter()
    for loser, winner, count in counts:
        totals[loser, winner] += count
    return [(loser, winner, count) for (loser, winner), count in sorted(totals.items())]


def outranked_rows(
    delivered: pl.DataFrame,
    used: pl.DataFrame,
    key: Sequence[str],
    values: Sequence[str],
    names: Sequence[str],
) -> list[Outranking]:
    """Count the delivered rows whose `key` has other `values` in the row that is used.

    Both frames have a file_rank, which is a place in `names`.
    """
    if delivered["file_rank"].n_unique() < 2:
        return []
    winners = used.select(*key, winning=pl.struct(values), rival_rank="file_rank")
    differing = delivered.join(winners, on=key).filter(pl.struct(values) != pl.col("winning"))
    losers = differing.unique(["file_rank", "source_row", "rival_rank"])
    return outrankings(
        losers.select(
            source_file=file_name("file_rank", names),
            superseded_by_file=file_name("rival_rank", names),
        )
    )
