"""Stages: charge lines in cents, and the proof that they recover each cost."""

import polars as pl

from gridsettle import sql
from gridsettle.billing.charges import Pot, charge_lines
from gridsettle.data_contracts.billing import ChargeLines, PotBalances
from gridsettle.engine.code_version import BILLING
from gridsettle.engine.runner import Check, MonthRun, Output, Stage

ALLOCATIONS = ("loss_allocation", "network_allocation")
RECOVERY = Check(
    "every_pot_is_recovered",
    "run",
    "The stored charge lines add up to each cost pot, or to its set prices, to the cent.",
    "This is a defect in gridsettle. Please report it with this message.",
)


def _pots(run: MonthRun) -> list[Pot]:
    return [pot for stage in ALLOCATIONS for pot in run.results.pots(stage)]


def _charges(run: MonthRun) -> Output:
    shares = pl.concat(run.results.table(stage, "shares") for stage in ALLOCATIONS)
    trues_up = run.results.fact("network_allocation", "trues_up")
    before = run.results.table("network_allocation", "billed_before") if trues_up else None
    lines = charge_lines(shares, _pots(run), before).with_columns(
        currency=pl.lit(run.snapshot.settings.currency)
    )
    return Output(
        {ChargeLines: lines},
        {"accounts": lines["account_id"].n_unique(), "total": str(lines["amount"].sum())},
    )


def _reconciliation(run: MonthRun) -> Output:
    store = run.snapshot.store
    lines = [
        sql.exact_path(store.table_path(part))
        for part in run.passed("charges").tables["billing.charges"]
    ]
    with sql.connect(store.scratch) as connection:
        connection.register("pots", pl.DataFrame(_pots(run)).to_arrow())
        balances = sql.fetch(connection, "billing/reconcile", lines=lines)
    detail = "; ".join(
        f"{pot} requires {required} and collects {collected}"
        for pot, required, collected in balances.select("pot", "required", "collected").iter_rows()
    )
    # Only prices that were set in advance may leave a difference, and only their own.
    agrees = all(
        difference * 100
        == sum(one.billed_cents - one.required_cents for one in _pots(run) if one.pot == pot)
        for pot, difference in balances.select("pot", "difference").rows()
    )
    return Output(
        {PotBalances: balances.with_columns(currency=pl.lit(run.snapshot.settings.currency))},
        checks={RECOVERY: (agrees, f"{detail}.")},
    )


CHARGES = Stage(
    "charges",
    "Billing-ready lines: each pot is rounded once and its cents go by largest remainder.",
    _charges,
    BILLING,
    lambda run: {"currency": run.snapshot.settings.currency},
    upstream=ALLOCATIONS,
    contracts=(ChargeLines,),
)
RECONCILIATION = Stage(
    "reconciliation",
    "Each cost pot, required against collected, summed from the stored charge lines.",
    _reconciliation,
    BILLING,
    upstream=(*ALLOCATIONS, "charges"),
    contracts=(PotBalances,),
    own_checks=(RECOVERY,),
)
