"""A month's network models, cut into their electrically separate parts."""

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.grid.model.balanced import Network
from gridsettle.grid.model.rows import AnyNetwork, GridRows
from gridsettle.grid.model.unbalanced import UnbalancedNetwork
from gridsettle.readers.network.columns import SCHEMAS, NetworkColumns, model_tables, models_from
from gridsettle.stages.grid.network_model import networks_of, tap_changer_ids
from gridsettle.stages.grid.partition import find_parts

__all__ = ["NetworkParts", "model_tables", "models_from", "month_parts"]


@dataclass(frozen=True, eq=False)
class NetworkParts:
    """The parts of a month's network. Each has a supply in every model of the month.

    buses: bus_id, part, and `terminals`, its number of rows of voltages. In order of id.
    branches: branch_id and part, in order of id.
    supply_buses, tap_changer_ids: sorted ids for each model, in order of time.
    """

    buses: pl.DataFrame
    branches: pl.DataFrame
    supply_buses: list[list[str]]
    tap_changer_ids: list[list[str]]
    _models: Sequence[NetworkColumns | UnbalancedNetwork]

    @property
    def is_balanced(self) -> bool:
        return isinstance(self._models[0], NetworkColumns)

    def models(self, parts: Sequence[int]) -> list[AnyNetwork]:
        """Return each of the month's models in order of time, cut down to some parts."""
        return [
            _cut_down(model, parts) if isinstance(model, NetworkColumns) else model
            for model in self._models
        ]


def month_parts(inputs: MonthInputs) -> NetworkParts:
    """Find the parts of the month's network. An unbalanced one is a single part."""
    return inputs.once(_month_parts)


def _month_parts(inputs: MonthInputs) -> NetworkParts:
    networks = networks_of(inputs)
    supply_buses = [sorted({supply.bus_id for supply in model.supplies}) for model in networks]
    tap_changers = [sorted(tap_changer_ids(model)) for model in networks]
    if unbalanced := [model for model in networks if isinstance(model, UnbalancedNetwork)]:
        return NetworkParts(*_as_one_part(unbalanced), supply_buses, tap_changers, unbalanced)
    models = [NetworkColumns.of(model) for model in networks if isinstance(model, Network)]
    partition = find_parts(models)
    placed = [
        NetworkColumns(
            {kind: partition.with_part(kind, model.read(kind)).lazy() for kind in SCHEMAS}
        )
        for model in models
    ]
    buses = partition.buses.with_columns(terminals=pl.lit(1, pl.UInt32))
    return NetworkParts(buses, partition.branches, supply_buses, tap_changers, placed)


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


def _cut_down(model: NetworkColumns, parts: Sequence[int]) -> Network:
    is_wanted = pl.col("part").is_in(list(parts))
    tables = {kind: table.filter(is_wanted) for kind, table in model.tables.items()}
    return NetworkColumns(tables).network()
