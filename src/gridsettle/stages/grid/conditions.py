"""All that a section's power flows need beside its models and its energy."""

import json
from dataclasses import dataclass

import numpy as np
import polars as pl

from gridsettle.grid.arrays import Floats, Indices
from gridsettle.grid.model.switching import State

VOLTAGE = "vm_pu:"
POSITION = "position:"


@dataclass(frozen=True, eq=False)
class Conditions:
    """Switches, taps, supply voltages and devices in a run of intervals.

    `state_index` gives each interval's place among `states`, and `positions` is devices by
    intervals. `supply_vm_pu` is by bus, and NaN where the model's set point holds.
    """

    states: list[State]
    state_index: Indices
    supply_vm_pu: dict[str, Floats]
    positions: Floats

    @property
    def network_index(self) -> Indices:
        """Which of the month's models holds in each interval."""
        return np.array([state.network for state in self.states])[self.state_index]

    def select(self, intervals: slice) -> "Conditions":
        """Return the conditions of a block, with only the states that occur in it."""
        used, state_index = np.unique(self.state_index[intervals], return_inverse=True)
        return Conditions(
            [self.states[index] for index in used],
            state_index,
            {bus_id: vm_pu[intervals] for bus_id, vm_pu in self.supply_vm_pu.items()},
            np.ascontiguousarray(self.positions[:, intervals]),
        )

    def to_frame(self) -> pl.DataFrame:
        """Return the table in which a run keeps them, with a row for each interval."""
        states = pl.Series([json.dumps(state) for state in self.states]).gather(self.state_index)
        voltages = {VOLTAGE + bus_id: vm_pu for bus_id, vm_pu in self.supply_vm_pu.items()}
        positions = {f"{POSITION}{row}": values for row, values in enumerate(self.positions)}
        return pl.DataFrame({"state": states, **voltages, **positions})

    @classmethod
    def from_frame(cls, frame: pl.DataFrame) -> "Conditions":
        """Read what `to_frame` gave."""

        def columns(prefix: str) -> dict[str, Floats]:
            named = (series for series in frame if series.name.startswith(prefix))
            return {series.name.removeprefix(prefix): series.to_numpy() for series in named}

        texts = frame["state"].unique(maintain_order=True).to_list()
        return cls(
            [_state(*json.loads(text)) for text in texts],
            frame["state"].cast(pl.Enum(texts)).to_physical().to_numpy().astype(np.int64),
            columns(VOLTAGE),
            np.array(list(columns(POSITION).values()), float).reshape(-1, frame.height),
        )


def _state(
    network: int, closed: list[tuple[str, bool]], taps: list[tuple[str, float]], stiff: list[str]
) -> State:
    return State(network, tuple(dict(closed).items()), tuple(dict(taps).items()), tuple(stiff))
