"""The checks that judge a month's meters as a whole, beside the month before.

They read that month's deliveries, so it need not be settled. A stage hashes what they find, so
another month's files make this one stale only by changing a finding.
"""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.engine.stage import Check, frame_digest
from gridsettle.errors import first_few
from gridsettle.metering.connections import valid_in
from gridsettle.metering.dials import rising_long_readings
from gridsettle.metering.findings import Flag, file_name
from gridsettle.metering.spans import START, bounds
from gridsettle.metering.suspects import MonthScale, with_materiality
from gridsettle.stages.metering.long_readings import file_order, long_history
from gridsettle.stages.metering.remembered import Kept, memo_name, remembered
from gridsettle.stages.metering.suspects import Found, find_suspects
from gridsettle.stages.metering.totals import month_totals
from gridsettle.warehouse.catalog import Severity

MAX_NAMED_METERS = 3


def overridable_check(name: str, description: str, remedy: str) -> Check:
    """Return a check that stops `issue`, whose remedy ends with the way to override it."""
    override = f'If the data is right, issue with --override {name}="the reason".'
    return Check(name, Severity.STOPS_ISSUE, description, f"{remedy} {override}")


RISING = overridable_check(
    "readings_not_cumulative",
    "No material meter has values that only rise, as those of a register do.",
    "If they are register reads, declare cumulative = true for their files under [[sources]] in "
    "site.toml.",
)
JUMP = overridable_check(
    "meter_jump_within_limit",
    "No material meter has about ten times the energy of the month before, or a tenth.",
    "Check the unit and the multiplier in both months, and correct the file or its entry under "
    "[[sources]] in site.toml.",
)
INJECTION = overridable_check(
    "generators_inject",
    "No material generator only withdraws.",
    'Injection is negative. Declare channel = "export" for its file under [[sources]] in '
    "site.toml, or correct its sign, or its kind in meters.csv.",
)
CHANNELS = overridable_check(
    "channels_not_missing",
    "No material channel of the month before is gone from a meter's readings.",
    "Deliver the channel, with zeros if it had no energy, or see whether [[sources]] in site.toml "
    "ignores it.",
)
FLAG_OF_CHECK = {
    RISING: "only_rises",
    JUMP: "meter_jump",
    INJECTION: "never_injects",
    CHANNELS: "channel_gone",
}


@dataclass(frozen=True)
class Judgement:
    """A flag for every suspect, and the detail of each check that failed, by its name."""

    flags: list[Flag]
    failures: dict[str, str]

    def verdict(self, check: Check) -> tuple[bool, str]:
        """Return whether a check passed, and what it found."""
        detail = self.failures.get(check.name, "Nothing material was found.")
        return check.name not in self.failures, detail


def month_before(inputs: MonthInputs) -> MonthInputs:
    """Return the inputs of the month before. What they consult stays out of this run's lineage."""
    return replace(inputs, month=inputs.month.plus(-1), consulted=set())


@dataclass(frozen=True)
class _Month:
    """All that the checks go by: as `MonthEvidence`, but with the hashes of the totals' files."""

    meters: pl.DataFrame
    long_readings: pl.DataFrame
    totals: list[str]
    totals_before: list[str]


def judge_meters(inputs: MonthInputs) -> Judgement:
    """Run the checks of the month's meters, unless they were run on the same evidence before."""
    before = month_before(inputs)
    meters = _meters(inputs, before)
    month = _Month(
        meters, _long_readings(inputs, meters), month_totals(inputs), month_totals(before)
    )
    name = memo_name(
        inputs,
        __name__,
        [frame_digest(meters), frame_digest(month.long_readings)],
        [month.totals, month.totals_before],
        inputs.settings.validation.model_dump(),
    )
    what = f"the check of {inputs.month}'s meters"
    known = remembered(inputs, name, what, lambda: Kept(facts=vars(_judge(inputs, month)))).facts
    flags: list[Flag] = [(flag, meter, None, detail) for flag, meter, _, detail in known["flags"]]
    if flags:
        inputs.consulted |= before.consulted
    return Judgement(flags, known["failures"])


def _judge(inputs: MonthInputs, month: _Month) -> Judgement:
    """Find the suspects batch by batch, and then which of them are material in the whole month."""
    batches = find_suspects(
        inputs, month.meters, month.long_readings, month.totals, month.totals_before
    )
    scale = _scale(batches)
    rules = inputs.settings.validation
    found = {
        RISING: _rising(inputs, month, pl.concat(batch.rising for batch in batches), scale),
        JUMP: with_materiality(pl.concat(batch.jumps for batch in batches), scale, rules),
        INJECTION: with_materiality(pl.concat(batch.reversed for batch in batches), scale, rules),
        CHANNELS: with_materiality(pl.concat(batch.missing for batch in batches), scale, rules),
    }
    flags: list[Flag] = []
    failures = {}
    for check, suspects in found.items():
        by_meter = suspects.unique("meter_id", keep="first", maintain_order=True)
        flags += [
            (FLAG_OF_CHECK[check], meter_id, None, as_sentence(detail))
            for meter_id, detail in by_meter.select("meter_id", "detail").rows()
        ]
        if by_meter["blocks"].any():
            failures[check.name] = _failure(by_meter.filter("blocks"))
    return Judgement(flags, failures)


def _scale(batches: list[Found]) -> MonthScale:
    """Add up the batches' energy, and their meters in each file."""
    kwh = np.concatenate([batch.expected_kwh for batch in batches]).sum()
    file_sizes = pl.concat(batch.file_sizes for batch in batches).group_by("source_file").sum()
    return MonthScale(float(kwh), file_sizes)


def as_sentence(detail: str) -> str:
    """Return a finding's detail with a capital and a full stop."""
    return f"{detail[0].upper()}{detail[1:]}."


def _failure(blocking: pl.DataFrame) -> str:
    """Name the meters that block, with the figures of the first few."""
    rows = blocking.select("meter_id", "detail").rows()
    named = [f"Meter {meter_id}: {detail}." for meter_id, detail in rows[:MAX_NAMED_METERS]]
    if others := [meter_id for meter_id, _ in rows[MAX_NAMED_METERS:]]:
        named.append(f"Likewise {first_few(others)}; see metering.flags.")
    return " ".join(named)


def _rising(
    inputs: MonthInputs, month: _Month, by_intervals: pl.DataFrame, scale: MonthScale
) -> pl.DataFrame:
    """Return the suspects whose values only rise: those `by_intervals`, and by long readings.

    Later readings count where they block. For lesser findings they would make each new delivery
    a reason to rerun the months before it.
    """
    rules = inputs.settings.validation

    def judged(readings: pl.DataFrame) -> pl.DataFrame:
        by_long_readings = rising_long_readings(readings, month.meters, inputs.period, rules)
        return with_materiality(pl.concat([by_intervals, by_long_readings]), scale, rules)

    every = month.long_readings.filter(unit="kWh")
    until_now = every.filter(bounds(inputs.period)[1] > START)
    so_far = judged(until_now)
    in_hindsight = so_far if until_now.height == every.height else judged(every)
    if so_far["blocks"].any() or in_hindsight["blocks"].any():
        return in_hindsight
    return so_far


def _long_readings(inputs: MonthInputs, meters: pl.DataFrame) -> pl.DataFrame:
    """Return all months' long readings of those of these meters that have a profile, in order."""
    is_billed = pl.col("meter_id").is_in(meters["meter_id"].implode())
    profiled = inputs.snapshot.meters.drop_nulls("profile")["meter_id"]
    return (
        inputs.once(long_history)
        .history.readings.filter(is_billed, pl.col("meter_id").is_in(profiled.implode()))
        .select(
            *("reading", "meter_id", "channel", "unit", "value"),
            *("start", "stop", "reading_start", "reading_stop"),
            source_file=file_name("file_rank", file_order(inputs) or [""]),
        )
    )


def _meters(inputs: MonthInputs, before: MonthInputs) -> pl.DataFrame:
    """Return the rows of `MonthEvidence.meters`."""
    period = inputs.period
    both_months = replace(period, start=before.period.start)
    held = (pl.col("stop") - pl.col("first")).sum()
    holders = (
        valid_in(inputs.snapshot.meters, both_months)
        .group_by("meter_id")
        .agg(changed_hands=(pl.col("account_id").n_unique() > 1) | (held < both_months.count))
    )
    return (
        inputs.connections.filter(pl.col("kind") != "unmetered")
        .group_by("meter_id", maintain_order=True)
        .agg(pl.col("kind", "annual_kwh").last(), held_hours=held * period.interval_hours)
        .join(holders, on="meter_id", maintain_order="left")
    )
