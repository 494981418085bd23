"""A month of SCADA for a SimBench grid, computed by pandapower and not by gridsettle."""

import copy
from collections.abc import Iterator
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from gridsettle.demo.simbench_grid import KINDS, ZONE, SimBench
from gridsettle.engine.deliveries import Progress
from gridsettle.periods import Month, Period

ABOUT = """\
January's SCADA is synthetic: pandapower computed it from the profiles, plus 0.3% of unmetered
load. Where the grid allows, it has a switching event on the 12th and a tap change on the 20th.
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

Point = tuple[str, str, str, str | None]


def prepare_tap(net: Any) -> list[int]:
    """SimBench leaves the type of its tap changers blank, which switches them off."""
    movable = net.trafo.index[
        (net.trafo.tap_pos == net.trafo.tap_neutral) & (net.trafo.tap_step_percent > 0)
    ]
    # Transformers in parallel step together.
    together = list(movable[net.trafo.vn_hv_kv[movable] == net.trafo.vn_hv_kv.max()])
    net.trafo["tap_changer_type"] = net.trafo.tap_changer_type.astype(object)
    net.trafo.loc[together, "tap_changer_type"] = "Ratio"
    return together


def _transfer(net: Any) -> list[int]:
    """An open switch and a closed one that can trade places without cutting anyone off."""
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


def _hours(
    grid: SimBench, month: Month, taps: list[int], metered: str
) -> Iterator[dict[Point, float]]:
    import pandapower

    net = copy.deepcopy(grid.net)
    switches = _transfer(net)
    usual_closed, usual_tap = net.switch.closed[switches].copy(), net.trafo.tap_pos[taps].copy()
    set_point = net.ext_grid.vm_pu.copy()
    kwh, kvarh = (energy.reshape(len(energy), -1, 4).sum(axis=2) for energy in grid.energy(month))
    splits = np.cumsum([len(net[table]) for table in KINDS])[:-1]
    line, far_bus, meter = (
        net.line.index[0],
        net.load.bus.iloc[-1],
        grid.meters["meter_id"].index_of(metered),
    )
    last_state = None
    for hour in range(kwh.shape[1]):
        load, generation, storage = np.split(kwh[:, hour] / 1000, splits)
        net.load["p_mw"], net.load["q_mvar"] = (
            load * (1 + UNMETERED),
            kvarh[: len(load), hour] / 1000,
        )
        net.sgen["p_mw"], net.storage["p_mw"] = -generation, storage
        net.sgen["q_mvar"] = net.storage["q_mvar"] = 0.0
        state = hour in SWITCHED_HOURS, hour in TAPPED_HOURS, 7 <= hour % 24 < 21
        net.switch.loc[switches, "closed"] = usual_closed ^ state[0]
        net.trafo.loc[taps, "tap_pos"] = usual_tap - state[1]
        net.ext_grid["vm_pu"] = set_point - 0.004 * state[2]
        reuse = {"bus_pq": True, "trafo": False, "gen": False} if state == last_state else None
        pandapower.runpp(net, numba=False, recycle=reuse)
        last_state = state

        values: dict[Point, float] = {}
        for index, bus in net.ext_grid.bus.items():
            values[f"SUPPLY{bus}.P", "supply_power", str(bus), "MW"] = net.res_ext_grid.p_mw[index]
            values[f"SUPPLY{bus}.U", "supply_voltage", str(bus), "kV"] = (
                net.ext_grid.vm_pu[index] * net.bus.vn_kv[bus]
            )
        for index in switches:
            values[f"SWITCH{index}.POS", "switch_state", f"switch:{index}", None] = (
                net.switch.closed[index]
            )
        for index in taps:
            values[f"TRAFO{index}.TAP", "tap_position", f"trafo:{index}", None] = net.trafo.tap_pos[
                index
            ]
        values[f"LINE{line}.P", "branch_power", f"line:{line}", "MW"] = net.res_line.p_from_mw[line]
        values[f"LINE{line}.I", "branch_current", f"line:{line}", "kA"] = net.res_line.i_from_ka[
            line
        ]
        values[f"BUS{far_bus}.U", "bus_voltage", str(far_bus), "pu"] = net.res_bus.vm_pu[far_bus]
        values["RTU1.P", "meter_power", metered, "kW"] = kwh[meter, hour]
        yield values


def write_scada(
    root: Path, grid: SimBench, month: Month, taps: list[int], metered: str, progress: Progress
) -> None:
    """States report when they change. Measurements also repeat at odd moments."""
    period, random = Period.of(month, ZONE, 60), np.random.default_rng(2016)
    rows: list[tuple[object, ...]] = []
    last: dict[Point, float] = {}
    for hour, values in enumerate(_hours(grid, month, taps, metered)):
        if hour % 168 == 0:
            progress(f"computing synthetic SCADA with pandapower: day {hour // 24 + 1}")
        for point, value in values.items():
            offsets_s = [0] if value != last.get(point) else []
            if point[3]:
                offsets_s.append(int(random.integers(60, 3540)))
            stamps = (period.instant(hour) + timedelta(seconds=offset) for offset in offsets_s)
            rows += [(point[0], stamp, f"{float(value):.7g}", 0) for stamp in stamps]
        last = values
    supply = next(iter(last))[0]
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
