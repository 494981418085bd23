"""The month's report and an account's statement. The report's script writes only text."""

from decimal import Decimal
from typing import Any

import polars as pl

from gridsettle.analysis.bus_rates import bus_rates
from gridsettle.analysis.calculation import Calculation
from gridsettle.data_contracts.components import BillGroup, names_in_group
from gridsettle.data_contracts.planning import Builds, ChosenPlans, LongTermPrices, Plans
from gridsettle.operations.status import scan_charges
from gridsettle.operations.summary import peaks_in_words, warnings_of
from gridsettle.operations.workspace import Workspace
from gridsettle.periods import Month
from gridsettle.report import figures
from gridsettle.report.statement import MOST_BRANCHES, statement_of
from gridsettle.report.templates import templates
from gridsettle.stages.allocation.assessments import Assessment

LARGEST_CHANGES = 10
MOST_BRANCH_PEAKS = 15
# With more, the page would be tens of megabytes.
MOST_ACCOUNTS = 50_000


def _render(name: str, calculation: Calculation, **values: Any) -> str:
    """Fill a template with `values`, and with what every page's head shows."""
    site = calculation.workspace.site.settings().name
    month = Month.parse(calculation.run.month).first_day
    return (
        templates()
        .get_template(name)
        .render(
            site=site,
            month=f"{month:%B %Y}",
            status=calculation.status,
            run=calculation.run,
            **values,
        )
    )


def _totals(lines: pl.LazyFrame) -> pl.DataFrame:
    """Return each account's total, the largest bill first."""
    totals = lines.group_by("account_id").agg(total=pl.col("amount").sum())
    return totals.sort(pl.col("total").abs(), "account_id", descending=[True, False]).collect()


def _bills(lines: pl.LazyFrame, totals: pl.DataFrame) -> pl.DataFrame:
    """Return the meters, subtotals and total of the accounts in `totals`, in that order."""
    amount = pl.col("amount")
    subtotals = {
        group.value: amount.filter(pl.col("component").is_in(names_in_group(group))).sum()
        for group in BillGroup
    }
    parts = (
        lines.filter(pl.col("account_id").is_in(totals["account_id"].implode()))
        .group_by("account_id")
        .agg(meters=pl.col("meter_id").unique().sort(), **subtotals)
    )
    return parts.collect().join(totals, on="account_id", maintain_order="right")


def _changes(calculation: Calculation, totals: pl.DataFrame) -> list[dict[str, Any]] | None:
    """Return the bills that changed most since the month before, if that is settled alike."""
    workspace = calculation.workspace
    if not (earlier := workspace.latest(Month.parse(calculation.run.month).plus(-1))):
        return None
    if earlier.currency != calculation.run.currency:
        return None
    before = _totals(scan_charges(workspace.store, earlier)).select("account_id", before="total")
    both = totals.join(before, on="account_id", how="full", coalesce=True).fill_null(Decimal(0))
    changes = both.with_columns(change=pl.col("total") - pl.col("before"))
    return (
        changes.sort(pl.col("change").abs(), "account_id", descending=[True, False])
        .head(LARGEST_CHANGES)
        .to_dicts()
    )


def _peaks(assessment: Assessment) -> dict[str, Any]:
    """Return a pool's peaks: the network's, and any own peaks of the most loaded branches."""
    own = pl.DataFrame()
    if assessment.peak_kind == "branch" and assessment.steps.height:
        order = ["loading_percent", "branch_id", "interval_start"]
        own = assessment.branch_peaks().sort(order, descending=[True, False, False])
    return {
        "words": peaks_in_words(assessment),
        "of_network": assessment.peaks,
        "of_branches": own.head(MOST_BRANCH_PEAKS).to_dicts(),
        "others": max(own.height - MOST_BRANCH_PEAKS, 0),
    }


def _study(workspace: Workspace) -> tuple[dict[str, Any] | None, dict[str, list[Any]] | None]:
    """Return the latest planning study's tables, and the points of its trade-off plot."""
    if not (studies := workspace.catalog.studies):
        return None, None
    latest = studies[-1]
    plans = latest.table(workspace.store, Plans)
    builds = latest.table(workspace.store, Builds)
    chosen = latest.table(workspace.store, ChosenPlans)
    prices = latest.table(workspace.store, LongTermPrices)
    rows = (
        chosen.join(plans.select("plan_id", "investment"), on="plan_id")
        .sort("robustness", "plan_id", descending=True)
        .to_dicts()
    )
    for row in rows:
        of_plan = builds.filter(plan_id=row["plan_id"])
        row["builds"] = of_plan.group_by("period", maintain_order=True).agg("facility_id").rows()
    points = plans.drop("study_id").with_columns(
        chosen=pl.col("plan_id").is_in(chosen["plan_id"].implode())
    )
    tables = {"id": studies[-1].study_id, "chosen": rows, "prices": prices.to_dicts()}
    return tables, points.to_dict(as_series=False) if rows else None


def month_report(calculation: Calculation) -> str:
    """Return the month's report as one HTML page that needs no other file."""
    from plotly.offline import get_plotlyjs

    run = calculation.run
    sections = figures.drawn_sections(calculation.settled.power_flow)
    rates = bus_rates(calculation, sections)
    totals = _totals(calculation.scan_lines())
    bills = _bills(calculation.scan_lines(), totals.head(MOST_ACCOUNTS))
    quality = calculation.settled.intervals.data_quality
    with_peaks = [assessment for assessment in calculation.assessments() if assessment.peaks]
    system_peaks = [peak for assessment in with_peaks for peak in assessment.peaks]
    study, plans = _study(calculation.workspace)
    return _render(
        "month.html",
        calculation,
        study=study,
        settled=calculation.settled,
        pots=calculation.settled.reconciliation.balances.to_dicts(),
        checks=[check for stage in run.stages.values() for check in stage.checks],
        quality=quality.drop("month", "meter_id").sum().row(0, named=True),
        warnings=warnings_of(calculation.workspace.store, run),
        peaks=[_peaks(assessment) for assessment in with_peaks],
        changes=_changes(calculation, totals),
        account_count=totals.height,
        drawn_buses=rates.height,
        plotly=get_plotlyjs(),
        data={
            "currency": run.currency,
            "plans": plans,
            "network": figures.network_figure(calculation, rates, sections),
            "prices": figures.price_figure(calculation, rates, sections),
            "system": figures.system_figure(calculation, system_peaks),
            "accounts": [
                (account, meters, *(f"{amount:,}" for amount in amounts))
                for account, meters, *amounts in bills.rows()
            ],
        },
    )


def statement(calculation: Calculation, account: str) -> str:
    """Return an account's statement as HTML.

    It leaves out file names and system figures, which could tell of other customers.
    """
    return _render(
        "statement.html",
        calculation,
        account=account,
        statement=statement_of(calculation, account),
        most_branches=MOST_BRANCHES,
    )
