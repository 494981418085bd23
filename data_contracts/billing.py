"""Charge lines, and the proof that they recover each cost."""

from dataclasses import astuple
from datetime import datetime
from decimal import Decimal

import polars as pl

from gridsettle.data_contracts.base import (
    Contract,
    Monthly,
    column,
    decimal,
    describe,
    instant,
    money,
    one_of,
    optional,
)
from gridsettle.data_contracts.components import COMPONENTS, POTS, BillGroup

UNITS = ["kWh", "kvarh", "kW", "kvar", "kVA", "h"]
RUN_ID = "The run that calculated it; see lineage.runs."


class Components(Contract):
    """One row per kind of charge line."""

    component: str = column("Its name in billing.charges.")
    pot: str = column("The cost that it collects; see billing.reconciliation.", isin=list(POTS))
    bill_group: str = column(
        "Its subtotal in a bill: energy, losses or network.",
        isin=[group.value for group in BillGroup],
    )
    is_locational: bool = column("Whether it depends on where the meter is.")
    meaning: str = column("What it charges for.")
    title: str = column("What a customer's statement calls it.")
    explanation: str = column("What the statement says under that title.")

    class Config:
        name = "billing.components"
        unique = ["component"]


def component_rows() -> pl.DataFrame:
    """Return the declared components as the rows of billing.components."""
    rows = [astuple(component) for component in COMPONENTS.values()]
    return pl.DataFrame(rows, describe(Components).dtypes, orient="row")


class ChargeLines(Monthly):
    """The charge lines of one calculation, before a run claims them."""

    account_id: str = column("Who is billed.")
    meter_id: str = column("The meter.")
    component: str = column("What for; see billing.components.", isin=list(COMPONENTS))
    quantity: Decimal = decimal("What the amount is based on. Injection is negative.", scale=6)
    unit: str = column(
        "kWh or kvarh; kW, kvar or kVA for a charge at the peak; h for a connection, or "
        "for a residual that had to be shared by the time held.",
        isin=UNITS,
    )
    amount: Decimal = money("Positive when the account owes it.")
    currency: str = column("The site's currency.")
    tariff_id: str = column("The tariff version; see lineage.tariffs.")

    class Config:
        name = "billing.charges"
        unique = ["month", "account_id", "meter_id", "component", "tariff_id"]


class Charges(ChargeLines):
    """One row per month, account, meter, component and tariff version: the latest calculation.

    A line whose quantity and amount are both zero is left out. In the month that closes a year's
    peak window, a network line has the year's quantity, and the year's amount less earlier months'.
    """

    run_id: str = column(RUN_ID)

    class Config:
        name = "billing.charges"


class Ledger(Charges):
    """One row per issued line. Rows are only ever added.

    Version 1 holds a month's lines as first issued, and each later version holds differences.
    """

    version: int = column("The issue of the month that added it; see billing.issues.", ge=1)

    class Config:
        name = "billing.ledger"
        unique = [
            "month",
            "version",
            "account_id",
            "meter_id",
            "component",
            "tariff_id",
            "unit",
            "currency",
        ]


class Issues(Monthly):
    """One row per month and issued version."""

    version: int = column("1 for the first issue.", ge=1)
    run_id: str = column(RUN_ID)
    issued_at: datetime = instant("When it was issued.")
    line_count: int = column("How many rows it added to the ledger.")
    total: Decimal = money("The sum of their amounts. A change of currency mixes two.")
    what_changed: str = optional(
        "The inputs that differ from the version before. Null in the first."
    )
    quarantine_override: str = optional("The reason given for issuing over unresolved quarantine.")
    overrides: str = optional(
        "The failed checks that it was issued over: a JSON object with the reason for each."
    )
    issued_by: str = optional("Who issued it, if `issue --by` said so.")
    digest: str = column("The SHA-256 of its record, which vouches for all issues up to this one.")
    previous_digest: str = optional("That of the site's issue before. Null in the very first.")

    class Config:
        name = "billing.issues"
        unique = ["month", "version"]


class Closings(Monthly):
    """One row per closing or reopening of a month. It is closed if its last row does not reopen."""

    reopens: bool = column("False for a closing.")
    run_id: str = column("The run on which the closed month stands, or stood.")
    recorded_at: datetime = instant("When it was closed or reopened.")
    recorded_by: str = optional("By whom, if `--by` said so.")

    class Config:
        name = "billing.closings"


class PotBalances(Monthly):
    """The reconciliation of one calculation, before a run claims it."""

    pot: str = one_of("The cost pot; billing.components has the lines that collect it.", POTS)
    cost: Decimal = money("What it cost in the month.")
    adjustment: Decimal = money(
        "The marginal loss surplus: added to losses, and taken off the network if it is offset."
    )
    required: Decimal = money("cost plus adjustment.")
    collected: Decimal = money("The sum of its charge lines.")
    difference: Decimal = money(
        "collected less required. Zero, except under long_term, factors and rates, which are set "
        "in advance."
    )
    currency: str = column("The site's currency.")

    class Config:
        name = "billing.reconciliation"
        unique = ["month", "pot"]


class Reconciliation(PotBalances):
    """One row per month and cost pot, for the latest calculation."""

    run_id: str = column(RUN_ID)

    class Config:
        name = "billing.reconciliation"


class OwnerBalances(Monthly):
    """The owners' revenue in one calculation, before a run claims it."""

    pot: str = one_of("The pot of network cost.", POTS)
    owner: str = optional("As in costs.csv or assets.csv. Null for costs that have none.")
    cost: Decimal = money("What its assets in the pot cost in the month.")
    adjustment: Decimal = money("Its part of the loss surplus that was taken off the pot.")
    collected: Decimal = money("Its part of the pot's charge lines.")
    currency: str = column("The site's currency.")

    class Config:
        name = "billing.owner_revenue"
        unique = ["month", "pot", "owner"]


class OwnerRevenue(OwnerBalances):
    """One row per month, pot and owner of assets, for the latest calculation.

    A pot's row in billing.reconciliation is split by its owners' costs, to the cent. A month that
    was settled by a release without this table has no rows.
    """

    run_id: str = column(RUN_ID)

    class Config:
        name = "billing.owner_revenue"
