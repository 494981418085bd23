"""The tables that pass money between stages. They are validated and stored, but not published."""

from decimal import Decimal

from gridsettle.data_contracts.base import Contract, column, money, one_of, optional
from gridsettle.data_contracts.billing import UNITS
from gridsettle.data_contracts.components import COMPONENTS, POTS


class Pots(Contract):
    """One row per tariff version and cost that its lines must recover."""

    tariff_id: str = column("The tariff version.")
    pot: str = one_of("The cost.", POTS)
    cost_cents: int = column("What it cost.")
    adjustment_cents: int = column("The loss surplus that is added to it or taken off it.")
    priced_cents: int = optional("What its lines come to, if prices were set in advance.")
    decimals: int = column("The decimals of the currency, the last of which is a cent.", ge=0)

    class Config:
        name = "pots"
        unique = ["tariff_id", "pot"]


class Shares(Contract):
    """One row per tariff version, component, account and meter: a charge line before rounding."""

    pot: str = one_of("The cost that it is a share of.", POTS)
    tariff_id: str = column("The tariff version.")
    component: str = column("What for.", isin=list(COMPONENTS))
    account_id: str = column("Who is billed.")
    meter_id: str = column("The meter.")
    unit: str = column("The unit of the quantity.", isin=UNITS)
    quantity: float = column("What the amount is based on.")
    amount: float = column("Positive when the account owes it. In a true-up, the whole year's.")

    class Config:
        name = "shares"
        unique = ["tariff_id", "component", "account_id", "meter_id"]


class CostSteps(Contract):
    """One row per element and run of intervals in which its cost holds, before any offset."""

    pool: str = one_of("The pot that it goes into.", POTS)
    element_id: str = optional("A branch, or the meter of an entry or exit asset.")
    cost: float = column("The cost of each interval. Only a carry-over can be negative.")
    first: int = column("The first interval, counted from the start of the month.", ge=0)
    stop: int = column("The interval after the last.", ge=1)
    tariff_id: str = column("The tariff version.")

    class Config:
        name = "costs"
        unique = ["tariff_id", "pool", "element_id", "first"]


class OwnerCosts(Contract):
    """One row per tariff version, pot of network cost and owner. Each pot has a null owner too."""

    tariff_id: str = column("The tariff version.")
    pot: str = one_of("The cost.", POTS)
    owner: str = optional("Who owns the assets.")
    cost: float = column("What they cost, unrounded and before any offset.")

    class Config:
        name = "owner_costs"
        unique = ["tariff_id", "pot", "owner"]


class AssessedCosts(CostSteps):
    """The cost steps that a network method was given, after any surplus offset.

    A method that bills at peaks has an equal part of the whole cost in each of those intervals.
    """

    cost: float = column("The cost of each interval.", ge=0)
    assessed_month: str = column("The month of the intervals: an earlier one may hold a peak.")
    loading_percent: float = optional("The branch's loading, if this is its own peak.")

    class Config:
        name = "assessed_costs"
        unique = ["tariff_id", "pool", "element_id", "assessed_month", "first"]


class BilledBefore(Contract):
    """One row per charge line of an earlier month that this month trues up."""

    tariff_id: str = column("The tariff version.")
    component: str = column("What for.", isin=list(COMPONENTS))
    account_id: str = column("Who was billed.")
    meter_id: str = column("The meter.")
    unit: str = column("The unit of the line's quantity.", isin=UNITS)
    amount: Decimal = money("What was billed.")
    pot: str = one_of("The cost that it collected.", POTS)

    class Config:
        name = "billed_before"
