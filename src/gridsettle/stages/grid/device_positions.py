"""Where the taps and capacitors of an unbalanced network stand: by SCADA, or by their controls."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from gridsettle.errors import SettlementError
from gridsettle.grid.arrays import Flags, Floats
from gridsettle.grid.model.rows import AnyNetwork
from gridsettle.grid.model.unbalanced import Element, UnbalancedNetwork
from gridsettle.grid.solve.control_run import ControlRun, ControlWalk
from gridsettle.grid.solve.power_flow import no_positions
from gridsettle.metering.findings import Flag, interval_starts
from gridsettle.periods import Period
from gridsettle.readers.network.columns import Model
from gridsettle.stages.grid.conditions import Conditions
from gridsettle.stages.grid.section_grid import LoadedBlock, SectionGrid
from gridsettle.stages.metering.outputs import ScadaValues


@dataclass(frozen=True, eq=False)
class DevicePositions:
    """`positions` is devices by intervals. `rows` is the same as rows of grid.device_intervals."""

    positions: Floats
    rows: pl.DataFrame
    flags: list[Flag]

    @classmethod
    def none(cls, period: Period) -> "DevicePositions":
        """Return those of a network in which nothing moves."""
        return cls(no_positions(period.count), pl.DataFrame(), [])


def measured_positions(
    period: Period, scada: ScadaValues, networks: Sequence[AnyNetwork | Model]
) -> dict[str, Floats]:
    """Return SCADA's position of each device that it has a point on, NaN where it has no value.

    A capacitor's switch puts all its steps on, and its tap_position says how many of them.
    """
    taps = scada.points("tap_position")
    switches = scada.points("switch_state")
    measured = {}
    for element in _elements(networks, {*taps, *switches}):
        name = element.element_id
        if name in taps:
            _require_in_range(period, element, taps[name])
            measured[name] = taps[name]["value"].to_numpy()
        if name in switches and element.is_shunt_capacitor:
            closed = np.floor(switches[name]["value"].to_numpy() + 0.5)
            steps = measured[name] if name in taps else element.steps * closed
            measured[name] = np.where(closed == 0, 0, steps)
    return measured


def _elements(networks: Sequence[AnyNetwork | Model], ids: set[str]) -> Iterator[Element]:
    for network in networks:
        if isinstance(network, UnbalancedNetwork):
            yield from (
                network.element_of[name] for name in sorted(ids & network.element_of.keys())
            )


def _require_in_range(period: Period, element: Element, rows: pl.DataFrame) -> None:
    changer = element.tap_changer
    lowest, highest = (changer.lowest, changer.highest) if changer else (0, element.steps)
    beyond = rows.filter(~pl.col("value").is_between(round(lowest), round(highest)))
    for row in beyond.iter_rows(named=True):
        raise SettlementError(
            f"The point {row['tag']} puts {element.element_id} on position {row['value']:g} at "
            f"{period.local(row['interval_start'])}, and the model has {lowest:.0f} to "
            f"{highest:.0f}.",
            "Correct the sample or the model's range. Taps count from 0 at neutral.",
            "inbox/scada",
        )


def find_positions(
    section: SectionGrid,
    conditions: Conditions,
    measured: Mapping[str, Floats],
    loaded_points: Flags,
    blocks: Iterable[LoadedBlock],
) -> DevicePositions:
    """Follow the controls through the month's blocks, wherever SCADA gives no position."""
    period = section.period
    device_ids = section.rows.device_ids
    unknown = np.full(period.count, np.nan)
    by_scada = np.array([measured.get(device_id, unknown) for device_id in device_ids], float)
    starts = interval_starts(period)
    local = starts.dt.convert_time_zone(period.zone.key)
    hours = (local.dt.hour() + local.dt.minute() / 60).to_numpy()
    topologies = [section.states.topology(state) for state in conditions.states]
    walk = ControlWalk(topologies, loaded_points, period.count)
    run = ControlRun.joined(
        walk.follow(
            conditions.state_index[block.intervals],
            block.withdrawal_mva,
            block.held_pu,
            by_scada[:, block.intervals],
            hours[block.intervals],
        )
        for block in blocks
    )
    source = np.select([~np.isnan(by_scada), run.controlled], ["scada", "control"], "model")
    rows = pl.DataFrame(
        {
            "device_id": np.repeat(device_ids, period.count),
            "interval_start": pl.concat([starts] * len(device_ids)),
            "position": pl.Series(run.positions.ravel()).fill_nan(None),
            "source": source.ravel(),
        }
    )
    flags: list[Flag] = [
        (
            "control_hunting",
            device_id,
            period.instant(hunting.argmax()),
            f"Its control found no position to rest in, in {hunting.sum():,} intervals. Is its "
            "band too narrow?",
        )
        for device_id, hunting in zip(device_ids, run.hunting, strict=True)
        if hunting.any()
    ]
    return DevicePositions(run.positions, rows, flags)
