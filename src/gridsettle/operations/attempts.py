"""Months whose first run began and never published, so that they are tried again.

A month that nobody has asked for is left alone. The note is written as the run begins, so it also
outlives a run that was killed.
"""

from dataclasses import dataclass
from datetime import datetime

from gridsettle.errors import SettlementError
from gridsettle.operations.workspace import Workspace
from gridsettle.periods import Month


@dataclass(frozen=True)
class Attempt:
    """A run that began and did not publish. `refusal` says why it stopped, if it knew."""

    refusal: str | None


def _name(month: Month) -> str:
    return f"attempts/{month}.json"


def note_attempt(
    workspace: Workspace, month: Month, refusal: SettlementError | None = None
) -> None:
    """Remember that a month was asked for, unless it is settled already or not yet over."""
    this_month = Month.of(datetime.now(workspace.site.settings().zone).date())
    if month < this_month and str(month) not in workspace.catalog.latest:
        reason = str(refusal).splitlines()[0] if refusal else None
        workspace.store.remember(_name(month), vars(Attempt(reason)))


def last_attempt(workspace: Workspace, month: Month) -> Attempt | None:
    """Return the note on a month. It means nothing once the month is settled."""
    stored = workspace.store.recall(_name(month))
    return Attempt(**stored) if stored else None
