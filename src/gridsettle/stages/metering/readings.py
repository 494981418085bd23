"""Stage: delivered meter readings, revised and summed to settlement intervals."""

import polars as pl

from gridsettle.data_contracts.metering import Flags, Quarantine, Superseded
from gridsettle.digests import digest
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.engine.stage import Computed, Stage, frame_digest
from gridsettle.errors import SettlementError
from gridsettle.metering.cumulative_reads import RegisterEnergy, register_energy
from gridsettle.metering.findings import flag_rows, quarantine_summary, read_pieces
from gridsettle.metering.measured import measure
from gridsettle.stages.metering.outputs import (
    ReadingsOutput,
)


def _registers(inputs: MonthInputs) -> tuple[RegisterEnergy, list[str]]:
    """Register energy and the month's files. A neighbouring month may hold the closing read."""
    own = inputs.deliveries("meter")
    if not own.pieces("registers"):
        return register_energy(
            pl.DataFrame(), inputs.period, inputs.snapshot.store.scratch
        ), own.names
    around = inputs.deliveries("meter", [inputs.month.plus(step) for step in (-1, 0, 1)])
    dials = read_pieces(around.pieces("registers"), "registers").collect()
    found = register_energy(dials, inputs.period, inputs.snapshot.store.scratch)

    # Ranks are renumbered among the files that count, so that others cannot disturb them.
    used = {*own.names, *(around.names[rank] for rank in found.readings["file_rank"].unique())}
    names = [name for name in around.names if name in used]
    ranks = {rank: names.index(name) for rank, name in enumerate(around.names) if name in used}
    renumber = pl.col(r"^(file|rival)_rank$").replace_strict(
        ranks, default=None, return_dtype=pl.Int32
    )
    return RegisterEnergy(
        found.readings.with_columns(renumber), found.losers.with_columns(renumber), found.flags
    ), names


def _sources(inputs: MonthInputs) -> dict[str, str]:
    registers, names = inputs.once(_registers)
    sources = inputs.deliveries("meter").sources("readings", inputs.month)
    if registers.readings.height:
        at_edge = (pl.col("interval_start") <= inputs.period.start) | (
            pl.col("interval_start") + pl.duration(minutes=pl.col("minutes")) >= inputs.period.end
        )
        edges = frame_digest(registers.readings.filter(at_edge))
        sources["register readings at the month's edges"] = digest(edges, names, registers.flags)
    return sources | {"registry": frame_digest(inputs.connections.drop("power_factor"))}


def compute_readings(inputs: MonthInputs) -> Computed[ReadingsOutput]:
    """Resolve revisions among the delivered readings, and sum them to settlement intervals."""
    own = inputs.deliveries("meter")
    connections = inputs.connections
    if not own.parts:
        raise SettlementError(
            f"There are no readings for {inputs.month}.", "Deliver them.", "inbox/meter"
        )
    registers, names = inputs.once(_registers)
    ranked = own.ranked_among(names)
    measured = measure(
        ranked.pieces("readings"),
        registers,
        read_pieces(ranked.pieces("rejects"), "rejects").collect(),
        connections,
        names,
        inputs.period,
        inputs.snapshot.store.scratch,
    )
    return Computed(
        {
            "measured": measured.intervals,
            Superseded: measured.superseded,
            Quarantine: measured.quarantine,
            Flags: flag_rows([*own.notes(inputs.month), *measured.flags]),
        },
        {"files": names, "quarantine": quarantine_summary(measured.quarantine)},
    )


STAGE = Stage(
    ReadingsOutput,
    "Meter readings from the inbox, with revisions resolved and unusable rows quarantined.",
    compute_readings,
    _sources,
    contracts=(Quarantine, Superseded, Flags),
)
