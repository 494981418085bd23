"""The data behind the report's charts, as plain lists."""

from typing import Any

import numpy as np
import polars as pl

from gridsettle.analysis.calculation import Calculation
from gridsettle.metering.findings import interval_starts
from gridsettle.report.diagram import links, map_layout, tree_layout
from gridsettle.stages.allocation.peak_search import Peak
from gridsettle.stages.grid.outputs import PowerFlowOutput
from gridsettle.stages.long_tables import in_parts

HEATMAP_BUSES = 40
HOURS_PER_DAY = 24
KW_PER_MW = 1000


def _rounded(values: Any, digits: int = 4) -> list[Any]:
    """Return numbers as a list for JSON, with None for NaN."""
    return pl.Series(values, dtype=pl.Float64).fill_nan(None).round(digits).to_list()


def _highest_unbalance(power_flow: PowerFlowOutput, bus_ids: list[str]) -> list[Any] | None:
    """Return each bus's highest voltage unbalance in percent, or None on a balanced network."""
    rows = power_flow.rows
    if rows.is_balanced:
        return None
    highest = np.concatenate(
        [
            np.fmax.reduce(power_flow.bus_voltages.unbalance_percent(part), axis=1)
            for part in in_parts(len(rows.bus_ids), power_flow.period)
        ]
    )
    return _rounded(highest[[rows.row_of_bus[bus_id] for bus_id in bus_ids]], 3)


def network_figure(calculation: Calculation, rates: pl.DataFrame) -> dict[str, Any]:
    """Return the diagram: buses with their places, prices and rates, and links with loadings."""
    power_flow = calculation.settled.power_flow
    network = power_flow.networks[-1]
    ids = [bus.bus_id for bus in network.buses]
    place = {bus_id: index for index, bus_id in enumerate(ids)}
    rates = pl.DataFrame({"bus_id": ids}).join(
        rates, on="bus_id", how="left", maintain_order="left"
    )
    loading = power_flow.branch_matrix("loading_percent").max(axis=1)
    highest = dict(zip(power_flow.branch_ids, _rounded(loading, 1), strict=True))
    layouts = {"Map": map_layout(network), "Tree": tree_layout(network)}
    return {
        "buses": ids,
        "supplies": [place[supply.bus_id] for supply in network.supplies],
        "layouts": {
            name: [points[bus_id] for bus_id in ids] for name, points in layouts.items() if points
        },
        "links": [
            (name, place[from_bus], place[to_bus], closed, highest.get(name or ""))
            for name, from_bus, to_bus, closed in links(network)
        ],
        "unbalance": _highest_unbalance(power_flow, ids),
        "price": _rounded(rates["price_per_mwh_time_weighted"]),
        "rate": _rounded(
            rates["locational_rate_per_mwh_time_weighted"].fill_null(
                rates["locational_rate_per_mwh_energy_weighted"]
            )
        ),
    }


def price_figure(calculation: Calculation, rates: pl.DataFrame) -> dict[str, Any]:
    """Return mean nodal prices by hour of day, for buses spread from cheapest to dearest."""
    solved = calculation.settled.solved
    ranked = (
        rates.with_row_index()
        .drop_nulls("price_per_mwh_time_weighted")
        .sort("price_per_mwh_time_weighted", "bus_id")
    )
    shown = ranked[np.unique(np.linspace(0, ranked.height - 1, HEATMAP_BUSES).round().astype(int))]
    arrays = solved.arrays
    rows = shown["index"].to_numpy()
    hour = (
        interval_starts(solved.period)
        .dt.convert_time_zone(solved.period.zone.key)
        .dt.hour()
        .to_numpy()
    )
    by_hour = [hour == hour_of_day for hour_of_day in range(HOURS_PER_DAY)]
    extra = arrays.price_per_mwh * arrays.loss_factors.real[rows]
    return {
        "buses": shown["bus_id"].to_list(),
        "of": ranked.height,
        "supply": [round(float(arrays.price_per_mwh[during].mean()), 3) for during in by_hour],
        "extra": np.column_stack([extra[:, during].mean(axis=1) for during in by_hour])
        .round(4)
        .tolist(),
    }


def system_figure(calculation: Calculation, peaks: list[Peak]) -> dict[str, Any]:
    """Return each interval's supply in MW and loss in kW, the highest import, and billed peaks."""
    system = calculation.settled.sensitivities.system_intervals
    local = system["interval_start"].dt.convert_time_zone(calculation.run.timezone)
    return {
        "time": local.dt.to_string("%Y-%m-%d %H:%M").to_list(),
        "supply": _rounded(system["supply_mw"]),
        "loss": _rounded(system["loss_mw"] * KW_PER_MW, 2),
        "peak": system["is_peak"].index_of(True),
        "billed": sorted({peak.interval for peak in peaks if peak.month == calculation.run.month}),
    }
