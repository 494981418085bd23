"""Stage: a value for every registered meter in every interval, with its quality and method."""

import hashlib
from dataclasses import replace
from datetime import timedelta

import numpy as np
import polars as pl

from gridsettle import sql
from gridsettle.data_contracts.metering import DataQuality, Flags, Intervals, Meters
from gridsettle.digests import digest
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.engine.stage import Check, Computed, Stage, frame_digest
from gridsettle.errors import SettlementError, first_few
from gridsettle.metering.cumulative_reads import register_energy
from gridsettle.metering.energy import DEFAULT, assemble, gaps_in, interval_rows
from gridsettle.metering.estimation import ESTIMATES, Estimator
from gridsettle.metering.findings import at_minute, flag_rows, read_pieces
from gridsettle.metering.quality import data_quality, energy_flags, estimation_verdict
from gridsettle.metering.revisions import usable_readings
from gridsettle.stages.long_tables import by_meter
from gridsettle.stages.metering.outputs import (
    ConnectionEnergy,
    IntervalsOutput,
    ReadingsOutput,
    ScadaOutput,
)
from gridsettle.warehouse.catalog import Severity

ESTIMATION = Check(
    "estimation_within_limit",
    Severity.STOPS_RUN,
    "No more of the month, or of any meter, is estimated than site.toml allows.",
    "Deliver the missing readings, correct the dates in meters.csv, or raise the limit under "
    "[validation] in site.toml.",
)
RULES = {
    "default_power_factor",
    "spike_factor",
    "spike_min_kwh",
    "max_estimated_percent",
    "max_meter_estimated_percent",
}


def _estimates(inputs: MonthInputs, readings: ReadingsOutput, scada: ScadaOutput) -> pl.DataFrame:
    """Estimate what the readings lack. Only meters with gaps are looked up in other months."""
    period = inputs.period
    scratch = inputs.snapshot.store.scratch
    measured = readings.measured(["user_index", "slot", "kwh"])
    gaps = gaps_in(measured, inputs.connections, period.count)
    if gaps.is_empty():
        return pl.DataFrame(schema=ESTIMATES)

    meters = gaps["meter_id"].unique().to_list()
    before = inputs.settings.period(inputs.month.plus(-1))
    window = replace(period, start=before.start, end=period.end + timedelta(hours=25))
    around = inputs.deliveries("meter", [inputs.month.plus(step) for step in (-1, 0, 1)])
    dials = read_pieces(around.pieces("registers"), "registers").filter(
        pl.col("meter_id").is_in(meters)
    )
    registers = register_energy(dials.collect(), window, scratch).readings
    with usable_readings(
        around.pieces("readings"), registers, window, scratch, meters
    ) as connection:
        history = sql.fetch(connection, "ingest/active_readings")
    scada_kwh = {
        meter: rows["value"].to_numpy() * 1000 * period.interval_hours
        for meter, rows in scada.values.points("meter_power").items()
    }
    estimator = Estimator(period, window, inputs.settings.validation)
    return estimator.estimate(gaps, history, inputs.connections, scada_kwh)


def _sources(inputs: MonthInputs, readings: ReadingsOutput, scada: ScadaOutput) -> dict[str, str]:
    # Hashing the estimates, not the files around, leaves the month fresh unless they move.
    return {
        "estimates": frame_digest(inputs.once(_estimates, readings, scada)),
        **({"without": inputs.switched_off} if inputs.switched_off else {}),
        "registry": frame_digest(inputs.connections),
        "validation rules": digest(inputs.settings.validation.model_dump(include=RULES)),
    }


def _quarantine_hint(readings: ReadingsOutput) -> str:
    lines = readings.quarantine_summary
    return f" Quarantined: {first_few(lines, 3)}." if lines else ""


def compute_intervals(
    inputs: MonthInputs, readings: ReadingsOutput, scada: ScadaOutput
) -> Computed[IntervalsOutput]:
    """Give every connection its energy in every interval, from readings or else estimates."""
    connections = inputs.connections
    period = inputs.period
    rules = inputs.settings.validation
    estimates = inputs.once(_estimates, readings, scada)
    if (hopeless := estimates.filter(pl.col("kwh").is_nan())).height:
        meters = connections[hopeless["user_index"].unique(maintain_order=True)]["meter_id"]
        raise SettlementError(
            f"Meter {first_few(meters)} lacks readings that nothing can stand in for, first at "
            f"{period.label(hopeless['slot'][0])}.{_quarantine_hint(readings)}",
            "Deliver them, or give the meter its valid_from and valid_to in meters.csv.",
            "inbox/meter",
        )
    energy = assemble(
        readings.measured(),
        estimates,
        connections,
        period.count,
        rules.default_power_factor,
    )
    off = connections["meter_id"].eq_missing(inputs.switched_off).to_numpy()
    energy.kwh[off] = energy.kvarh[off] = 0
    flags = flag_rows(energy_flags(energy, period, rules))
    quality = data_quality(
        energy,
        readings.quarantine,
        pl.concat([flags, readings.flags]),
    )
    within_limit, detail = estimation_verdict(energy, rules)
    in_memory = ConnectionEnergy(connections, period, energy.kwh, energy.kvarh)
    values = [hashlib.sha256(matrix.data).hexdigest() for matrix in (energy.kwh, energy.kvarh)]
    return Computed(
        {
            Intervals: (
                interval_rows(energy, readings.files, period, part)
                for part in by_meter(connections, period)
            ),
            DataQuality: quality,
            Flags: flags,
            "users": connections,
            Meters: connections.with_columns(
                valid_from=at_minute(period, pl.col("first") * period.minutes),
                valid_to=at_minute(period, pl.col("stop") * period.minutes),
            ),
        },
        {
            "meters": quality.height,
            "demand_mwh": float(energy.kwh.sum(where=energy.kwh > 0)) / 1000,
            "generation_mwh": abs(float(energy.kwh.sum(where=energy.kwh < 0))) / 1000,
            "estimated_intervals": int(quality["estimated_intervals"].sum()),
            "substituted_intervals": int(quality["substituted_intervals"].sum()),
            "meters_at_default_power_factor": int(
                np.any(energy.reactive_method == DEFAULT, axis=1).sum()
            ),
        },
        {ESTIMATION: (within_limit, detail + ("" if within_limit else _quarantine_hint(readings)))},
        digest(values, frame_digest(connections)),
        output=lambda stored: IntervalsOutput(stored, in_memory),
    )


STAGE = Stage(
    IntervalsOutput,
    "Validated energy for every meter and interval, with gaps filled and each value labelled.",
    compute_intervals,
    _sources,
    contracts=(Intervals, Meters, DataQuality, Flags),
    own_checks=(ESTIMATION,),
)
