"""The electrically separate parts of the balanced models that hold one after another."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from gridsettle.grid.arrays import Indices
from gridsettle.grid.linear import components
from gridsettle.readers.network.columns import BRANCH_KINDS, NetworkColumns, looked_up


@dataclass(frozen=True, eq=False)
class Partition:
    """The `part` of each `bus_id` and of each `branch_id`. Both tables are in order of id."""

    buses: pl.DataFrame
    branches: pl.DataFrame

    def with_part(self, kind: str, table: pl.DataFrame) -> pl.DataFrame:
        """Add each element's `part` to the table of its kind."""
        if kind in (*BRANCH_KINDS, "tap_steps"):
            return table.with_columns(looked_up(table["branch_id"], self.branches))
        return table.with_columns(looked_up(table["bus_id"], self.buses))


def find_parts(models: Sequence[NetworkColumns]) -> Partition:
    """Find the sets of buses that nothing joins to the others in any of some valid models.

    Every switch counts as closed, and every element as in service. A set that lacks a supply in
    some model joins the first that never does. Parts are numbered in order of their least bus id.
    """
    bus_ids = pl.concat(model.read("buses", "bus_id") for model in models).unique()
    rows = bus_ids.sort("bus_id").with_columns(row=pl.int_range(pl.len(), dtype=pl.Int32))
    placed = pl.concat(model.branches("branch_id", "from_bus") for model in models)
    placed = placed.select("branch_id", looked_up(placed["from_bus"], rows)).sort("branch_id")
    is_repeat = placed["branch_id"].eq_missing(placed["branch_id"].shift())
    places = placed["row"].to_numpy()
    repeats = np.flatnonzero(is_repeat.to_numpy())
    pairs = [np.array([places[repeats - 1], places[repeats]])]
    pairs += [joined for model in models for joined in _joined_rows(model, rows)]
    island = _in_order(components(rows.height, np.hstack(pairs)))

    is_supplied = np.ones(island.max() + 1, bool)
    for model in models:
        supplied = island[looked_up(_live_supplies(model), rows).to_numpy()]
        is_supplied &= np.bincount(supplied, minlength=is_supplied.size) > 0
    part = _in_order(np.where(is_supplied[island], island, is_supplied.argmax()))
    part_of_row = pl.Series("part", part, pl.UInt32)
    branches = placed.filter(~is_repeat)
    return Partition(
        rows.select("bus_id", part_of_row),
        branches.select("branch_id", part_of_row.gather(branches["row"])),
    )


def _joined_rows(model: NetworkColumns, rows: pl.DataFrame) -> Iterator[Indices]:
    """Yield the pairs of buses that elements join, 2 by elements, as their `rows`."""
    for kind, ends in (
        *((kind, ("from_bus", "to_bus")) for kind in BRANCH_KINDS),
        ("switches", ("bus_id", "to_bus")),
        ("regulators", ("bus_id", "held_bus")),
    ):
        joined = model.tables[kind].select(ends).drop_nulls().collect()
        yield np.array([looked_up(joined[end], rows).to_numpy() for end in ends])


def _live_supplies(model: NetworkColumns) -> pl.Series:
    """Return the supply buses that are in service."""
    in_service = model.tables["buses"].filter("in_service")
    supplies = model.read("supplies")["bus_id"].implode()
    return in_service.select("bus_id").filter(pl.col("bus_id").is_in(supplies)).collect()["bus_id"]


def _in_order(labels: Indices) -> Indices:
    """Number labels from 0, in order of their first appearance."""
    _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse]
