"""Views for everyday questions. Each is defined by sql/views/NAME.sql."""

from datetime import datetime
from decimal import Decimal

from gridsettle.data_contracts.base import Monthly, column, instant, money, optional


class AccountBills(Monthly):
    """One row per month and account: its latest bill, and what has been issued of it."""

    account_id: str = column("The account.")
    energy: Decimal = money("Energy, with unaccounted energy.")
    losses: Decimal = money("The loss_ components.")
    network: Decimal = money("The network_ components.")
    total: Decimal = money("The whole bill. Positive when the account owes it.")
    issued: Decimal = money("The sum of its ledger lines so far.")

    class Config:
        name = "analysis.account_bills"


class MonthOnMonth(Monthly):
    """One row per account and month, for months whose previous month is settled too."""

    account_id: str = column("The account.")
    total: Decimal = money("This month's bill.")
    previous_total: Decimal = money("The previous month's.")
    change: Decimal = money("total less previous_total.")

    class Config:
        name = "analysis.month_on_month"


class EstimatedShare(Monthly):
    """One row per month and account."""

    account_id: str = column("The account.")
    throughput_kwh: float = column("Withdrawal plus injection.")
    estimated_kwh: float = column("The part of that in estimated intervals.")
    estimated_percent: float = optional("Their ratio. Null without any energy.")

    class Config:
        name = "analysis.estimated_share"


class BranchLoading(Monthly):
    """One row per month and branch."""

    branch_id: str = column("The branch.")
    max_loading_percent: float = column("Its highest current over rating.")
    max_loading_at: datetime = instant("When that was.")
    mean_loading_percent: float = column("Its mean over the month.")
    overloaded_intervals: int = column("Intervals above its rating.")

    class Config:
        name = "analysis.branch_loading"


class GeneratorRevenue(Monthly):
    """One row per month, account and generator or storage meter. Positive when it is paid."""

    account_id: str = column("The account.")
    meter_id: str = column("The meter.")
    energy: Decimal = money("For energy at the supply point's price.")
    losses: Decimal = money("For its effect on losses.")
    network: Decimal = money("For its effect on the network.")
    total: Decimal = money("All of its lines.")

    class Config:
        name = "analysis.generator_revenue"


class ZoneCharges(Monthly):
    """One row per month and zone of meters.csv. They add up to billing.charges.

    A meter that changes zone within a month, and stays in its account, counts in the later one.
    """

    zone: str = optional("The zone. Null for the meters without one.")
    meters: int = column("How many of its meters have a charge line.")
    energy: Decimal = money("Energy, with unaccounted energy.")
    losses: Decimal = money("The loss_ components.")
    network: Decimal = money("The network_ components.")
    total: Decimal = money("All of its lines.")

    class Config:
        name = "analysis.zone_charges"
