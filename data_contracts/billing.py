"""Charge lines, and the proof that they recover each cost."""

from pandera.engines.polars_engine import DateTime, Decimal

from gridsettle.data_contracts.base import (
    Monthly,
    column,
    decimal,
    instant,
    listing,
    one_of,
    optional,
)

CONNECTION_POOLS = ("line_connection", "transformation_connection")
NETWORK_PARTS = {
    "active": "locational use by active power",
    "reactive": "locational use by reactive power",
    "use": "locational use, on withdrawal plus injection",
    "residual": "the cost that is not locational",
    "refund": "loss surplus beyond the cost, refunded by demand",
}
COMPONENTS = {
    "energy": "price x energy, for both signs",
    "loss_active": "locational losses on active energy",
    "loss_reactive": "locational losses on reactive energy",
    "loss_use": "locational losses by Z-bus or tracing",
    "loss_shared": "losses shared by demand",
    "unaccounted_energy": "measured supply that meters and losses do not explain",
    **{f"network_{part}": meaning for part, meaning in NETWORK_PARTS.items()},
    "network_long_term_demand": "withdrawal at the consumers' long-term price",
    "network_long_term_generation": "injection at the generators' long-term price",
    "network_common_service": "costs without a location",
    "network_entry": "a generator's own connection",
    "network_exit": "a load's own connection",
    "network_carry_over": "last year's under- or over-recovery",
}
POOL_COMPONENTS = [f"network_{pool}_{part}" for pool in CONNECTION_POOLS for part in NETWORK_PARTS]
POTS = {
    "energy": "the energy component",
    "losses": "the loss_ components",
    "unaccounted_energy": "the component of that name",
    **{
        pot: f"network_{pot} and its parts" if pot in CONNECTION_POOLS else f"network_{pot}"
        for pot in (*CONNECTION_POOLS, "common_service", "entry", "exit", "carry_over")
    },
    "network": "the other network_ components",
}
RUN_ID = "The run that calculated it; see lineage.runs."


class ChargeLines(Monthly):
    """The charge lines of one calculation, before a run claims them."""

    account_id: str = column("Who is billed.")
    meter_id: str = column("The meter.")
    component: str = column(
        f"What for. {listing(COMPONENTS)}. A connection pool has the network's five parts under "
        "its own name, such as network_line_connection_use.",
        isin=[*COMPONENTS, *POOL_COMPONENTS],
    )
    quantity: Decimal = decimal("What the amount is based on. Injection is negative.", scale=6)
    unit: str = column(
        "kWh or kvarh; kW, kvar or kVA for a charge at the peak; h for a connection.",
        isin=["kWh", "kvarh", "kW", "kvar", "kVA", "h"],
    )
    amount: Decimal = decimal("Positive when the account owes it.")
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
    issued_at: DateTime = instant("When it was issued.")
    line_count: int = column("How many rows it added to the ledger.")
    total: Decimal = decimal("The sum of their amounts.")
    what_changed: str = optional(
        "The inputs that differ from the version before. Null in the first."
    )
    quarantine_override: str = optional("The reason given for issuing over unresolved quarantine.")

    class Config:
        name = "billing.issues"
        unique = ["month", "version"]


class PotBalances(Monthly):
    """The reconciliation of one calculation, before a run claims it."""

    pot: str = one_of("The cost pot, and the lines that collect it.", POTS)
    cost: Decimal = decimal("What it cost in the month.")
    adjustment: Decimal = decimal(
        "The marginal loss surplus: added to losses, and taken off the network if it is offset."
    )
    required: Decimal = decimal("cost plus adjustment.")
    collected: Decimal = decimal("The sum of its charge lines.")
    difference: Decimal = decimal(
        "collected less required. Zero, except under long_term, whose prices are set in advance."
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
