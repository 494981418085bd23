"""The checks that judge a month's meters as a whole, beside the month before.

They read that month's deliveries, so it need not be settled. A stage hashes what they find, so
another month's files make this one stale only by changing a finding.
"""

from dataclasses import dataclass, replace

import polars as pl

from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.engine.stage import Check
from gridsettle.errors import first_few
from gridsettle.metering.connections import valid_in
from gridsettle.metering.dials import rising_intervals, rising_long_readings
from gridsettle.metering.directions import missing_channels, withdrawing_generators
from gridsettle.metering.findings import Flag, file_name
from gridsettle.metering.jumps import meter_jumps
from gridsettle.metering.suspects import MonthEvidence, with_materiality
from gridsettle.metering.totals import long_totals
from gridsettle.stages.metering.long_readings import file_order, long_history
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


def judge_meters(inputs: MonthInputs) -> Judgement:
    """Run the checks of the month's meters."""
    before = month_before(inputs)
    evidence = _evidence(inputs, before)
    found = {
        RISING: _rising(evidence),
        JUMP: with_materiality(meter_jumps(evidence), evidence),
        INJECTION: with_materiality(withdrawing_generators(evidence), evidence),
        CHANNELS: with_materiality(missing_channels(evidence), evidence),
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
    if flags:
        inputs.consulted |= before.consulted
    return Judgement(flags, failures)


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


def _rising(evidence: MonthEvidence) -> pl.DataFrame:
    """Return the suspects whose values only rise.

    Later readings count where they block. For lesser findings they would make each new delivery
    a reason to rerun the months before it.
    """
    intervals = rising_intervals(evidence)

    def judged(with_later: bool) -> pl.DataFrame:
        suspects = pl.concat([intervals, rising_long_readings(evidence, with_later)])
        return with_materiality(suspects, evidence)

    so_far = judged(with_later=False)
    in_hindsight = judged(with_later=True)
    if so_far["blocks"].any() or in_hindsight["blocks"].any():
        return in_hindsight
    return so_far


def _evidence(inputs: MonthInputs, before: MonthInputs) -> MonthEvidence:
    """Gather what the meters that are billed by readings have in this month and the one before."""
    meters = _meters(inputs, before)
    is_billed = pl.col("meter_id").is_in(meters["meter_id"].implode())
    profiled = inputs.snapshot.meters.drop_nulls("profile")["meter_id"]
    long_readings = (
        inputs.once(long_history)
        .history.readings.filter(is_billed, pl.col("meter_id").is_in(profiled.implode()))
        .with_columns(source_file=file_name("file_rank", file_order(inputs) or [""]))
    )

    def totals(month: MonthInputs) -> pl.DataFrame:
        intervals = month_totals(month).filter(is_billed)
        return pl.concat([intervals, long_totals(long_readings, month.period)])

    rules = inputs.settings.validation
    return MonthEvidence(
        inputs.period,
        rules,
        meters,
        totals(inputs),
        totals(before),
        long_readings.filter(unit="kWh"),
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
