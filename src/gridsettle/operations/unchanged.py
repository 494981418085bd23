"""Find the months in which a run would compute nothing and publish nothing."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile

from gridsettle.engine.deliveries import Inbox
from gridsettle.engine.tracking import UNTRACKED
from gridsettle.errors import SettlementError
from gridsettle.operations.workspace import Workspace, substance
from gridsettle.periods import Month
from gridsettle.warehouse.pruning import Pruning


def unchanged_months(workspace: Workspace, months: Sequence[Month], usage: bool) -> list[Month]:
    """Return the months before the first that needs a run. Later ones may rest on that.

    `usage` says whether the run asks for the usage tables.
    """
    if str(months[0]) not in workspace.catalog.latest:
        return []
    try:
        inbox = replace(workspace.inbox(), tracker=UNTRACKED)
        return list(takewhile(lambda month: _is_unchanged(workspace, inbox, month, usage), months))
    except (SettlementError, OSError):  # the run meets it again, and its failure is recorded
        return []


def _is_unchanged(workspace: Workspace, inbox: Inbox, month: Month, usage: bool) -> bool:
    """Say whether intact stored results make up the very run that is published."""
    store = workspace.store
    latest = workspace.latest(month)
    if not latest or latest.failed_stages:
        return False
    if any(inbox.snapshot.files.get(name) != file for name, file in latest.files.items()):
        return False
    if Pruning.of(store).has_pruned(latest):
        return False
    if store.faults_of(map(store.table_path, latest.table_files)):
        return False
    run = workspace.begin(month, inbox)
    run.inputs.wants_usage = usage
    if not all(run.reuse(name) for name in run.stages):
        return False
    return substance(run.record(latest.run_id)) == substance(latest)
