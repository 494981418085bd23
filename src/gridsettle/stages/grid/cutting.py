"""Cut a month into pieces: by electrically separate parts, and a large part by blocks of days.

The cut follows from the site's size alone, so it is the same on every machine and cluster.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import polars as pl

from gridsettle.periods import Period
from gridsettle.stages.grid.network_parts import NetworkParts

# A piece has about so many values in its largest matrix. It then takes some 700 MB.
PIECE_VALUES = 5_000_000
SECTION = pl.col("section")


@dataclass(frozen=True, eq=False)
class Cut:
    """A month's sections. Each is some parts that are solved together, and has a connection.

    parts, edges: for each section, its parts and the intervals at which its blocks begin and end.
    buses, branches: bus_id or branch_id, and section, in order of id.
    """

    parts: list[list[int]]
    edges: list[list[int]]
    buses: pl.DataFrame
    branches: pl.DataFrame


def cut_month(network: NetworkParts, connections: pl.DataFrame, period: Period) -> Cut:
    """Gather small parts into sections, and cut a section that is too large into blocks."""
    sizes = _sizes(network, connections)
    most_rows = PIECE_VALUES // period.count
    parts: list[list[int]] = [[]]
    rows = [0]
    has_connection = False
    connections_left = connections.height
    for part, part_rows, part_connections in sizes.iter_rows():
        if has_connection and connections_left and rows[-1] + part_rows > most_rows:
            parts.append([])
            rows.append(0)
            has_connection = False
        parts[-1].append(part)
        rows[-1] += part_rows
        has_connection |= part_connections > 0
        connections_left -= part_connections
    sections = pl.Series(np.repeat(np.arange(len(parts)), list(map(len, parts))), dtype=pl.UInt32)
    section = pl.col("part").replace_strict(sizes["part"], sections, return_dtype=pl.UInt32)
    return Cut(
        parts,
        [_block_edges(count, period) for count in rows],
        network.buses.select("bus_id", section=section),
        network.branches.select("branch_id", section=section),
    )


def with_sections(connections: pl.DataFrame, buses: pl.DataFrame) -> pl.DataFrame:
    """Add each connection's section. One on a bus that no model has goes with the first."""
    placed = connections.join(buses, on="bus_id", how="left", maintain_order="left")
    return placed.with_columns(SECTION.fill_null(0))


def blocks_between(edges: list[int]) -> list[slice]:
    """Return the intervals of each block."""
    return [slice(first, stop) for first, stop in pairwise(edges)]


def _sizes(network: NetworkParts, connections: pl.DataFrame) -> pl.DataFrame:
    """Return each part in order, the rows of its largest matrix, and its connections."""
    terminals = network.buses.group_by("part").agg(pl.col("terminals").sum())
    branches = network.branches.group_by("part").len("branches")
    placed = connections.select("bus_id").join(network.buses, on="bus_id", how="left")
    metered = placed.group_by(pl.col("part").fill_null(terminals["part"].min())).len("connections")
    return (
        terminals.join(branches, on="part", how="left")
        .join(metered, on="part", how="left")
        .fill_null(0)
        .select("part", pl.max_horizontal("terminals", "branches", "connections"), "connections")
        .sort("part")
    )


def _block_edges(rows: int, period: Period) -> list[int]:
    """Return the edges of about equal blocks of whole days, which peaks are counted by."""
    _, day_starts = np.unique(period.day_numbers(), return_index=True)
    blocks = min(math.ceil(rows * period.count / PIECE_VALUES), day_starts.size)
    return [*(int(days[0]) for days in np.array_split(day_starts, blocks)), period.count]
