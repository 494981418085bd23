"""A month that an older version solved in one piece, and stored with its voltages."""

import json
from dataclasses import dataclass

import numpy as np
import polars as pl

from gridsettle.engine.stage import Stored
from gridsettle.grid.model.balanced import Network
from gridsettle.grid.model.rows import AnyNetwork
from gridsettle.grid.model.switching import State
from gridsettle.grid.model.unbalanced_records import from_bytes
from gridsettle.grid.solve.power_flow import no_positions
from gridsettle.grid.solve.time_series import GridSeries
from gridsettle.stages.grid.conditions import Conditions
from gridsettle.stages.grid.piece_energy import FIRST_ROW
from gridsettle.stages.grid.section_grid import LoadedBlock, SectionGrid
from gridsettle.stages.grid.sections import Section
from gridsettle.warehouse.catalog import StageResult
from gridsettle.warehouse.parquet import row_count
from gridsettle.warehouse.store import Store


@dataclass(frozen=True, eq=False)
class SectionWithVoltages(Section):
    """The only section of such a month. `result` is that of its stage power_flow."""

    result: StageResult
    all_connections: pl.DataFrame

    def connections(self, store: Store) -> pl.DataFrame:
        """Return all the month's connections."""
        return self.all_connections.with_columns(FIRST_ROW)

    def conditions(self, store: Store) -> Conditions:
        """Read its states and positions. The supply voltages are among those that were stored."""
        stored = self._stored(store)
        states = [
            State(index, tuple(closed.items()), tuple(taps.items()), tuple(stiff))
            for index, closed, taps, *stiff in stored.facts["states"]
        ]
        positions = no_positions(self.period.count)
        if self.files.measured_devices:
            positions = stored.matrix("grid.device_intervals", "position")
        return Conditions(states, stored.table("system")["topology"].to_numpy() - 1, {}, positions)

    def solved(self, store: Store, block: LoadedBlock) -> GridSeries:
        """Read the voltages, with one stored part in memory at a time."""
        stored = self._stored(store)
        voltage_pu = np.empty(row_count(*stored.paths("voltages")), complex)
        first = 0
        for part in stored.parts("voltages"):
            own = voltage_pu[first : first + part.height]
            own.real = part["real"].to_numpy()
            own.imag = part["imaginary"].to_numpy()
            first += part.height
        return block.with_voltages(voltage_pu.reshape(-1, self.period.count))

    def _read_grid(self, store: Store) -> SectionGrid:
        models = self._stored(store).table("networks")
        networks: list[AnyNetwork]
        if "unbalanced" in models.columns:
            networks = [from_bytes(content) for content in models["unbalanced"]]
        else:
            networks = [Network.from_records(json.loads(text)) for text in models["records"]]
        measured = self.files.measured_devices
        return SectionGrid(networks, self.connections(store), self.period, measured)

    def _stored(self, store: Store) -> Stored:
        return Stored(store, self.month, self.period, self.result)
