"""The totals of a month's interval readings, remembered for as long as its deliveries stay."""

import polars as pl

from gridsettle.digests import digest
from gridsettle.engine.code_version import stage_code_digest
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.metering.measured import daily_totals
from gridsettle.metering.totals import TOTALS, interval_totals
from gridsettle.stages.metering.long_readings import meters_with_long_steps
from gridsettle.stages.metering.registers import month_registers


def month_totals(inputs: MonthInputs) -> pl.DataFrame:
    """Return `TOTALS` of the month's interval readings. It need not be fit to settle."""
    delivered = inputs.deliveries("meter")
    if not delivered.pieces("readings") and not delivered.pieces("registers"):
        return pl.DataFrame(schema=TOTALS)
    store = inputs.snapshot.store
    known = store.recall(_memo_name(inputs))
    if known and store.can_reuse([known], f"the sum of {inputs.month}'s readings"):
        return store.get([known])
    registers, names = inputs.once(month_registers)
    pieces = delivered.ranked_among(names).pieces("readings")
    meters = inputs.snapshot.meters["meter_id"].unique().sort()
    days = daily_totals(pieces, registers.readings, meters, inputs.period, store.scratch)
    return remember_totals(inputs, days, names)


def remember_totals(inputs: MonthInputs, days: pl.DataFrame, names: list[str]) -> pl.DataFrame:
    """Store and return `TOTALS`, from the rows of daily_totals.sql and their files by rank."""
    totals = interval_totals(days, names)
    store = inputs.snapshot.store
    store.remember(_memo_name(inputs), store.put(totals))
    return totals


def _memo_name(inputs: MonthInputs) -> str:
    """Return where the totals are remembered, by all that decides which readings count."""
    month = inputs.month
    delivered = inputs.deliveries("meter")
    sources: list[object] = [list(delivered.sources("readings", month).items())]
    if delivered.pieces("registers"):
        around = inputs.deliveries("meter", [month.plus(-1), month, month.plus(1)], "registers")
        sources += [around.names, [piece.path.name for piece in around.pieces("registers")]]
        sources.append(meters_with_long_steps(inputs.snapshot))
    clock = [str(month), inputs.settings.timezone, inputs.settings.interval_minutes]
    return f"memos/{digest(sources, clock, stage_code_digest(__name__))}.json"
