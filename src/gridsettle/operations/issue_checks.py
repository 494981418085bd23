"""The checks that stop `issue`: the stages' own, and those that need the clock or the ledger."""

from datetime import UTC, datetime, timedelta

from gridsettle.engine.stage import Check
from gridsettle.operations.workspace import Workspace
from gridsettle.periods import Month, midnight
from gridsettle.stages.graph import STAGES
from gridsettle.stages.metering.month_checks import overridable_check
from gridsettle.warehouse.catalog import CheckResult, RunRecord, Severity

MONTH_ENDED = overridable_check(
    "month_has_ended",
    "The month is over, so its readings can be real.",
    "Wait for it, or check the dates in its deliveries.",
)
SAME_CURRENCY = overridable_check(
    "currency_unchanged",
    "A correction is in the currency in which the month was issued.",
    "Put the currency in site.toml back. If it changes from a later month, close the issued "
    "months first.",
)
OVERRIDABLE = [
    *(
        check.name
        for stage in STAGES.values()
        for check in stage.checks
        if check.severity is Severity.STOPS_ISSUE
    ),
    MONTH_ENDED.name,
    SAME_CURRENCY.name,
]


def failed_checks(workspace: Workspace, run: RunRecord) -> list[CheckResult]:
    """Return the checks that stand in the way of issuing a run now."""
    of_stages = [check for check in run.failed_checks if check.severity is Severity.STOPS_ISSUE]
    found = {
        MONTH_ENDED: _too_early(workspace, Month.parse(run.month)),
        SAME_CURRENCY: _other_currency(workspace, run),
    }
    return of_stages + [_failure(check, detail) for check, detail in found.items() if detail]


def _failure(check: Check, detail: str) -> CheckResult:
    return CheckResult(
        name=check.name, severity=check.severity, passed=False, detail=detail, remedy=check.remedy
    )


def _too_early(workspace: Workspace, month: Month) -> str | None:
    settings = workspace.site.settings()
    waiting = timedelta(days=settings.validation.issue_after_days)
    first_day = month.plus(1).first_day + waiting
    if datetime.now(UTC) >= midnight(first_day, settings.zone):
        return None
    if waiting:
        return f"By issue_after_days in site.toml, {month} can be issued from {first_day}."
    return f"{month} has not ended, and can be issued from {first_day}."


def _other_currency(workspace: Workspace, run: RunRecord) -> str | None:
    issues = workspace.catalog.issues_of(run.month)
    if not issues or issues[-1].currency == run.currency:
        return None
    return (
        f"{run.month} was issued in {issues[-1].currency}. This would reverse all of it, and bill "
        f"it again in {run.currency} without any conversion."
    )
