"""Stage: what SCADA measured, against what the meters and the model explain."""

import numpy as np
import polars as pl

from gridsettle.data_contracts.grid import ScadaComparison
from gridsettle.digests import digest
from gridsettle.engine.code_version import SOLVING
from gridsettle.engine.runner import Check, MonthRun, Output, Stage, frame_digest
from gridsettle.errors import SettlementError, first_few
from gridsettle.grid.arrays import Floats
from gridsettle.stages.results import Results

UNACCOUNTED = Check(
    "unaccounted_energy_within_limit",
    "issue",
    "Measured supply, less meters, less computed loss, is a small share of demand.",
    "Look at unaccounted_mw in grid.system_intervals for a missing meter or a wrong sign or "
    "unit, or raise max_unaccounted_percent under [validation] in site.toml.",
)
AGREEMENT = Check(
    "scada_agrees_with_power_flow",
    "nothing",
    "Measured branch flows and voltages are, on average, close to the computed ones.",
    "Look at grid.scada_comparison for a wrong switch state, tap, bus or sign.",
)
BRANCH_COLUMNS = {
    "branch_power": "p_from_mw",
    "branch_reactive_power": "q_from_mvar",
    "branch_current": "current_from_a",
}
RULES = {"max_unaccounted_percent", "max_flow_deviation_percent", "max_voltage_deviation_percent"}


def _measured_supply_mw(results: Results) -> Floats:
    """NaN in an interval for which any supply point lacks a value."""
    points = results.scada("supply_power")
    measured = np.full(results.period.count, np.nan)
    for index, network in enumerate(results.networks if points else ()):
        buses = sorted({supply.bus_id for supply in network.supplies})
        if lacking := [bus for bus in buses if bus not in points]:
            raise SettlementError(
                f"The supply at bus {first_few(lacking)} has no supply_power point, while "
                "others do.",
                "Measure every supply point, or none.",
                "scada_tags.csv",
            )
        during = results.system["network"].to_numpy() == index
        measured[during] = sum(points[bus]["value"].to_numpy()[during] for bus in buses)
    return measured


def _comparison(results: Results) -> pl.DataFrame:
    if not results.fact("scada", "points"):
        return pl.DataFrame()
    nominal_kv = {bus.bus_id: bus.nominal_kv for one in results.networks for bus in one.buses}
    found: list[tuple[pl.DataFrame, Floats, float]] = []
    for bus_id, rows in results.scada("bus_voltage").items():
        if bus_id in nominal_kv:
            base = nominal_kv[bus_id] if rows["unit"][0] == "kV" else 1
            found.append(
                (rows, np.abs(results.grid.voltage_pu[results.bus_ids.index(bus_id)]) * base, base)
            )
    for measures, column in BRANCH_COLUMNS.items():
        points = {
            name: rows
            for name, rows in results.scada(measures).items()
            if name in results.branch_ids
        }
        computed = (
            results.matrix("power_flow", "grid.branch_intervals", column) if points else np.empty(0)
        )
        for branch_id, rows in points.items():
            row = results.branch_ids.index(branch_id)
            topology = results.grid.topologies[
                results.grid.topology_index[results.branch_exists[row].argmax()]
            ]
            base = topology.end_rating_pu[row] * (
                topology.end_base_a[row] if measures == "branch_current" else 1
            )
            found.append((rows, computed[row], base))
    frames = [
        rows.with_columns(measured="value", computed=values)
        .with_columns(deviation_percent=100 * (pl.col("measured") - pl.col("computed")) / base)
        .drop_nulls("measured")
        for rows, values, base in found
    ]
    return pl.concat(frames) if frames else pl.DataFrame()


def _agreement(run: MonthRun, comparison: pl.DataFrame) -> tuple[bool, str]:
    if comparison.is_empty():
        return True, "No branch flow or bus voltage is measured."
    rules = run.snapshot.settings.validation
    limit = (
        pl.when(measures="bus_voltage")
        .then(rules.max_voltage_deviation_percent)
        .otherwise(rules.max_flow_deviation_percent)
    )
    points = (
        comparison.group_by("tag", "measures")
        .agg(mean=pl.col("deviation_percent").abs().mean())
        .sort("mean", "tag", descending=[True, False])
    )
    beyond = points.filter(pl.col("mean") > limit)
    listed = first_few(
        (
            f"{tag} by {mean:.2f}%"
            for tag, _, mean in (beyond if beyond.height else points).iter_rows()
        ),
        3,
    )
    return (
        beyond.is_empty(),
        f"On average, of rating or nominal voltage, these deviate most: {listed}.",
    )


def _compute(run: MonthRun) -> Output:
    results, hours = run.results, run.period.interval_hours
    measured_mw = _measured_supply_mw(results)
    unaccounted_mw = measured_mw - results.system["supply_mw"].to_numpy()
    known = ~np.isnan(unaccounted_mw)
    unaccounted_mwh = float(unaccounted_mw[known].sum()) * hours
    verdict = not results.scada("supply_power"), "The supply is not measured in any interval."
    if known.any():
        demand_mwh = np.maximum(results.energy[0][:, known], 0).sum() / 1000
        percent = 100 * unaccounted_mwh / max(demand_mwh, 1e-9)
        limit = run.snapshot.settings.validation.max_unaccounted_percent
        verdict = (
            bool(abs(percent) <= limit),
            (
                f"{unaccounted_mwh:,.3f} MWh is unaccounted for, {percent:.2f}% of demand in the "
                f"{known.sum():,} of {known.size:,} intervals with a measured supply; the limit "
                f"is {limit:g}%."
            ),
        )
    balance = pl.DataFrame(
        {"measured_supply_mw": measured_mw, "unaccounted_mw": unaccounted_mw}
    ).fill_nan(None)
    comparison = _comparison(results)
    return Output(
        {"balance": balance, ScadaComparison: comparison},
        {"unaccounted_mwh": unaccounted_mwh if known.any() else None},
        {UNACCOUNTED: verdict, AGREEMENT: _agreement(run, comparison)},
        frame_digest(balance),
    )


STAGE = Stage(
    "energy_balance",
    "Unaccounted energy, and measured flows and voltages beside the computed ones.",
    _compute,
    SOLVING,
    lambda run: {
        "SCADA limits": digest(run.snapshot.settings.validation.model_dump(include=RULES))
    },
    upstream=("intervals", "scada", "power_flow"),
    contracts=(ScadaComparison,),
    own_checks=(UNACCOUNTED, AGREEMENT),
)
