"""Settle the same months under other tariffs, or with or without meters. Nothing is published."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import polars as pl

from gridsettle.allocation.inputs import KWH_PER_MWH
from gridsettle.allocation.registry import LATEST_EDITION
from gridsettle.analysis.additions import NO_CASES, case_rows, existing_meter, read_additions, study
from gridsettle.analysis.unpublished import find_tariff, settle, settle_in_edition
from gridsettle.engine.deliveries import Inbox
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.errors import SettlementError, first_few
from gridsettle.operations.workspace import Workspace
from gridsettle.periods import Month
from gridsettle.site.tariff_rules import LossRule, NetworkRule
from gridsettle.site.tariffs import Pools, Tariff
from gridsettle.stages.additions.cases import cases_of
from gridsettle.stages.additions.draws import GROUPS
from gridsettle.stages.additions.newcomers import Newcomers
from gridsettle.stages.allocation.classes import classes_of
from gridsettle.stages.allocation.portions import Given, Portion, Question, answers
from gridsettle.stages.settled_month import SettledMonth

EDITIONS = range(1, LATEST_EDITION + 1)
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
    """Bills in each `case`, a tariff, an edition, or other meters, against the tariff in force.

    `decomposition` has each account's averaged bill, the four steps, and their sum as `change`.
    `effects` is empty unless a meter is left out. `additions` has a row for each case of new
    meters, and for that one.
    """

    by_account: pl.DataFrame
    by_kind: pl.DataFrame
    decomposition: pl.DataFrame
    effects: pl.DataFrame
    by_class: pl.DataFrame = field(default_factory=pl.DataFrame)
    additions: pl.DataFrame = field(default_factory=NO_CASES.clone)


def compare(
    workspace: Workspace,
    months: Sequence[Month],
    tariffs: Sequence[str | Path] = (),
    without: str | None = None,
    edition: int | None = None,
    additions: str | Path | None = None,
) -> Comparison:
    """Settle the months in each case, and compare the bills.

    The cases are each of `tariffs`, the site's own in another `edition`, `without` a meter, and
    those of a file of `additions`.
    """
    if edition is not None and edition not in EDITIONS:
        raise SettlementError(
            f"There is no edition {edition!r}.", f"Use one of: {first_few(EDITIONS)}."
        )
    added = None if additions is None else read_additions(additions, workspace.site.root)
    inbox = workspace.inbox()
    candidates = [find_tariff(workspace, inbox, name).tariff for name in tariffs]
    case_count = len(tariffs) + (without is not None) + (edition is not None)
    # A study of new meters alone is not about the tariff, and is spared those settlements.
    step_count = len(STEPS) if case_count or not added else 0
    added_count = len(cases_of(added)) if added else 0
    workspace.tracker.expect(len(months) * (1 + case_count + step_count) + added_count)
    base = settle(workspace, inbox, months)
    ids = [tariff.id for tariff in candidates]
    cases = {}
    for name, tariff in zip(tariffs, candidates, strict=True):
        is_unique = ids.count(tariff.id) == 1 and tariff.id != f"edition {edition}"
        label = tariff.id if is_unique else str(name)
        cases[label] = settle(workspace, inbox, months, tariff)
    if edition is not None:
        cases[f"edition {edition}"] = settle_in_edition(workspace, inbox, months, edition)
    effects = pl.DataFrame()
    rows = []
    if without is not None:
        if not any(without in run.intervals.connections["meter_id"] for run in base):
            raise SettlementError(
                f"There is no meter '{without}' in these months.", "Check the id in meters.csv."
            )
        absent = settle(workspace, inbox, months, without=(without, base))
        cases[f"without {without}"] = absent
        effects = _effects(base, absent, without)
        rows.append(existing_meter(base, absent, without))

    inputs = MonthInputs(inbox, months[0], workspace.latest)
    meters = _labelled(inputs, inbox.snapshot.meters)
    amounts = {label: _amounts(meters, runs) for label, runs in cases.items()}
    money = inbox.snapshot.money
    if added:
        for case in study(Newcomers(added, str(additions), inbox, base), workspace.latest):
            rows.append(case.row)
            if case.bills is not None and case.registry is not None:
                expected = pl.sum_horizontal(GROUPS).round(money.decimals).cast(money.dtype)
                everyone = pl.concat([meters, _labelled(inputs, case.registry)])
                amounts[case.row["case"]] = _summed(
                    everyone, case.bills.with_columns(amount=expected)
                )

    baseline = _amounts(meters, base)
    changes = _changes(baseline, amounts or {"in force": baseline})
    decomposition = pl.DataFrame()
    if step_count:
        first_tariff = inputs.tariff_parts[0].tariff
        decomposition = _decomposition(workspace, inbox, months, first_tariff, meters)
    return Comparison(
        _changes_by(changes, "account_id"),
        _changes_by(changes, "kind"),
        decomposition,
        effects,
        _changes_by(changes, "class"),
        case_rows(rows, money.decimals),
    )


def _labelled(inputs: MonthInputs, registry: pl.DataFrame) -> pl.DataFrame:
    """Return each meter_id with its last kind and class."""
    meters = registry.unique("meter_id", keep="last", maintain_order=True)
    return meters.select("meter_id", "kind", classes_of(inputs, meters))


def _amounts(meters: pl.DataFrame, runs: Sequence[SettledMonth]) -> pl.DataFrame:
    """Return what some months come to for each account, kind and class of meter."""
    return _summed(meters, pl.concat(run.charges.lines for run in runs))


def _summed(meters: pl.DataFrame, lines: pl.DataFrame) -> pl.DataFrame:
    labelled = lines.join(meters, on="meter_id")
    return labelled.group_by("account_id", "kind", "class").agg(pl.col("amount").sum())


def _changes(baseline: pl.DataFrame, amounts: dict[str, pl.DataFrame]) -> pl.DataFrame:
    """Put the `_amounts` of the tariff in force beside those of each case."""
    before = baseline.rename({"amount": "baseline"})
    return pl.concat(
        pl.concat([before, own], how="diagonal").with_columns(case=pl.lit(label))
        for label, own in amounts.items()
    )


def _changes_by(changes: pl.DataFrame, key: str) -> pl.DataFrame:
    """Return each case's baseline, amount and change for each value of the column `key`."""
    totals = changes.group_by("case", key).agg(pl.col("baseline", "amount").sum())
    change = pl.col("amount") - pl.col("baseline")
    return totals.with_columns(change=change).sort("case", "change", key)


def _decomposition(
    workspace: Workspace, inbox: Inbox, months: Sequence[Month], like: Tariff, meters: pl.DataFrame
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
        runs = settle(workspace, inbox, months, like.model_copy(update=rules))
        frames.append(_amounts(meters, runs).rename({"amount": step}))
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
