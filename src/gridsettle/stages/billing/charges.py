"""Stages: charge lines in cents, and the proof that they recover each cost."""

from collections import defaultdict
from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path

import polars as pl

from gridsettle import sql
from gridsettle.billing.charges import Pot, listed_parts, pot_rows, rounded_shares
from gridsettle.billing.owners import owner_revenue
from gridsettle.data_contracts.billing import (
    ChargeLines,
    OwnerBalances,
    PotBalances,
    component_rows,
)
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.engine.stage import Check, Computed, Stage
from gridsettle.engine.table_parts import write_parts
from gridsettle.stages.allocation.outputs import (
    LossAllocationOutput,
    NetworkAllocationOutput,
)
from gridsettle.stages.billing.outputs import ChargesOutput, ReconciliationOutput
from gridsettle.warehouse.catalog import Severity

RECOVERY = Check(
    "every_pot_is_recovered",
    Severity.STOPS_RUN,
    "The stored charge lines add up to each cost pot, or to its set prices, to the cent.",
    "This is a defect in gridsettle. Please report it with this message.",
)


def rounded_lines(
    loss_allocation: LossAllocationOutput, network_allocation: NetworkAllocationOutput
) -> list[pl.LazyFrame]:
    """Return every pot's lines in cents, and those that a true-up takes back."""
    billed_before = network_allocation.billed_before
    return [
        *rounded_shares(loss_allocation.shares, loss_allocation.pots),
        *rounded_shares(network_allocation.shares, network_allocation.pots, billed_before),
    ]


def compute_charges(
    inputs: MonthInputs,
    loss_allocation: LossAllocationOutput,
    network_allocation: NetworkAllocationOutput,
) -> Computed[ChargesOutput]:
    """Round each pot's shares to cents that add up to the pot."""
    lines = rounded_lines(loss_allocation, network_allocation)
    currency = pl.lit(inputs.settings.currency)
    store = inputs.snapshot.store
    parts = (part.with_columns(currency=currency) for part in listed_parts(lines))
    written = write_parts(store, inputs.month, ChargeLines, parts)
    stored = pl.scan_parquet([store.table(sha256) for sha256 in written.hashes], glob=False)
    sums = stored.select(pl.col("account_id").n_unique(), pl.col("amount").sum())
    accounts, total = sums.collect(engine="streaming").row(0)
    return Computed({ChargeLines: written}, {"accounts": accounts, "total": str(total)})


def compute_reconciliation(
    inputs: MonthInputs,
    loss_allocation: LossAllocationOutput,
    network_allocation: NetworkAllocationOutput,
    charges: ChargesOutput,
) -> Computed[ReconciliationOutput]:
    """Sum the stored lines again in SQL, and compare them with the pots."""
    pots = [*loss_allocation.pots, *network_allocation.pots]
    balances = pot_balances(charges.paths, pots, inputs.snapshot.store.scratch)
    detail = "; ".join(
        f"{pot} requires {required} and collects {collected}"
        for pot, required, collected in balances.select("pot", "required", "collected").iter_rows()
    )
    currency = pl.lit(inputs.settings.currency)
    owners = pl.DataFrame()
    if (owner_costs := network_allocation.owner_costs) is not None:
        owners = owner_revenue(balances, owner_costs, pots[0].money).with_columns(currency=currency)
    return Computed(
        {PotBalances: balances.with_columns(currency=currency), OwnerBalances: owners},
        checks={RECOVERY: (is_recovered(balances, pots), f"{detail}.")},
    )


def pot_balances(line_files: Sequence[Path], pots: Sequence[Pot], scratch: Path) -> pl.DataFrame:
    """Return what each pot requires, and what the lines in some Parquet files collect of it."""
    with sql.connect(scratch) as connection:
        connection.register("pots", pot_rows(pots).to_arrow())
        connection.register("components", component_rows().to_arrow())
        lines = [sql.exact_path(path) for path in line_files]
        cent = pots[0].money.to_decimal(1)
        balances = sql.fetch(connection, "billing/reconcile", lines=lines, cent=cent)
    return balances.with_columns(pl.exclude("pot").cast(pots[0].money.dtype))


def is_recovered(balances: pl.DataFrame, pots: Sequence[Pot]) -> bool:
    """Say whether every pot is met. Prices that were set in advance may leave their difference."""
    allowed: dict[str, Decimal] = defaultdict(Decimal)
    for pot in pots:
        allowed[pot.pot] += pot.money.to_decimal(pot.billed_cents - pot.required_cents)
    differences = balances.select("pot", "difference").rows()
    return all(difference == allowed[name] for name, difference in differences)


CHARGES = Stage(
    ChargesOutput,
    "Billing-ready lines: each pot is rounded once and its cents go by largest remainder.",
    compute_charges,
    lambda inputs: {"currency": inputs.settings.currency},
    contracts=(ChargeLines,),
)
RECONCILIATION = Stage(
    ReconciliationOutput,
    "Each cost pot, required against collected, summed from the stored charge lines, and split "
    "among the owners of its assets.",
    compute_reconciliation,
    contracts=(PotBalances, OwnerBalances),
    own_checks=(RECOVERY,),
)
