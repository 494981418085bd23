"""Where a month's interval readings are stored: the delivered ones, and its registers' steps."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import polars as pl

from gridsettle.engine.code_version import code_digest
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.engine.stage import frame_digest
from gridsettle.metering.batches import PieceIndex, StoredRange
from gridsettle.metering.connections import valid_in
from gridsettle.periods import Month, Period
from gridsettle.stages.metering.registers import month_registers
from gridsettle.stages.metering.remembered import Kept, contents, memo_name, remembered
from gridsettle.warehouse.store import Store

# Makes rows of some meters' `READINGS` in a period, given a scratch folder.
Summary = Callable[[pl.LazyFrame, Period, Path], pl.DataFrame]


def has_interval_readings(inputs: MonthInputs) -> bool:
    """Say whether any delivery or register gives the month an interval reading."""
    delivered = inputs.inbox.select("meter", [inputs.month], "readings")
    return bool(delivered.parts or inputs.once(month_registers).steps)


def readings_sources(inputs: MonthInputs) -> object:
    """Return all that decides which of the month's interval readings count. None is read."""
    registers = inputs.once(month_registers)
    steps = [(piece.path.name, piece.ranks) for piece in registers.steps]
    return contents(inputs.deliveries("meter")), registers.names, steps


def stored_ranges(inputs: MonthInputs) -> list[StoredRange]:
    """Cut the month's interval readings into batches. Ranks follow `MonthRegisters.names`."""
    registers = inputs.once(month_registers)
    delivered = inputs.deliveries("meter").ranked_among(registers.names)
    index = PieceIndex([*delivered.pieces("readings"), *registers.steps])
    # Other months' meters must not move the cut, or a damaged file could not be made again.
    registry = inputs.snapshot.meters.select("meter_id", "valid_from", "valid_to")
    return index.cut_readings(valid_in(registry, inputs.period)["meter_id"], inputs.period.count)


def look_up(
    inputs: MonthInputs, month: Month, meters: pl.Series, summary: Summary
) -> list[pl.DataFrame]:
    """Return a summary of some meters' interval readings in any month, in parts.

    `meters` are in order. The summary is kept for as long as they and the readings stay.
    """
    if meters.is_empty():
        return []
    inputs.deliveries("meter", [month], "readings")
    if inputs.inbox.select("meter", [month], "registers").parts:
        inputs.deliveries("meter", [month.plus(step) for step in (-1, 0, 1)], "registers")
    # Only those files have a bearing on the summary, so no others join the run's lineage.
    other = replace(inputs, month=month, consulted=set())
    if not has_interval_readings(other):
        return []

    def summarise() -> Kept:
        batches = (
            _LookUp(stored, stored.meters.among(meters), other.period, summary)
            for stored in stored_ranges(other)
        )
        wanted = (batch for batch in batches if batch.meters.len() and batch.stored.pieces)
        parts = inputs.inbox.executor.map(_summarise, wanted)
        return Kept({"summary": [sha256 for sha256 in parts if sha256]})

    code = summary.__name__, code_digest(summary.__module__)
    name = memo_name(
        other, __name__, code, readings_sources(other), frame_digest(meters.to_frame())
    )
    kept = remembered(inputs, name, f"a summary of {month}'s readings", summarise)
    return [inputs.snapshot.store.get([sha256]) for sha256 in kept.tables["summary"]]


@dataclass(frozen=True)
class _LookUp:
    stored: StoredRange
    meters: pl.Series
    period: Period
    summary: Summary


def _summarise(store: Store, batch: _LookUp) -> str | None:
    """Store a batch's summary, and return its hash unless it is empty."""
    readings = batch.stored.scan_only(batch.meters).collect()
    if readings.is_empty():
        return None
    return store.put(batch.summary(readings.lazy(), batch.period, store.scratch))
