"""A month's network models, cut into their electrically separate parts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import polars as pl

from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.grid.model.rows import AnyNetwork, GridRows
from gridsettle.grid.model.unbalanced import UnbalancedNetwork
from gridsettle.readers.network.columns import SCHEMAS, Model, NetworkColumns
from gridsettle.stages.grid.network_model import models_of, supply_buses_in
from gridsettle.stages.grid.partition import Partition, find_parts
from gridsettle.warehouse.store import Store

# Few enough that cutting out some parts reads little of the others.
ROW_GROUP_ROWS = 10_000


@dataclass(frozen=True, eq=False)
class _ModelByPart:
    """A balanced model on disk, in order of `part`. `row` is an element's place in the model."""

    tables: Mapping[str, pl.LazyFrame]

    @classmethod
    def write(cls, store: Store, model: NetworkColumns, partition: Partition) -> "_ModelByPart":
        """Write the model into the command's scratch folder."""
        tables = {}
        for kind in SCHEMAS:
            if (table := model.read(kind)).height:
                path = store.temporary()
                placed = partition.with_part(kind, table).with_row_index("row").sort("part", "row")
                placed.write_parquet(path, compression="lz4", row_group_size=ROW_GROUP_ROWS)
                tables[kind] = pl.scan_parquet(path, glob=False)
        return cls(tables)

    def cut_down(self, parts: Sequence[int]) -> NetworkColumns:
        """Return the network of some parts."""
        part = pl.col("part")
        # A range is what lets the reader skip row groups.
        is_wanted = part.is_between(min(parts), max(parts)) & part.is_in(list(parts))
        frames = {
            kind: table.filter(is_wanted).sort("row").collect()
            for kind, table in self.tables.items()
        }
        return NetworkColumns.of_frames(frames)


@dataclass(frozen=True, eq=False)
class NetworkParts:
    """The parts of a month's network. Each has a supply in every model of the month.

    buses: bus_id, part, and `terminals`, its number of rows of voltages. In order of id.
    branches: branch_id and part, in order of id.
    supply_buses: sorted ids for each model, in order of time.
    """

    buses: pl.DataFrame
    branches: pl.DataFrame
    supply_buses: list[list[str]]
    _models: Sequence[_ModelByPart | UnbalancedNetwork]

    @property
    def is_balanced(self) -> bool:
        return isinstance(self._models[0], _ModelByPart)

    def cut_down(self, parts: Sequence[int]) -> list[Model]:
        """Return each of the month's models in order of time, cut down to some parts."""
        return [
            model.cut_down(parts) if isinstance(model, _ModelByPart) else model
            for model in self._models
        ]

    def models(self, parts: Sequence[int]) -> list[AnyNetwork]:
        """Return the same with an object for each element."""
        return [
            model.network() if isinstance(model, NetworkColumns) else model
            for model in self.cut_down(parts)
        ]


def month_parts(inputs: MonthInputs) -> NetworkParts:
    """Find the parts of the month's network. An unbalanced one is a single part."""
    return inputs.once(_month_parts)


def _month_parts(inputs: MonthInputs) -> NetworkParts:
    models = models_of(inputs)
    supply_buses = [supply_buses_in(model).to_list() for model in models]
    if unbalanced := [model for model in models if isinstance(model, UnbalancedNetwork)]:
        return NetworkParts(*_as_one_part(unbalanced), supply_buses, unbalanced)
    balanced = [model for model in models if isinstance(model, NetworkColumns)]
    partition = find_parts(balanced)
    placed = [_ModelByPart.write(inputs.snapshot.store, model, partition) for model in balanced]
    buses = partition.buses.with_columns(terminals=pl.lit(1, pl.UInt32))
    return NetworkParts(buses, partition.branches, supply_buses, placed)


def _as_one_part(networks: Sequence[UnbalancedNetwork]) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return the buses and the branches of unbalanced models."""
    rows = GridRows.of(networks)
    terminals = dict.fromkeys(rows.bus_ids, 0)
    for bus_id, _ in rows.bus_terminals:
        terminals[bus_id] += 1
    part = pl.lit(0, pl.UInt32).alias("part")
    buses = pl.DataFrame({"bus_id": rows.bus_ids}).with_columns(
        part, pl.Series("terminals", terminals.values(), pl.UInt32)
    )
    branches = pl.DataFrame({"branch_id": rows.branch_ids}, {"branch_id": pl.String})
    return buses, branches.with_columns(part)
