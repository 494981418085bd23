"""Stage: what SCADA measured, against what the meters and the model explain."""

import numpy as np
import polars as pl

from gridsettle.data_contracts.grid import ScadaComparison
from gridsettle.digests import digest
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.engine.stage import Check, Computed, Stage, frame_digest
from gridsettle.errors import SettlementError, first_few
from gridsettle.grid.arrays import Floats
from gridsettle.stages.grid.outputs import (
    EnergyBalanceOutput,
    PowerFlowOutput,
)
from gridsettle.stages.grid.scada_comparison import AGREEMENT, agreement_verdict, compare_with_scada
from gridsettle.stages.metering.outputs import (
    ConnectionEnergy,
    IntervalsOutput,
    ScadaOutput,
    ScadaValues,
)
from gridsettle.warehouse.catalog import Severity

UNACCOUNTED = Check(
    "unaccounted_energy_within_limit",
    Severity.STOPS_ISSUE,
    "Measured supply, less meters, less computed loss, is a small share of demand.",
    "Look at unaccounted_mw in grid.system_intervals for a missing meter or a wrong sign or "
    "unit, or raise max_unaccounted_percent under [validation] in site.toml.",
)
RULES = {"max_unaccounted_percent", "max_flow_deviation_percent", "max_voltage_deviation_percent"}


def _measured_supply_mw(scada: ScadaValues, power_flow: PowerFlowOutput) -> Floats:
    """Sum the supply points in each interval. The sum is NaN where any of them lacks a value."""
    points = scada.points("supply_power")
    measured = np.full(power_flow.period.count, np.nan)
    for index, network in enumerate(power_flow.networks if points else ()):
        buses = sorted({supply.bus_id for supply in network.supplies})
        if lacking := [bus for bus in buses if bus not in points]:
            raise SettlementError(
                f"The supply at bus {first_few(lacking)} has no supply_power point, while "
                "others do.",
                "Measure every supply point, or none.",
                "scada_tags.csv",
            )
        during = power_flow.network_index == index
        measured[during] = sum(points[bus]["value"].to_numpy()[during] for bus in buses)
    return measured


def _unaccounted_verdict(
    energy: ConnectionEnergy, unaccounted_mw: Floats, limit_percent: float
) -> tuple[bool, str]:
    """Compare the unaccounted energy with the demand of the intervals in which it is known."""
    known = ~np.isnan(unaccounted_mw)
    unaccounted_mwh = float(unaccounted_mw[known].sum()) * energy.period.interval_hours
    demand_mwh = np.maximum(energy.kwh[:, known], 0).sum() / 1000
    percent = 100 * unaccounted_mwh / max(demand_mwh, 1e-9)
    return bool(abs(percent) <= limit_percent), (
        f"{unaccounted_mwh:,.3f} MWh is unaccounted for, {percent:.2f}% of demand in the "
        f"{known.sum():,} of {known.size:,} intervals with a measured supply; the limit "
        f"is {limit_percent:g}%."
    )


def _sources(inputs: MonthInputs) -> dict[str, str]:
    return {"SCADA limits": digest(inputs.settings.validation.model_dump(include=RULES))}


def compute_energy_balance(
    inputs: MonthInputs, intervals: IntervalsOutput, scada: ScadaOutput, power_flow: PowerFlowOutput
) -> Computed[EnergyBalanceOutput]:
    """Subtract the computed supply from the measured one, and compare the other SCADA points."""
    rules = inputs.settings.validation
    measured_mw = _measured_supply_mw(scada.values, power_flow)
    unaccounted_mw = measured_mw - power_flow.supply_mw
    known = ~np.isnan(unaccounted_mw)
    unaccounted_mwh = None
    if known.any():
        unaccounted_mwh = float(unaccounted_mw[known].sum()) * inputs.period.interval_hours
        limit_percent = rules.max_unaccounted_percent
        verdict = _unaccounted_verdict(intervals.energy, unaccounted_mw, limit_percent)
    else:
        has_points = bool(scada.values.points("supply_power"))
        verdict = (not has_points, "The supply is not measured in any interval.")
    balance = pl.DataFrame(
        {"measured_supply_mw": measured_mw, "unaccounted_mw": unaccounted_mw}
    ).fill_nan(None)
    comparison = compare_with_scada(scada.values, power_flow)
    return Computed(
        {"balance": balance, ScadaComparison: comparison},
        {"unaccounted_mwh": unaccounted_mwh},
        {UNACCOUNTED: verdict, AGREEMENT: agreement_verdict(inputs.settings, comparison)},
        frame_digest(balance),
    )


STAGE = Stage(
    EnergyBalanceOutput,
    "Unaccounted energy, and measured flows and voltages beside the computed ones.",
    compute_energy_balance,
    _sources,
    contracts=(ScadaComparison,),
    own_checks=(UNACCOUNTED, AGREEMENT),
)
