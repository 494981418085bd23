"""The data behind the report's charts, as plain lists."""

from functools import partial
from typing import Any

import numpy as np
import polars as pl

from gridsettle.analysis.calculation import Calculation
from gridsettle.grid.arrays import Floats
from gridsettle.metering.findings import interval_starts
from gridsettle.report.diagram import links, map_layout, side_by_side, tree_layout
from gridsettle.stages.allocation.peak_search import Peak
from gridsettle.stages.allocation.portions import Given, Portion, Question, answers
from gridsettle.stages.grid.outputs import PowerFlowOutput
from gridsettle.stages.grid.sections import GridPiece
from gridsettle.stages.long_tables import in_parts
from gridsettle.warehouse.store import Store

# A browser draws so many in a few seconds.
MOST_BUSES = 30_000
HEATMAP_BUSES = 40
HOURS_PER_DAY = 24
KW_PER_MW = 1000


def _rounded(values: Any, digits: int = 4) -> list[Any]:
    """Return numbers as a list for JSON, with None for NaN."""
    return pl.Series(values, dtype=pl.Float64).fill_nan(None).round(digits).to_list()


def drawn_sections(power_flow: PowerFlowOutput) -> list[int]:
    """Choose the sections to draw: all, or else the most loaded, as far as `MOST_BUSES` allows."""
    highest = power_flow.branches.group_by("section").agg(pl.col("highest_use").max())
    ranked = (
        power_flow.buses.group_by("section")
        .len("buses")
        .join(highest, on="section", how="left")
        .sort("highest_use", "section", descending=[True, False], nulls_last=True)
    )
    fitting = ranked.filter(pl.col("buses").cum_sum() <= MOST_BUSES).height
    return sorted(ranked["section"].head(max(fitting, 1)))


def _unbalance_in_piece(store: Store, piece: GridPiece) -> Floats:
    solved = piece.solve(store)
    return np.concatenate(
        [
            np.fmax.reduce(solved.bus_voltages.unbalance_percent(part), axis=1)
            for part in in_parts(len(solved.rows.bus_ids), solved.period)
        ]
    )


def _highest_unbalance(power_flow: PowerFlowOutput, bus_ids: list[str]) -> list[Any] | None:
    """Return each bus's highest voltage unbalance in percent, or None on a balanced network."""
    if not power_flow.terminal_count:
        return None
    highest = np.fmax.reduce(list(power_flow.map(_unbalance_in_piece, power_flow.pieces())))
    row_of_bus = {bus_id: row for row, bus_id in enumerate(power_flow.buses["bus_id"])}
    return _rounded(highest[[row_of_bus[bus_id] for bus_id in bus_ids]], 3)


def network_figure(
    calculation: Calculation, rates: pl.DataFrame, sections: list[int]
) -> dict[str, Any]:
    """Return the diagram: buses with their places, prices and rates, and links with loadings."""
    power_flow = calculation.settled.power_flow
    network = side_by_side([power_flow.networks(section)[-1] for section in sections])
    ids = [bus.bus_id for bus in network.buses]
    place = {bus_id: index for index, bus_id in enumerate(ids)}
    rates = pl.DataFrame({"bus_id": ids}).join(
        rates, on="bus_id", how="left", maintain_order="left"
    )
    branches = power_flow.branches.filter(pl.col("section").is_in(sections))
    loading = _rounded(100 * branches["highest_use"], 1)
    highest = dict(zip(branches["branch_id"], loading, strict=True))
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


def _extra_prices(bus_ids: list[str], given: Given) -> list[tuple[int, Floats]]:
    """Return what losses add to the price at those of the buses that a piece has, by place."""
    row_of_bus = given.piece.rows.row_of_bus
    period = given.period
    return [
        (place, period.price_per_mwh * period.loss_factors[row_of_bus[bus_id]].real)
        for place, bus_id in enumerate(bus_ids)
        if bus_id in row_of_bus
    ]


def price_figure(
    calculation: Calculation, rates: pl.DataFrame, sections: list[int]
) -> dict[str, Any]:
    """Return mean nodal prices by hour of day, for buses spread from cheapest to dearest."""
    solved = calculation.settled.solved
    ranked = rates.drop_nulls("price_per_mwh_time_weighted").sort(
        "price_per_mwh_time_weighted", "bus_id"
    )
    shown = ranked[np.unique(np.linspace(0, ranked.height - 1, HEATMAP_BUSES).round().astype(int))]
    month = Portion(solved, slice(0, solved.period.count))
    question = Question(month, partial(_extra_prices, shown["bus_id"].to_list()))
    extra = np.zeros((shown.height, solved.period.count))
    for answer in answers([question], sections=sections):
        for place, added in answer.value:
            extra[place, answer.piece.intervals] = added
    price_per_mwh = solved.prices.price_per_mwh
    hour = (
        interval_starts(solved.period)
        .dt.convert_time_zone(solved.period.zone.key)
        .dt.hour()
        .to_numpy()
    )
    by_hour = [hour == hour_of_day for hour_of_day in range(HOURS_PER_DAY)]
    return {
        "buses": shown["bus_id"].to_list(),
        "of": ranked.height,
        "supply": [round(float(price_per_mwh[during].mean()), 3) for during in by_hour],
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
