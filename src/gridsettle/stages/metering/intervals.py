"""Stage: a value for every registered meter in every interval, with its quality and method."""

from dataclasses import dataclass

import polars as pl

from gridsettle.data_contracts.metering import (
    Connections,
    DataQuality,
    Intervals,
    MonthFlags,
    SupplyReadings,
)
from gridsettle.digests import buffer_digest, digest
from gridsettle.engine.memory import release_memory
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.engine.stage import Check, Computed, Stage, frame_digest
from gridsettle.engine.table_parts import WrittenParts, write_parts
from gridsettle.errors import first_few
from gridsettle.grid.arrays import Floats
from gridsettle.metering.energy import interval_rows
from gridsettle.metering.findings import Flag, at_minute, flag_rows
from gridsettle.metering.quality import (
    data_quality,
    estimation_verdict,
    meter_sums,
    overdue_verdict,
    spikes,
    total,
)
from gridsettle.metering.residual import negative_residual
from gridsettle.periods import Month
from gridsettle.site.settings import Validation
from gridsettle.stages.grid.solving import network_sources
from gridsettle.stages.metering.fill_batches import FillBatch, fill_batches
from gridsettle.stages.metering.filling import Delivered, Filling, plan_filling
from gridsettle.stages.metering.long_readings import site_shapes
from gridsettle.stages.metering.month_checks import FLAG_OF_CHECK, judge_meters
from gridsettle.stages.metering.other_months import shapes_with_residual, supply_readings
from gridsettle.stages.metering.outputs import IntervalsOutput, ReadingsOutput, ScadaOutput
from gridsettle.warehouse.catalog import Severity
from gridsettle.warehouse.store import Store

ESTIMATION = Check(
    "estimation_within_limit",
    Severity.STOPS_RUN,
    "No more of the month, or of any meter, is estimated than site.toml allows.",
    "Deliver the missing readings, correct the dates in meters.csv, or raise the limit under "
    "[validation] in site.toml.",
)
OVERDUE = Check(
    "long_readings_not_overdue",
    Severity.STOPS_ISSUE,
    "Few profiled meters have gone a whole reading cycle without a reading.",
    "Deliver the missing readings, or raise the limit under [validation] in site.toml.",
)
RESIDUAL_SIGN = Check(
    "residual_load_not_negative",
    Severity.STOPS_ISSUE,
    "Where a meter has the residual profile, the supply covers the other meters and the losses.",
    "Look for a missing generator, or a wrong sign or unit of the supply or of a meter.",
)
# Within a piece, a batch is filled while the one before it is being written.
BATCHES_IN_PIECE = 6
RULES = {
    "default_power_factor",
    "spike_factor",
    "spike_min_kwh",
    "max_estimated_percent",
    "max_meter_estimated_percent",
    "max_overdue_percent",
}


@dataclass(frozen=True)
class _Plan:
    """What both the stage's sources and its computation need."""

    delivered: Delivered
    filling: Filling
    residual_kwh: Floats | None
    supply: pl.DataFrame
    flags: list[Flag]


def _plan(inputs: MonthInputs, readings: ReadingsOutput, scada: ScadaOutput) -> _Plan:
    """Work out how the month is filled, without filling it yet."""
    lines = readings.quarantine_summary
    hint = f" Quarantined: {first_few(lines, 3)}." if lines else ""
    delivered = Delivered(readings.measured, readings.gaps, readings.files, scada.values, hint)
    residuals: dict[Month, Floats] = {}
    filling = plan_filling(inputs, delivered, shapes_with_residual(inputs, residuals))
    residual = residuals.get(inputs.month)
    supply, flags = supply_readings(inputs, readings.supply)
    return _Plan(delivered, filling, residual, supply, flags)


def _sources(inputs: MonthInputs, readings: ReadingsOutput, scada: ScadaOutput) -> dict[str, str]:
    # Hashing the estimates, not the files around, leaves the month fresh unless they move.
    plan = inputs.once(_plan, readings, scada)
    filling = plan.filling
    sources = {
        "estimates": digest(
            [file.sha256 for file in filling.by_series],
            [frame_digest(rows) for rows in (filling.by_shape, filling.overdue)],
        ),
        **{
            f"profile: {name}": buffer_digest(weights.data)
            for name, weights in filling.weights.items()
        },
        "registry": inputs.once(_registry_digest),
        "validation rules": digest(inputs.settings.validation.model_dump(include=RULES)),
    }
    if filling.readings.height:
        sources["profiled energy"] = frame_digest(filling.readings_with_file_names())
    if plan.supply.height:
        sources["supply readings"] = digest(frame_digest(plan.supply), plan.flags)
    if plan.residual_kwh is not None:
        sources["residual load"] = buffer_digest(plan.residual_kwh.data)
        sources |= network_sources(inputs)
    judgement = inputs.once(judge_meters)
    if judgement.flags:
        sources["suspect meters"] = digest(judgement.flags, judgement.failures)
    if inputs.switched_off:
        sources["without"] = inputs.switched_off
    return sources


def _registry_digest(inputs: MonthInputs) -> str:
    return frame_digest(inputs.connections)


@dataclass(frozen=True)
class _Piece:
    """Some batches of meters to fill and write. `files` has the delivered files by rank."""

    batches: list[FillBatch]
    month: Month
    files: list[str]
    rules: Validation
    switched_off: str | None


@dataclass(frozen=True)
class _Figures:
    """A batch's `meter_sums` and spikes, and a hash of its energy alone."""

    sums: pl.DataFrame
    spikes: list[Flag]
    digest: str


def _fill(store: Store, piece: _Piece) -> tuple[WrittenParts, list[_Figures]]:
    """Give each batch its energy in every interval, and write it as a file."""
    figures = []

    def rows(batch: FillBatch) -> pl.DataFrame:
        energy = batch.energy(store)
        off = energy.connections["meter_id"].eq_missing(piece.switched_off).to_numpy()
        energy.kwh[off] = energy.kvarh[off] = 0
        values = digest([buffer_digest(matrix.data) for matrix in (energy.kwh, energy.kvarh)])
        flags = spikes(energy, batch.period, piece.rules)
        figures.append(_Figures(meter_sums(energy), flags, values))
        return interval_rows(energy, piece.files, batch.period)

    return write_parts(store, piece.month, Intervals, map(rows, piece.batches)), figures


def _fill_month(inputs: MonthInputs, plan: _Plan) -> tuple[WrittenParts, list[_Figures]]:
    """Fill and write all of the month's batches."""
    batches = fill_batches(inputs, plan.delivered, plan.filling)
    pieces = (
        _Piece(
            batches[first : first + BATCHES_IN_PIECE],
            inputs.month,
            plan.filling.files,
            inputs.settings.validation,
            inputs.switched_off,
        )
        for first in range(0, len(batches), BATCHES_IN_PIECE)
    )
    results = list(inputs.inbox.batch_executor.map(_fill, pieces))
    release_memory()
    written = WrittenParts.joined(parts for parts, _ in results)
    return written, [batch for _, figures in results for batch in figures]


def compute_intervals(
    inputs: MonthInputs, readings: ReadingsOutput, scada: ScadaOutput
) -> Computed[IntervalsOutput]:
    """Give every connection its energy in every interval, from readings or else estimates."""
    connections = inputs.connections
    period = inputs.period
    rules = inputs.settings.validation
    plan = inputs.once(_plan, readings, scada)
    written, filled = _fill_month(inputs, plan)
    sums = pl.concat(batch.sums for batch in filled)
    spike_flags = [flag for batch in filled for flag in batch.spikes]
    negative = negative_residual(plan.residual_kwh, period)
    judgement = inputs.once(judge_meters)
    flags = flag_rows([*spike_flags, *judgement.flags, *plan.flags, *negative])
    quality = data_quality(sums, readings.quarantine, pl.concat([flags, readings.flags]))
    within_limit, detail = estimation_verdict(sums, rules)
    if not within_limit:
        detail += plan.delivered.hint + _unknown_profiles(inputs)
    return Computed(
        {
            Intervals: written,
            DataQuality: quality,
            MonthFlags: flags,
            "users": connections,
            Connections: connections.with_columns(
                valid_from=at_minute(period, pl.col("first") * period.minutes),
                valid_to=at_minute(period, pl.col("stop") * period.minutes),
            ),
            SupplyReadings: plan.supply,
        },
        _facts(sums) | {"overdue_meters": plan.filling.overdue["meter_id"].n_unique()},
        {
            ESTIMATION: (within_limit, detail),
            OVERDUE: overdue_verdict(plan.filling.overdue, connections, period, rules),
            RESIDUAL_SIGN: (not negative, negative[0][3] if negative else "It is never negative."),
            **{check: judgement.verdict(check) for check in FLAG_OF_CHECK},
        },
        digest([batch.digest for batch in filled], inputs.once(_registry_digest)),
    )


def _facts(sums: pl.DataFrame) -> dict[str, float]:
    """Return the month's totals and counts, which `IntervalsOutput` reads, from `meter_sums`."""
    return {
        "meters": sums.height,
        "demand_mwh": total(sums, "demand_kwh") / 1000,
        "generation_mwh": total(sums, "generation_kwh") / 1000,
        "estimated_intervals": int(total(sums, "estimated_intervals")),
        "substituted_intervals": int(total(sums, "substituted_intervals")),
        "meters_at_default_power_factor": int(total(sums, "at_default")),
        "profiled_meters": int((sums["profiled_intervals"] > 0).sum()),
        "profiled_mwh": total(sums, "profiled_kwh") / 1000,
        "meters_estimated_by_profile": int((sums["awaited_intervals"] > 0).sum()),
        "estimated_by_profile_mwh": total(sums, "awaited_kwh") / 1000,
    }


def _unknown_profiles(inputs: MonthInputs) -> str:
    """Return a hint on the profiles that name no shape, whose register reads are estimated."""
    shapes = inputs.once(site_shapes)
    names = inputs.connections["profile"].drop_nulls().str.to_lowercase().unique().sort()
    unknown = [f"'{name}'" for name in names if not shapes.knows(name)]
    if not unknown:
        return ""
    hint = f" The profile {first_few(unknown, 3)} in meters.csv is not a shape."
    if unreadable := shapes.tables().unreadable:
        hint += f" It may be in {unreadable[0].where}, which is not read: {unreadable[0].problem}"
    return hint


STAGE = Stage(
    IntervalsOutput,
    "Validated energy for every meter and interval: long readings spread by their shapes, gaps "
    "filled, and each value labelled.",
    compute_intervals,
    _sources,
    contracts=(Intervals, Connections, DataQuality, MonthFlags, SupplyReadings),
    own_checks=(ESTIMATION, OVERDUE, RESIDUAL_SIGN, *FLAG_OF_CHECK),
    frees_inputs=True,
)
