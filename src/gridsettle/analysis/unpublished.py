"""Settle months under other tariffs or without a meter, and publish nothing."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import cache
from itertools import takewhile
from pathlib import Path

from gridsettle.engine.deliveries import Inbox
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.engine.runner import MonthRun
from gridsettle.engine.snapshot import Snapshot
from gridsettle.errors import SettlementError, first_few
from gridsettle.operations.workspace import Workspace
from gridsettle.periods import Month
from gridsettle.site.documents import parse_document
from gridsettle.site.tariffs import Tariff, TariffFile
from gridsettle.stages.allocation.outputs import LossAllocationOutput
from gridsettle.stages.graph import STAGES
from gridsettle.stages.grid.outputs import (
    EnergyBalanceOutput,
)
from gridsettle.stages.settled_month import SettledMonth
from gridsettle.text import decode
from gridsettle.warehouse.catalog import RunRecord

BILLING_STAGES = {name: stage for name, stage in STAGES.items() if stage.needed_for_bills}


def find_tariff(workspace: Workspace, inbox: Inbox, name: str | Path) -> TariffFile:
    """Return the tariff in the file of that name, or else the site's version with that id."""
    for path in (Path(name), workspace.site.root / name):
        if path.is_file():
            text = decode(path.read_bytes(), str(name))[0]
            return TariffFile(str(name), text, parse_document(Tariff, text, str(name)))
    by_id = {file.tariff.id: file for file in inbox.snapshot.tariffs}
    if name not in by_id:
        raise SettlementError(
            f"'{name}' is neither a tariff file nor a tariff's id.",
            f"The site has {first_few(by_id)}.",
        )
    return by_id[str(name)]


def holding_from(month: Month, tariff: Tariff) -> TariffFile:
    """Return a tariff as the only version from a month on, whatever its own dates."""
    dated = tariff.model_copy(update={"effective_from": month.first_day, "effective_to": None})
    return TariffFile(tariff.id, "", dated)


def settle(
    workspace: Workspace,
    inbox: Inbox,
    months: Sequence[Month],
    tariff: Tariff | None = None,
    without: tuple[str, list[SettledMonth]] | None = None,
) -> list[SettledMonth]:
    """Settle the months without publishing them.

    A `tariff` holds throughout them, whatever its own dates. `without` is a meter to switch off,
    with the months as they were settled with it.
    """
    if tariff:
        inbox = with_tariffs(inbox, [holding_from(months[0], tariff)])
    records: dict[Month, RunRecord] = {}
    runs = []
    for index, month in enumerate(months):
        inputs = MonthInputs(
            inbox, month, lambda other: records.get(other) or workspace.latest(other)
        )
        run = MonthRun(BILLING_STAGES, inputs)
        if without:
            inputs.switched_off, base = without
            # SCADA saw the grid as it was, so unaccounted energy stays what it was.
            run.adopt(base[index].run.stages[EnergyBalanceOutput.stage_name])
        records[month] = run.record(f"comparison-{month}")
        runs.append(SettledMonth(workspace.store, records[month]))
    return runs


def settle_in_edition(
    workspace: Workspace, inbox: Inbox, months: Sequence[Month], edition: int
) -> list[SettledMonth]:
    """Settle the months with every tariff version in an edition, without publishing them.

    So are the earlier months of a year's window, or a true-up would bear the whole year's change.
    """
    versions = inbox.snapshot.tariffs
    inbox = with_tariffs(
        inbox, [replace(file, tariff=file.tariff.in_edition(edition)) for file in versions]
    )

    @cache
    def record(month: Month) -> RunRecord:
        inputs = MonthInputs(inbox, month, record)
        return MonthRun(BILLING_STAGES, inputs).record(f"comparison-{month}")

    return [SettledMonth(workspace.store, record(month)) for month in months]


def inbox_of_run(workspace: Workspace, run: RunRecord, version: TariffFile | None) -> Inbox:
    """Return the site's files as a run saw them, with its own tariffs or with another."""
    inbox = Inbox(Snapshot.of_run(workspace.store, run), workspace.progress)
    return with_tariffs(inbox, [version]) if version else inbox


def settle_as_recorded(
    workspace: Workspace, runs: Sequence[RunRecord], version: TariffFile
) -> list[SettledMonth]:
    """Bill some runs' own readings and power flows under another tariff."""
    records: dict[Month, RunRecord] = {}
    for run in runs:
        month = Month.parse(run.month)
        inputs = MonthInputs(inbox_of_run(workspace, run, version), month, records.get)
        again = MonthRun(BILLING_STAGES, inputs)
        # An older version stored its power flows in a form that nothing new is billed from.
        if SettledMonth(workspace.store, run).power_flow.is_in_pieces:
            for name in takewhile(lambda name: name != LossAllocationOutput.stage_name, STAGES):
                again.adopt(run.stages[name])
        records[month] = again.record(f"comparison-{month}")
    return [SettledMonth(workspace.store, record) for record in records.values()]


def with_tariffs(inbox: Inbox, versions: list[TariffFile]) -> Inbox:
    """Return a copy of the site's files with other tariff versions."""
    inbox = copy(inbox)
    inbox.snapshot = copy(inbox.snapshot)
    inbox.snapshot.tariffs = versions
    return inbox
