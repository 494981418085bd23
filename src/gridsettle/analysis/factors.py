"""Work out a table of loss factors and network rates from settled months."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import polars as pl

from gridsettle.analysis.unpublished import (
    find_tariff,
    holding_from,
    inbox_of_run,
    settle_as_recorded,
)
from gridsettle.billing.money import Money
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.engine.snapshot import Snapshot
from gridsettle.errors import SettlementError, first_few
from gridsettle.operations.status import statuses
from gridsettle.operations.workspace import Workspace
from gridsettle.periods import Month
from gridsettle.site.bands import OTHER
from gridsettle.site.tariffs import TariffFile
from gridsettle.stages.allocation.classes import require_class_column
from gridsettle.stages.rates.base_months import BaseMonth, large_meters
from gridsettle.stages.rates.choices import Choices
from gridsettle.stages.rates.table import Sums, rate_rows
from gridsettle.stages.settled_month import SettledMonth


@dataclass(frozen=True)
class Factors:
    """Loss factors and network rates, and what they rest on.

    table: the rows of rates/NAME.csv.
    months: each one's run_id, status, methods, supply_mwh, loss_mwh and loss_surplus.
    notes: what to know before using them, as sentences.
    paths: the table's file and its statement, once they are written.
    """

    table: pl.DataFrame
    months: pl.DataFrame
    notes: list[str]
    paths: tuple[Path, ...] = ()


@dataclass(frozen=True)
class Derivation:
    """Factors, with the site's files `today`, the choices, and any other tariff behind them."""

    factors: Factors
    today: Snapshot
    choices: Choices
    tariff: TariffFile | None
    currency: str


def derive_factors(
    workspace: Workspace, months: Sequence[Month], choices: Choices, tariff: str | Path | None
) -> Derivation:
    """Work out the table. The methods are those of `tariff`, or else those that were billed."""
    runs = [workspace.settled(month) for month in months]
    currencies = list(dict.fromkeys(run.currency for run in runs))
    if len(currencies) > 1:
        raise SettlementError(
            f"The months were settled in {' and '.join(currencies)}.", "Take those of one currency."
        )
    inbox = workspace.inbox()
    today = inbox.snapshot
    require_class_column(today)
    other = None if tariff is None else find_tariff(workspace, inbox, tariff)
    store = workspace.store
    settled = [SettledMonth(store, run) for run in runs]
    throughout = holding_from(months[0], other.tariff) if other else None
    if throughout:
        settled = settle_as_recorded(workspace, runs, throughout)
    # Fresh views of the months, whose arrays are let go before the next is read.
    large = large_meters(map(replace, settled), choices)

    def opened() -> Iterator[BaseMonth]:
        for month, run in zip(settled, runs, strict=True):
            workspace.progress(f"{month.month} factors and rates")
            inputs = MonthInputs(
                inbox_of_run(workspace, run, throughout), month.month, workspace.latest
            )
            yield BaseMonth(replace(month), inputs, today, large)

    sums = Sums.of(opened(), choices.method)
    table, notes = rate_rows(sums, choices, [*today.settings.bands, OTHER])
    described = _month_rows(workspace, settled)
    factors = Factors(table, described, [*notes, *_month_notes(described, choices)])
    return Derivation(factors, today, choices, other, currencies[0])


def _month_rows(workspace: Workspace, months: Sequence[SettledMonth]) -> pl.DataFrame:
    """Describe the months, as `Factors.months` does."""
    rows = []
    found = statuses(workspace, [settled.month for settled in months])
    for settled, status in zip(months, found, strict=True):
        assert status.run
        offset_cents = sum(pot.adjustment_cents for pot in settled.network_allocation.pots)
        rows.append(
            {
                "month": str(settled.month),
                "run_id": status.run.run_id,
                "status": status.state,
                "loss_method": settled.loss_allocation.method,
                "network_method": settled.network_allocation.method,
                "supply_mwh": settled.power_flow.supply_mwh,
                "loss_mwh": settled.power_flow.loss_mwh,
                "loss_surplus": Money(settled.run.decimals).to_decimal(-offset_cents),
            }
        )
    return pl.DataFrame(rows)


def _month_notes(months: pl.DataFrame, choices: Choices) -> Iterator[str]:
    """Yield what is unusual in the months, or in how their methods carry over to a table."""
    if stale := months.filter(status="stale")["month"].to_list():
        yield (
            f"The site or the code has changed since {first_few(stale)} was settled. The figures "
            "are those of the runs as they were; see `gridsettle status`."
        )
    if choices.method == "allocated" and months["loss_method"].str.contains("marginal").any():
        yield (
            "The loss method marginal collects more than the losses, so they were allocated by "
            "reconciled, which scales the same signal to them."
        )
    if surplus := months["loss_surplus"].sum():
        yield (
            f"The rates return the network charges as billed, after a loss surplus of "
            f"{surplus:,} was taken off. If the tariff that uses them has no such surplus, give "
            'it scale = "revenue".'
        )
