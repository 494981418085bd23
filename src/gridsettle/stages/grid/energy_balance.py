"""Stage: what supply meters and SCADA measured, against what the meters and the model explain."""

from typing import Any

import numpy as np
import polars as pl

from gridsettle.data_contracts.grid import ScadaComparison, SupplyBalance
from gridsettle.digests import digest
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.engine.stage import Check, Computed, Stage, frame_digest
from gridsettle.grid.arrays import Floats
from gridsettle.metering.supply import MeasuredSupply, measure_supply, unaccounted_mw
from gridsettle.stages.grid.outputs import (
    EnergyBalanceOutput,
    PowerFlowOutput,
)
from gridsettle.stages.grid.scada_comparison import AGREEMENT, agreement_verdict, compare_with_scada
from gridsettle.stages.metering.outputs import (
    IntervalsOutput,
    ScadaOutput,
)
from gridsettle.stages.metering.readings import supply_meters
from gridsettle.warehouse.catalog import Severity

UNACCOUNTED = Check(
    "unaccounted_energy_within_limit",
    Severity.STOPS_ISSUE,
    "Measured supply, less meters, less computed loss, is a small share of demand.",
    "Look at unaccounted_mw in grid.system_intervals for a missing meter or a wrong sign or "
    "unit, or raise max_unaccounted_percent under [validation] in site.toml.",
)
RULES = {"max_unaccounted_percent", "max_flow_deviation_percent", "max_voltage_deviation_percent"}


def _measured_supply(
    inputs: MonthInputs, intervals: IntervalsOutput, scada: ScadaOutput, power_flow: PowerFlowOutput
) -> MeasuredSupply:
    in_force = [
        (bus_ids, power_flow.network_index == index)
        for index, bus_ids in enumerate(power_flow.supply_buses)
    ]
    return measure_supply(
        supply_meters(inputs),
        intervals.supply_readings,
        scada.values.supply_mw,
        in_force,
        inputs.period,
    )


def _month_balance(
    measured_mw: Floats, computed_mw: Floats, demand_kwh: Floats, interval_hours: float
) -> dict[str, Any]:
    """Return the row of grid.supply_balance."""
    known = ~np.isnan(measured_mw)
    measured_mwh = float(measured_mw[known].sum()) * interval_hours
    computed_mwh = float(computed_mw[known].sum()) * interval_hours
    demand_mwh = max(float(demand_kwh[known].sum()) / 1000, 1e-9)
    figures = {
        "measured_mwh": measured_mwh,
        "computed_mwh": computed_mwh,
        "unaccounted_mwh": measured_mwh - computed_mwh,
        "unaccounted_percent": 100 * (measured_mwh - computed_mwh) / demand_mwh,
    }
    return {
        "supply_mwh": float(computed_mw.sum()) * interval_hours,
        "measured_intervals": int(known.sum()),
        **(figures if known.any() else dict.fromkeys(figures)),
    }


def _unaccounted_verdict(
    inputs: MonthInputs, month: dict[str, Any], expected: bool
) -> tuple[bool, str]:
    """`expected` says whether the site has anything that should measure its supply."""
    if not month["measured_intervals"]:
        return not expected, "The supply is not measured in any interval."
    limit_percent = inputs.settings.validation.max_unaccounted_percent
    return abs(month["unaccounted_percent"]) <= limit_percent, (
        f"{month['unaccounted_mwh']:,.3f} MWh is unaccounted for, "
        f"{month['unaccounted_percent']:.2f}% of demand in the {month['measured_intervals']:,} of "
        f"{inputs.period.count:,} intervals with a measured supply; the limit is "
        f"{limit_percent:g}%."
    )


def _sources(inputs: MonthInputs, intervals: IntervalsOutput) -> dict[str, str]:
    sources = {"SCADA limits": digest(inputs.settings.validation.model_dump(include=RULES))}
    if (meters := supply_meters(inputs)).height:
        sources["supply meters"] = digest(
            frame_digest(meters), frame_digest(intervals.supply_readings)
        )
    return sources


def compute_energy_balance(
    inputs: MonthInputs, intervals: IntervalsOutput, scada: ScadaOutput, power_flow: PowerFlowOutput
) -> Computed[EnergyBalanceOutput]:
    """Subtract the computed supply from the measured one, and compare the other SCADA points."""
    measured = _measured_supply(inputs, intervals, scada, power_flow)
    expected = bool(supply_meters(inputs).height or scada.values.supply_mw)
    demand_kwh = power_flow.demand_kwh
    balance = pl.DataFrame(
        {
            "measured_supply_mw": np.where(measured.by_interval, measured.mw, np.nan),
            "unaccounted_mw": unaccounted_mw(measured, power_flow.supply_mw, demand_kwh),
        }
    ).fill_nan(None)
    month = _month_balance(
        measured.mw, power_flow.supply_mw, demand_kwh, inputs.period.interval_hours
    )
    comparison = compare_with_scada(scada.values, power_flow)
    return Computed(
        {"balance": balance, SupplyBalance: pl.DataFrame([month]), ScadaComparison: comparison},
        month,
        {
            UNACCOUNTED: _unaccounted_verdict(inputs, month, expected),
            AGREEMENT: agreement_verdict(inputs.settings, comparison),
        },
        frame_digest(balance),
    )


STAGE = Stage(
    EnergyBalanceOutput,
    "Unaccounted energy, and measured flows and voltages beside the computed ones.",
    compute_energy_balance,
    _sources,
    contracts=(SupplyBalance, ScadaComparison),
    own_checks=(UNACCOUNTED, AGREEMENT),
)
