"""Which months are stale, and why."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal

import polars as pl

from gridsettle.billing.ledger import differences
from gridsettle.engine.deliveries import Inbox
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.errors import SettlementError
from gridsettle.operations.attempts import last_attempt
from gridsettle.operations.workspace import Workspace
from gridsettle.periods import Month
from gridsettle.stages.allocation.outputs import (
    NetworkAllocationOutput,
)
from gridsettle.stages.allocation.peak_window import closes_window, earlier_months
from gridsettle.stages.billing.outputs import ChargesOutput
from gridsettle.stages.graph import STAGES
from gridsettle.stages.grid.outputs import (
    PowerFlowOutput,
)
from gridsettle.stages.metering.months import months_with_readings
from gridsettle.stages.settled_month import SettledMonth
from gridsettle.warehouse.catalog import RunRecord, read_run
from gridsettle.warehouse.store import Store


@dataclass(frozen=True)
class MonthStatus:
    """`unissued` is true while the latest calculation holds anything that the ledger lacks.

    `failed` is true of a missing month for which a run has begun.
    """

    month: Month
    state: Literal["missing", "draft", "stale", "issued"]
    run: RunRecord | None = None
    version: int = 0
    unissued: bool = False
    reasons: list[str] = field(default_factory=list)
    stale_stages: list[str] = field(default_factory=list)
    failed: bool = False


def changes(before: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    return [
        f"{label} "
        f"{'added' if label not in before else 'removed' if label not in now else 'changed'}"
        for label in dict.fromkeys([*before, *now])
        if before.get(label) != now.get(label)
    ]


def charge_lines_of(store: Store, run: RunRecord) -> pl.DataFrame:
    return SettledMonth(store, run).charges.lines


def unissued_lines(workspace: Workspace, run: RunRecord) -> pl.DataFrame:
    store, issues = workspace.store, workspace.catalog.issues_of(run.month)
    latest = charge_lines_of(store, run)
    if not issues:
        return latest
    if issues[-1].run_id == run.run_id:
        return latest.clear()
    return differences(charge_lines_of(store, read_run(store, issues[-1].run_id)), latest)


def statuses(workspace: Workspace, months: Iterable[Month] | None = None) -> list[MonthStatus]:
    """By default every month that is settled or has readings."""
    inbox = workspace.inbox()
    if months is None:
        months = {Month.parse(month) for month in workspace.catalog.latest}
        try:
            months |= set(months_with_readings(inbox))
        except SettlementError:
            if not months:  # otherwise each settled month shows it as its reason
                raise
    known: dict[Month, MonthStatus] = {}
    return [_status(workspace, inbox, month, known) for month in sorted(months)]


def _missing(workspace: Workspace, month: Month) -> MonthStatus:
    if not (attempt := last_attempt(workspace, month)):
        return MonthStatus(month, "missing")
    reason = f"failed: {attempt.refusal}" if attempt.refusal else "has not finished"
    return MonthStatus(month, "missing", reasons=[f"its last run {reason}"], failed=True)


def _status(
    workspace: Workspace, inbox: Inbox, month: Month, known: dict[Month, MonthStatus]
) -> MonthStatus:
    if month in known:
        return known[month]
    if not (record := workspace.latest(month)):
        return _missing(workspace, month)

    run = workspace.begin(month, inbox)
    reasons: list[str] = []
    stale: list[str] = []
    for name, stage in STAGES.items():
        if name in record.failed_stages:  # no bill needs it, so it must not hold up an issue
            continue
        follows = any(other in stale for other in stage.upstream)
        found = []
        try:
            if not (follows and stage.sources_need_upstream):
                found = changes(
                    record.stages[name].sources if name in record.stages else {}, run.sources(name)
                )
            if stage.output is NetworkAllocationOutput:
                found += _stale_year(workspace, run.inputs, known)
        except SettlementError as error:
            found = [f"cannot be rerun: {error.where}: {error.problem}"]
        reasons += found
        if found or follows:
            stale.append(name)
        else:
            run.adopt(record.stages[name])

    version = len(workspace.catalog.issues_of(month))
    unissued = not version or not unissued_lines(workspace, record).is_empty()
    state: Literal["stale", "draft", "issued"] = (
        "stale" if stale else "draft" if unissued else "issued"
    )
    known[month] = MonthStatus(
        month, state, record, version, unissued, list(dict.fromkeys(reasons)), stale
    )
    return known[month]


def _stale_year(
    workspace: Workspace, inputs: MonthInputs, known: dict[Month, MonthStatus]
) -> list[str]:
    """An earlier month that is about to be rerun may move the year's peak or its true-up."""
    return [
        f"rests on {month}, which is stale"
        for part in inputs.tariff_parts
        for month in earlier_months(inputs, part)
        if (ChargesOutput if closes_window(inputs, part) else PowerFlowOutput).stage_name
        in _status(workspace, inputs.inbox, month, known).stale_stages
    ]
