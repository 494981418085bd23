"""A month of SCADA for a SimBench grid, computed on pandapower's model and not gridsettle's."""

import copy
from collections.abc import Iterator
from datetime import timedelta
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from gridsettle.demo.hourly_flows import Flows, solve_hours
from gridsettle.demo.simbench_grid import ZONE, SimBench
from gridsettle.engine.deliveries import Progress
from gridsettle.grid.arrays import Floats
from gridsettle.periods import Month, Period

ABOUT = """\
January's SCADA is synthetic: power flows on pandapower's model, with the profiles plus 0.3% of
unmetered load. Where the grid allows, it has a switching event on the 12th and a tap change on the
20th.
"""
LAYOUT = """
[[sources]]
pattern = "inbox/scada/*"
quality_codes = "opc_ua"
"""
UNMETERED = 0.003
SWITCHED_HOURS = range(11 * 24 + 9, 12 * 24 + 15)
TAPPED_HOURS = range(19 * 24 + 6, 19 * 24 + 22)
BAD_QUALITY = 0x80310000
# The supply's voltage is this much lower during the day.
DAYTIME_SAG_PU = 0.004


class Point(NamedTuple):
    """A row of scada_tags.csv. A state has no unit."""

    tag: str
    measures: str
    element_id: str
    unit: str | None = None


def prepare_tap(net: Any) -> list[int]:
    """Switch on the tap changers at the highest voltage, and return their transformers.

    SimBench leaves the type of its tap changers blank, which switches them off.
    """
    movable = net.trafo.index[
        (net.trafo.tap_pos == net.trafo.tap_neutral) & (net.trafo.tap_step_percent > 0)
    ]
    # Transformers in parallel step together.
    together = list(movable[net.trafo.vn_hv_kv[movable] == net.trafo.vn_hv_kv.max()])
    net.trafo["tap_changer_type"] = net.trafo.tap_changer_type.astype(object)
    net.trafo.loc[together, "tap_changer_type"] = "Ratio"
    return together


def _transfer(net: Any) -> list[int]:
    """Return an open switch and a closed one that can trade places and cut nobody off."""
    from pandapower.topology import unsupplied_buses

    on_lines = net.switch[net.switch.et == "l"]
    for tie, bus in on_lines.bus[~on_lines.closed].items():
        for other in on_lines.index[on_lines.closed & (on_lines.bus == bus)]:
            net.switch.loc[[tie, other], "closed"] = [True, False]
            stranded = unsupplied_buses(net)
            net.switch.loc[[tie, other], "closed"] = [False, True]
            if not stranded:
                return [tie, other]
    return []


class _State(NamedTuple):
    """How the grid differs from its model in an hour."""

    switched: bool
    tap_steps: int
    sag_pu: float

    @classmethod
    def at(cls, hour: int) -> "_State":
        sag_pu = DAYTIME_SAG_PU if 7 <= hour % 24 < 21 else 0.0
        return cls(hour in SWITCHED_HOURS, int(hour in TAPPED_HOURS), sag_pu)


def _hours(grid: SimBench, month: Month, taps: list[int], metered: str) -> list[dict[Point, float]]:
    """Return each hour's values, from a power flow. `metered` is the meter with a point."""
    net = copy.deepcopy(grid.net)
    switches = _transfer(net)
    kwh, kvarh = (energy.reshape(len(energy), -1, 4).sum(axis=2) for energy in grid.energy(month))
    withdrawal_mva = kwh / 1000 + 1j * (kvarh / 1000)
    withdrawal_mva.real[: len(net.load)] *= 1 + UNMETERED
    meter_kw = kwh[grid.meters["meter_id"].index_of(metered)]
    states = [_State.at(hour) for hour in range(kwh.shape[1])]
    values: list[dict[Point, float]] = [{} for _ in states]
    for state in dict.fromkeys(states):
        net.switch.loc[switches, "closed"] = grid.net.switch.closed[switches] ^ state.switched
        net.trafo.loc[taps, "tap_pos"] = grid.net.trafo.tap_pos[taps] - state.tap_steps
        net.ext_grid["vm_pu"] = grid.net.ext_grid.vm_pu - state.sag_pu
        hours = [hour for hour, other in enumerate(states) if other == state]
        flows = solve_hours(net, withdrawal_mva[:, hours])
        series = dict(_measurements(net, flows, switches, taps))
        series[Point("RTU1.P", "meter_power", metered, "kW")] = meter_kw[hours]
        for point, samples in series.items():
            for hour, value in zip(hours, np.broadcast_to(samples, len(hours)), strict=True):
                values[hour][point] = value
    return values


def _measurements(
    net: Any, flows: Flows, switches: list[int], taps: list[int]
) -> Iterator[tuple[Point, Floats | float]]:
    """Yield the points on a network, each with a value for every hour or one for all."""
    for (index, bus), supply_mw in zip(net.ext_grid.bus.items(), flows.supply_mw, strict=True):
        supply_kv = net.ext_grid.vm_pu[index] * net.bus.vn_kv[bus]
        yield Point(f"SUPPLY{bus}.P", "supply_power", str(bus), "MW"), supply_mw
        yield Point(f"SUPPLY{bus}.U", "supply_voltage", str(bus), "kV"), supply_kv
    for index in switches:
        closed = net.switch.closed[index]
        yield Point(f"SWITCH{index}.POS", "switch_state", f"switch:{index}"), closed
    for index in taps:
        yield Point(f"TRAFO{index}.TAP", "tap_position", f"trafo:{index}"), net.trafo.tap_pos[index]
    line = net.line.index[0]
    yield Point(f"LINE{line}.P", "branch_power", f"line:{line}", "MW"), flows.line_mw
    yield Point(f"LINE{line}.I", "branch_current", f"line:{line}", "kA"), flows.line_ka
    far_bus = net.load.bus.iloc[-1]
    far_pu = flows.bus_pu[net.bus.index.get_loc(far_bus)]
    yield Point(f"BUS{far_bus}.U", "bus_voltage", str(far_bus), "pu"), far_pu


def write_scada(
    root: Path, grid: SimBench, month: Month, taps: list[int], metered: str, progress: Progress
) -> None:
    """Write a month's samples and scada_tags.csv, and declare their quality codes in site.toml.

    States report when they change. Measurements also repeat at odd moments.
    """
    progress("computing synthetic SCADA")
    period = Period.of(month, ZONE, 60)
    random = np.random.default_rng(2016)
    rows: list[tuple[object, ...]] = []
    last: dict[Point, float] = {}
    for hour, values in enumerate(_hours(grid, month, taps, metered)):
        for point, value in values.items():
            offsets_s = [0] if value != last.get(point) else []
            if point.unit:
                offsets_s.append(int(random.integers(60, 3540)))
            stamps = (period.instant(hour) + timedelta(seconds=offset) for offset in offsets_s)
            rows += [(point.tag, stamp, f"{float(value):.7g}", 0) for stamp in stamps]
        last = values
    # Two bad samples, one by its text and one by its quality.
    supply = next(iter(last)).tag
    rows.append((supply, period.instant(400) + timedelta(seconds=3550), "I/O Timeout", 0))
    rows.append((supply, period.instant(500) + timedelta(seconds=3550), "0", BAD_QUALITY))

    samples = pl.DataFrame(rows, ["tag", "timestamp", "value", "quality"], orient="row")
    samples.sort("timestamp", "tag").write_csv(
        root / f"inbox/scada/synthetic-{month}.csv", datetime_format="%Y-%m-%dT%H:%M:%SZ"
    )
    tags = pl.DataFrame(list(last), ["tag", "measures", "element_id", "unit"], orient="row")
    tags.with_columns(valid_to=month.plus(1).first_day).write_csv(root / "scada_tags.csv")
    with (root / "site.toml").open("a", encoding="utf-8") as settings:
        settings.write(LAYOUT)
