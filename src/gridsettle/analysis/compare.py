"""Settle the same months under other tariffs, or without a meter. Nothing is published."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import polars as pl

from gridsettle.allocation.inputs import KWH_PER_MWH
from gridsettle.allocation.registry import LATEST_EDITION
from gridsettle.engine.deliveries import Inbox
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.engine.runner import MonthRun
from gridsettle.errors import SettlementError, first_few
from gridsettle.operations.workspace import Workspace
from gridsettle.periods import Month
from gridsettle.site.documents import parse_document
from gridsettle.site.tariff_rules import LossRule, NetworkRule
from gridsettle.site.tariffs import Pools, Tariff, TariffFile
from gridsettle.stages.allocation.portions import Given, Portion, Question, answers
from gridsettle.stages.graph import STAGES
from gridsettle.stages.grid.outputs import (
    EnergyBalanceOutput,
)
from gridsettle.stages.settled_month import SettledMonth
from gridsettle.text import decode
from gridsettle.warehouse.catalog import RunRecord

EDITIONS = range(1, LATEST_EDITION + 1)
BILLING_STAGES = {name: stage for name, stage in STAGES.items() if stage.needed_for_bills}
# From averaged to cost-causality tariffs, one change at a time (Vignolo 2007, chapter 5).
STEPS = {
    "averaged": ("average", "postage_energy"),
    "peak": ("average", "postage_peak"),
    "locational": ("average", "amp_mile_peak"),
    "reconciled_losses": ("reconciled", "amp_mile_peak"),
    "marginal_losses": ("marginal", "amp_mile_peak"),
}


@dataclass(frozen=True)
class Comparison:
    """Bills in each `case`, a tariff, an edition or a meter less, against the tariff in force.

    `decomposition` has each account's averaged bill, the four steps, and their sum as `change`.
    `effects` is empty unless a meter is left out.
    """

    by_account: pl.DataFrame
    by_kind: pl.DataFrame
    decomposition: pl.DataFrame
    effects: pl.DataFrame


def compare(
    workspace: Workspace,
    months: Sequence[Month],
    tariffs: Sequence[str | Path] = (),
    without: str | None = None,
    edition: int | None = None,
) -> Comparison:
    """Settle the months in each case, and compare the bills.

    The cases are each of `tariffs`, the site's own in another `edition`, and `without` a meter.
    """
    if edition is not None and edition not in EDITIONS:
        raise SettlementError(
            f"There is no edition {edition!r}.", f"Use one of: {first_few(EDITIONS)}."
        )
    inbox = workspace.inbox()
    candidates = [_find_tariff(workspace, inbox, name) for name in tariffs]
    base = _settle(workspace, inbox, months)
    ids = [tariff.id for tariff in candidates]
    cases = {}
    for name, tariff in zip(tariffs, candidates, strict=True):
        is_unique = ids.count(tariff.id) == 1 and tariff.id != f"edition {edition}"
        label = tariff.id if is_unique else str(name)
        cases[label] = _settle(workspace, inbox, months, tariff)
    if edition is not None:
        cases[f"edition {edition}"] = _settle_in_edition(workspace, inbox, months, edition)
    effects = pl.DataFrame()
    if without is not None:
        if not any(without in run.intervals.connections["meter_id"] for run in base):
            raise SettlementError(
                f"There is no meter '{without}' in these months.", "Check the id in meters.csv."
            )
        absent = _settle(workspace, inbox, months, without=(without, base))
        cases[f"without {without}"] = absent
        effects = _effects(base, absent, without)

    baseline = _amounts(inbox, base, "baseline")
    changes = pl.concat(
        pl.concat([baseline, _amounts(inbox, runs, "amount")], how="diagonal").with_columns(
            case=pl.lit(label)
        )
        for label, runs in (cases or {"in force": base}).items()
    )

    def summed(key: str) -> pl.DataFrame:
        """Return each case's baseline, amount and change for each value of the column `key`."""
        totals = changes.group_by("case", key, maintain_order=True).agg(
            pl.col("baseline", "amount").sum()
        )
        return totals.with_columns(change=pl.col("amount") - pl.col("baseline")).sort(
            "case", "change", key
        )

    first_tariff = MonthInputs(inbox, months[0], workspace.latest).tariff_parts[0].tariff
    return Comparison(
        summed("account_id"),
        summed("kind"),
        _decomposition(workspace, inbox, months, first_tariff),
        effects,
    )


def _find_tariff(workspace: Workspace, inbox: Inbox, name: str | Path) -> Tariff:
    """Return the tariff in the file of that name, or else the site's version with that id."""
    for path in (Path(name), workspace.site.root / name):
        if path.is_file():
            return parse_document(Tariff, decode(path.read_bytes(), str(name))[0], str(name))
    by_id = {file.tariff.id: file.tariff for file in inbox.snapshot.tariffs}
    if name not in by_id:
        raise SettlementError(
            f"'{name}' is neither a tariff file nor a tariff's id.",
            f"The site has {first_few(by_id)}.",
        )
    return by_id[str(name)]


def _settle(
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
        dated = tariff.model_copy(
            update={"effective_from": months[0].first_day, "effective_to": None}
        )
        inbox = _with_tariffs(inbox, [TariffFile(tariff.id, "", dated)])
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


def _settle_in_edition(
    workspace: Workspace, inbox: Inbox, months: Sequence[Month], edition: int
) -> list[SettledMonth]:
    """Settle the months with every tariff version in an edition, without publishing them.

    So are the earlier months of a year's window, or a true-up would bear the whole year's change.
    """
    versions = inbox.snapshot.tariffs
    inbox = _with_tariffs(
        inbox, [replace(file, tariff=file.tariff.in_edition(edition)) for file in versions]
    )

    @cache
    def record(month: Month) -> RunRecord:
        inputs = MonthInputs(inbox, month, record)
        return MonthRun(BILLING_STAGES, inputs).record(f"comparison-{month}")

    return [SettledMonth(workspace.store, record(month)) for month in months]


def _with_tariffs(inbox: Inbox, versions: list[TariffFile]) -> Inbox:
    """Return a copy of the site's files with other tariff versions."""
    inbox = copy(inbox)
    inbox.snapshot = copy(inbox.snapshot)
    inbox.snapshot.tariffs = versions
    return inbox


def _amounts(inbox: Inbox, runs: Sequence[SettledMonth], name: str) -> pl.DataFrame:
    """Return the total of each account and kind of meter, in a column called `name`."""
    kinds = inbox.snapshot.meters.unique("meter_id", keep="last").select("meter_id", "kind")
    lines = pl.concat(run.charges.lines for run in runs)
    return (
        lines.join(kinds, on="meter_id")
        .group_by("account_id", "kind")
        .agg(pl.col("amount").sum().alias(name))
    )


def _decomposition(
    workspace: Workspace, inbox: Inbox, months: Sequence[Month], like: Tariff
) -> pl.DataFrame:
    """Return each account's averaged bill, and what each of STEPS then adds to it.

    The steps keep the edition, the tariff year and the revenue of the version `like`.
    """
    frames = []
    for step, (losses, network) in STEPS.items():
        rules = {
            "losses": LossRule(method=losses),
            "network": NetworkRule(method=network),
            "pools": Pools(),
        }
        frames.append(
            _amounts(inbox, _settle(workspace, inbox, months, like.model_copy(update=rules)), step)
        )
    bills = pl.concat(frames, how="diagonal").group_by("account_id").agg(pl.col(STEPS).sum())
    return bills.select(
        "account_id",
        "averaged",
        *(pl.col(later) - pl.col(earlier) for earlier, later in pairwise(STEPS)),
        change=pl.col("marginal_losses") - pl.col("averaged"),
    ).sort("change", "account_id")


def _grid_measures(runs: Sequence[SettledMonth]) -> dict[str, float]:
    """Return the losses and the highest flows over some months."""

    def highest(column: str) -> float:
        return max(run.power_flow.branches[column].to_numpy().max(initial=0) for run in runs)

    return {
        "losses_mwh": sum(run.power_flow.loss_mwh for run in runs),
        "peak_supply_mw": max(run.power_flow.peak_mw for run in runs),
        "peak_current_a": highest("highest_current_a"),
        "highest_loading_percent": 100 * highest("highest_use"),
    }


def _revenues(runs: Sequence[SettledMonth], meter_id: str) -> tuple[float, float]:
    """Return what a meter's injections earn at the supply's price, and at nodal prices."""
    revenues = np.zeros(2)
    for run in runs:
        # A fresh view of the month, whose arrays are let go before the next is read.
        solved = SettledMonth(run.store, run.run).solved
        sections = solved.power_flow.sections_of(solved.connections.filter(meter_id=meter_id))
        month = Portion(solved, slice(0, solved.period.count))
        for answer in answers([Question(month, partial(_earned, meter_id))], sections=sections):
            revenues += answer.value
    at_supply, at_node = revenues.tolist()
    return at_supply, at_node


def _earned(meter_id: str, given: Given) -> tuple[float, float]:
    """Return the same for one piece."""
    period = given.period
    rows = (given.piece.meters.energy.connections["meter_id"] == meter_id).to_numpy()
    mvah = (period.kwh[rows] + 1j * period.kvarh[rows]) / KWH_PER_MWH
    loss_factors = period.loss_factors[period.point_of_connection[rows]]
    mwh_with_losses = np.real(mvah * (1 + loss_factors.conj()))
    at_supply = float((mvah.real * period.price_per_mwh).sum())
    return -at_supply, -float((mwh_with_losses * period.price_per_mwh).sum())


def _effects(
    base: Sequence[SettledMonth], absent: Sequence[SettledMonth], meter_id: str
) -> pl.DataFrame:
    """Return what a meter does to the grid, and what nodal prices do to its revenue."""
    reference = _grid_measures(absent)
    actual = _grid_measures(base)
    rows = [(name, "without the meter", reference[name], actual[name]) for name in reference]
    rows.append(("revenue_at_nodal_prices", "at the supply price", *_revenues(base, meter_id)))
    frame = pl.DataFrame(rows, ["measure", "compared_with", "reference", "actual"], orient="row")
    return frame.with_columns(
        change_percent=pl.when(pl.col("reference") != 0).then(
            100 * (pl.col("actual") / pl.col("reference") - 1)
        )
    )
