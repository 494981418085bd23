"""Settle the same months under other tariffs, or without a meter. Nothing is published."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import polars as pl

from gridsettle.allocation.inputs import KWH_PER_MWH
from gridsettle.allocation.registry import LATEST_EDITION
from gridsettle.analysis.unpublished import find_tariff, settle, settle_in_edition
from gridsettle.engine.deliveries import Inbox
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.errors import SettlementError, first_few
from gridsettle.operations.workspace import Workspace
from gridsettle.periods import Month
from gridsettle.site.tariff_rules import LossRule, NetworkRule
from gridsettle.site.tariffs import Pools, Tariff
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
    candidates = [find_tariff(workspace, inbox, name).tariff for name in tariffs]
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
    if without is not None:
        if not any(without in run.intervals.connections["meter_id"] for run in base):
            raise SettlementError(
                f"There is no meter '{without}' in these months.", "Check the id in meters.csv."
            )
        absent = settle(workspace, inbox, months, without=(without, base))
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
            _amounts(inbox, settle(workspace, inbox, months, like.model_copy(update=rules)), step)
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
