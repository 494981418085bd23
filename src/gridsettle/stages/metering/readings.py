"""Stage: delivered meter readings, revised and summed to settlement intervals."""

import polars as pl

from gridsettle.data_contracts.metering import Flags, Quarantine, Superseded
from gridsettle.digests import digest
from gridsettle.engine.code_version import READING
from gridsettle.engine.runner import MonthRun, Output, Stage, frame_digest
from gridsettle.errors import SettlementError
from gridsettle.metering.cumulative_reads import RegisterEnergy, register_energy
from gridsettle.metering.findings import flag_rows, quarantine_summary, read_pieces
from gridsettle.metering.measured import measure


def _registers(run: MonthRun) -> tuple[RegisterEnergy, list[str]]:
    """Register energy and the month's files. A neighbouring month may hold the closing read."""
    own = run.deliveries("meter")
    if not own.pieces("registers"):
        return register_energy(pl.DataFrame(), run.period, run.snapshot.store.scratch), own.names
    around = run.deliveries("meter", [run.month.plus(step) for step in (-1, 0, 1)])
    dials = read_pieces(around.pieces("registers"), "registers").collect()
    found = register_energy(dials, run.period, run.snapshot.store.scratch)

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


def _sources(run: MonthRun) -> dict[str, str]:
    registers, names = run.once(_registers)
    sources = run.deliveries("meter").sources("readings", run.month)
    if registers.readings.height:
        at_edge = (pl.col("interval_start") <= run.period.start) | (
            pl.col("interval_start") + pl.duration(minutes=pl.col("minutes")) >= run.period.end
        )
        edges = frame_digest(registers.readings.filter(at_edge))
        sources["register readings at the month's edges"] = digest(edges, names, registers.flags)
    return sources | {"registry": frame_digest(run.connections.drop("power_factor"))}


def _compute(run: MonthRun) -> Output:
    own, connections = run.deliveries("meter"), run.connections
    if not own.parts:
        raise SettlementError(
            f"There are no readings for {run.month}.", "Deliver them.", "inbox/meter"
        )
    registers, names = run.once(_registers)
    ranked = own.ranked_among(names)
    measured = measure(
        ranked.pieces("readings"),
        registers,
        read_pieces(ranked.pieces("rejects"), "rejects").collect(),
        connections,
        names,
        run.period,
        run.snapshot.store.scratch,
    )
    return Output(
        {
            "measured": measured.intervals,
            Superseded: measured.superseded,
            Quarantine: measured.quarantine,
            Flags: flag_rows([*own.notes(run.month), *measured.flags]),
        },
        {"files": names, "quarantine": quarantine_summary(measured.quarantine)},
    )


STAGE = Stage(
    "readings",
    "Meter readings from the inbox, with revisions resolved and unusable rows quarantined.",
    _compute,
    READING,
    _sources,
    contracts=(Quarantine, Superseded, Flags),
)
