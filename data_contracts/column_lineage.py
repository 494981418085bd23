"""Which columns feed which, for every column that money depends on.

A source is TABLE:COLUMN or FILE:COLUMN, and * stands for any. A test changes a site's inputs
in turn, and requires a path from each to every column here that moves.
"""

from collections.abc import Iterator

SETTINGS = "site.toml:*"
TARIFF = "tariffs/*:*"
NETWORK = "network/*:*"
PEAKS = tuple(
    f"grid.system_intervals:{name}"
    for name in ("is_peak", "supply_mw", "demand_mw", "generation_mw")
)
ASSET_COSTS = ("costs.csv:annual_cost", "costs.csv:valid_from", "assets.csv:*")
# Which meters are billed, and when.
HELD = ("meters.csv:kind", "meters.csv:valid_from", "meters.csv:valid_to")
ENERGY = ("metering.intervals:kwh", "metering.intervals:kvarh")
POSITION = "grid.device_intervals:position"
FLOW_INPUTS = (
    *ENERGY,
    "metering.intervals:bus_id",
    "meters.csv:phases",
    NETWORK,
    "metering.scada_intervals:value",
)
STATE = (
    NETWORK,
    "grid.bus_intervals:vm_pu",
    "grid.bus_intervals:va_degree",
    "grid.node_intervals:vm_pu",
    POSITION,
)
PRICE = "metering.prices:price_per_mwh"
SCADA = "metering.scada_intervals:value"
SUPPLY = "grid.system_intervals:supply_mw"
MEASURED_SUPPLY = "metering.supply_readings:kwh"
LOSS = "grid.system_intervals:loss_mw"
# The table, and what gives the classes and the bands, beside the network's voltages.
PUBLISHED_RATES = ("rates/*:*", "meters.csv:class", SETTINGS)
LONG_TERM = "planning.long_term_prices"
BUS_FACTORS = ("grid.bus_intervals:loss_factor_p", "grid.bus_intervals:loss_factor_q")
FACTORS = (*BUS_FACTORS, "grid.meter_intervals:loss_factor_p", "grid.meter_intervals:loss_factor_q")

FEEDS: dict[str, dict[str, tuple[str, ...]]] = {
    "metering.intervals": {
        "kwh": (
            "inbox/meter/*:kwh",
            SCADA,
            "meters.csv:profile",
            "meters.csv:annual_kwh",
            "profiles/*:weight",
            MEASURED_SUPPLY,
            NETWORK,
            *HELD,
            SETTINGS,
        ),
        "profile": ("meters.csv:profile",),
        "kvarh": (
            "inbox/meter/*:kvarh",
            "meters.csv:power_factor",
            "profiles/*:weight",
            "metering.intervals:kwh",
            SETTINGS,
        ),
        "account_id": ("meters.csv:account_id", "meters.csv:valid_from", "meters.csv:valid_to"),
        "bus_id": ("meters.csv:bus_id", "meters.csv:valid_from", "meters.csv:valid_to"),
    },
    "metering.supply_readings": {"kwh": ("inbox/meter/*:kwh", "meters.csv:kind")},
    "metering.prices": {"price_per_mwh": ("inbox/prices/*:price_per_mwh",)},
    "metering.scada_intervals": {
        "value": ("inbox/scada/*:value", "inbox/scada/*:quality", "scada_tags.csv:*")
    },
    "grid.bus_intervals": {
        **dict.fromkeys(("vm_pu", "va_degree"), (*FLOW_INPUTS, POSITION)),
        **dict.fromkeys(("loss_factor_p", "loss_factor_q"), (*STATE, *ENERGY)),
        "price_p": (PRICE, BUS_FACTORS[0]),
        "price_q": (PRICE, BUS_FACTORS[1]),
    },
    "grid.device_intervals": {"position": FLOW_INPUTS},
    "grid.node_intervals": {"vm_pu": (*FLOW_INPUTS, POSITION)},
    "grid.meter_intervals": dict.fromkeys(
        ("loss_factor_p", "loss_factor_q"), (*STATE, *ENERGY, "meters.csv:phases")
    ),
    "grid.branch_intervals": dict.fromkeys(
        ("p_from_mw", "q_from_mvar", "current_from_a", "loss_mw", "loading_percent"), STATE
    ),
    "grid.system_intervals": {
        **dict.fromkeys(("supply_mw", "supply_mvar", "loss_mw"), STATE),
        "no_load_loss_mw": (NETWORK, SCADA, POSITION),
        "surplus": (PRICE, LOSS, *FACTORS, *ENERGY),
        "reconciliation_factor": (LOSS, "grid.system_intervals:no_load_loss_mw", *FACTORS, *ENERGY),
        "measured_supply_mw": (SCADA, MEASURED_SUPPLY),
        "unaccounted_mw": (SCADA, MEASURED_SUPPLY, SUPPLY, ENERGY[0]),
        "is_peak": (SUPPLY,),
    },
    "grid.supply_balance": {
        "measured_mwh": (SCADA, MEASURED_SUPPLY),
        "computed_mwh": (SUPPLY,),
        "unaccounted_mwh": ("grid.system_intervals:unaccounted_mw",),
    },
    "billing.charges": {
        "account_id": ("metering.intervals:account_id",),
        # A line without an amount or a quantity is left out.
        "component": (
            TARIFF,
            "assets.csv:pool",
            "billing.charges:amount",
            "billing.charges:quantity",
        ),
        "quantity": (
            *ENERGY,
            *STATE,
            "metering.intervals:account_id",
            "grid.branch_intervals:loading_percent",
            *PEAKS,
            "grid.system_intervals:unaccounted_mw",
            *ASSET_COSTS,
            TARIFF,
            *PUBLISHED_RATES,
        ),
        "amount": (
            *ENERGY,
            *FACTORS,
            PRICE,
            LOSS,
            "grid.branch_intervals:loading_percent",
            *PEAKS,
            "grid.system_intervals:reconciliation_factor",
            "grid.system_intervals:unaccounted_mw",
            "metering.intervals:account_id",
            *ASSET_COSTS,
            "asset_branches.csv:*",
            TARIFF,
            "planning/prices.csv:*",
            NETWORK,
            *PUBLISHED_RATES,
        ),
    },
    "planning.long_term_prices": {
        **dict.fromkeys(
            ("investment_without_generation", "investment_with_generation"),
            ("planning.builds:cost", "planning/*:*"),
        ),
        **dict.fromkeys(("demand_mwh", "generation_mwh"), ("planning/injections.csv:*",)),
        "annual_fixed_charge": (
            f"{LONG_TERM}:investment_without_generation",
            "planning/*:*",
        ),
        "annual_avoided_charge": (
            f"{LONG_TERM}:annual_fixed_charge",
            f"{LONG_TERM}:investment_with_generation",
        ),
        "consumer_price_per_mwh": (f"{LONG_TERM}:annual_fixed_charge", f"{LONG_TERM}:demand_mwh"),
        "generator_price_per_mwh": (
            f"{LONG_TERM}:annual_avoided_charge",
            f"{LONG_TERM}:generation_mwh",
        ),
    },
    "planning.builds": {"cost": ("planning/*:*",)},
    "billing.ledger": {name: (f"billing.charges:{name}",) for name in ("quantity", "amount")},
    "billing.reconciliation": {
        "cost": (
            PRICE,
            LOSS,
            SUPPLY,
            "grid.system_intervals:unaccounted_mw",
            *ASSET_COSTS,
            NETWORK,
            TARIFF,
        ),
        # A surplus is taken off the pools in proportion to their costs.
        "adjustment": ("grid.system_intervals:surplus", "billing.reconciliation:cost", TARIFF),
        "required": ("billing.reconciliation:cost", "billing.reconciliation:adjustment"),
        "collected": ("billing.charges:amount", "billing.charges:component"),
        "difference": ("billing.reconciliation:collected", "billing.reconciliation:required"),
    },
    "billing.owner_revenue": {
        name: (f"billing.reconciliation:{name}", "costs.csv:owner", *ASSET_COSTS)
        for name in ("cost", "adjustment", "collected")
    },
}


def edges() -> Iterator[tuple[str, ...]]:
    """Yield each edge as its table, column, source table and source column."""
    for table, columns in FEEDS.items():
        for name, sources in columns.items():
            yield from ((table, name, *source.split(":")) for source in sources)
