"""The totals of a month's interval readings, remembered for as long as its deliveries stay."""

from dataclasses import dataclass

from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.metering.batches import StoredRange
from gridsettle.metering.channel_sums import ChannelSums
from gridsettle.metering.daily_totals import interval_totals
from gridsettle.metering.measured import channel_sums
from gridsettle.periods import Period
from gridsettle.stages.metering.interval_readings import (
    has_interval_readings,
    readings_sources,
    stored_ranges,
)
from gridsettle.stages.metering.registers import month_registers
from gridsettle.stages.metering.remembered import Kept, keep, memo_name, remembered
from gridsettle.warehouse.store import Store


@dataclass(frozen=True)
class _Batch:
    readings: StoredRange
    names: list[str]
    period: Period


def month_totals(inputs: MonthInputs) -> list[str]:
    """Return the hashes of the files with the month's `TOTALS`. It need not be fit to settle."""
    if not has_interval_readings(inputs):
        return []

    def add_up() -> Kept:
        names = inputs.once(month_registers).names
        batches = (_Batch(readings, names, inputs.period) for readings in stored_ranges(inputs))
        parts = inputs.inbox.executor.map(_add_up, batches)
        return Kept({"totals": [sha256 for files in parts for sha256 in files]})

    what = f"the sum of {inputs.month}'s readings"
    return remembered(inputs, _memo_name(inputs), what, add_up).tables["totals"]


def _add_up(store: Store, batch: _Batch) -> list[str]:
    sums = channel_sums(batch.readings.scan(), batch.period, store.scratch)
    return store_totals(store, sums, batch.names, batch.period)


def store_totals(store: Store, sums: ChannelSums, names: list[str], period: Period) -> list[str]:
    """Store a batch's `TOTALS`, and return their file's hash if there are any."""
    totals = interval_totals(sums, names, period)
    return [store.put(totals)] if totals.height else []


def remember_totals(inputs: MonthInputs, files: list[str]) -> None:
    """Keep what `store_totals` gave for each of the month's batches, for `month_totals`."""
    keep(inputs, _memo_name(inputs), Kept({"totals": files}))


def _memo_name(inputs: MonthInputs) -> str:
    return memo_name(inputs, __name__, readings_sources(inputs))
