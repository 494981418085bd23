"""The tables in which a site lists its meters, costs and SCADA points."""

from datetime import datetime

from gridsettle.data_contracts.base import Contract, column, instant, lenient, one_of, optional

MEASURES = {
    "supply_power": "active import at a supply bus",
    "supply_voltage": "voltage at a supply bus",
    "switch_state": "whether a switch is closed",
    "tap_position": "a transformer's tap",
    "meter_power": "active withdrawal at a meter",
    "branch_power": "active power into a branch's from end",
    "branch_reactive_power": "reactive power into a branch's from end",
    "branch_current": "current at a branch's from end",
    "bus_voltage": "line-to-line voltage at a bus",
}


KINDS = {
    "load": "it mostly withdraws",
    "generator": "it mostly injects",
    "storage": "it does both",
    "unmetered": "a load without a meter, deemed to use its annual_kwh",
    "supply": "a boundary meter on a supply bus, which measures what the network takes in and "
    "is never billed",
}


class Meters(Contract):
    """One row for each time that a meter spends in one account on one bus."""

    meter_id: str = column("The meter, as the inbox files name it.")
    account_id: str = column("Who is billed.")
    bus_id: str = column("The bus in the network model.")
    kind: str = one_of("What it is.", KINDS)
    valid_from: datetime = instant("When the row starts to hold. Blank: always.", nullable=True)
    valid_to: datetime = instant(
        "When it stops holding; this day or time is excluded. Blank: never.", nullable=True
    )
    power_factor: float = optional(
        "Gives reactive energy where none is delivered. Positive: kvarh has the sign of kWh.",
        ge=-1,
        le=1,
        ne=0,
    )
    phases: str = lenient(
        "On an unbalanced network, what it is connected between, like an, abcn or ab. Blank: "
        "every phase of its bus, and the neutral."
    )
    profile: str = lenient(
        "The shape that spreads its readings, which may then be of any length: flat, residual, "
        "bdew:h25 and its kin, or one in profiles/."
    )
    annual_kwh: float = lenient(
        "What an unmetered supply is deemed to use in a year, or the estimate for a profiled "
        "meter's time that no reading covers yet. Injection is negative."
    )
    class_: str = lenient(
        "Free text, by which loss factors and rates are grouped. Blank: its bus's nominal voltage, "
        "like 20 kV.",
        alias="class",
    )
    zone: str = lenient("Free text, by which analysis.zone_charges adds up the charges.")

    class Config:
        name = "meters.csv"


DAY_TYPES = ("weekday", "saturday", "sunday")
PROFILE = "The shape's name, as meters.csv gives it."
WEIGHT = "The step's energy, on any scale."


class TypicalDayProfile(Contract):
    """One row for each step of each typical day of a shape. Its steps are all of one length."""

    profile: str = column(PROFILE)
    day_type: str = column("weekday, saturday or sunday. A holiday is a sunday.", isin=DAY_TYPES)
    time: str = column("When the step starts on the local clock, like 06:30.")
    weight: float = column(WEIGHT, ge=0, lt=1e15)
    month: str = optional("1 to 12. Blank: every month that has no rows of its own.")

    class Config:
        name = "profiles/typical_days.csv"


class DatedProfile(Contract):
    """One row for each step of a shape. Its steps are all of one length, or days, or months."""

    profile: str = column(PROFILE)
    interval_start: datetime = instant("When the step starts.")
    weight: float = column(WEIGHT, ge=0, lt=1e15)

    class Config:
        name = "profiles/dated.csv"


OWNER = "Free text, by which billing.owner_revenue splits what is collected."


class Costs(Contract):
    """One row for each branch, and one more each time its cost changes."""

    branch_id: str = column("The branch in the network model.")
    annual_cost: float = column("A full year's cost, in the site's currency.", ge=0, lt=1e13)
    valid_from: datetime = instant("When this cost starts. Blank: always.", nullable=True)
    owner: str = lenient(OWNER)

    class Config:
        name = "costs.csv"


POOLS = {
    "network": "the shared network, by the tariff's method",
    "line_connection": "lines that connect stations to it",
    "transformation_connection": "delivery stations",
    "common_service": "costs without a location, by postage stamp",
    "entry": "a generator's own connection, charged to its meter",
    "exit": "a load's own connection, charged to its meter",
}


class Assets(Contract):
    """One row per asset, and one more each time its cost changes. It replaces costs.csv."""

    asset_id: str = column("The asset.")
    pool: str = one_of("Its cost pool. Blank: network.", POOLS, nullable=True)
    kind: str = optional(
        "line: split among its branches by length; station: by their flows. Needed if it "
        "has several.",
        isin=["line", "station"],
    )
    annual_cost: float = optional(
        "A full year's cost. Blank: from the next columns.", ge=0, lt=1e13
    )
    replacement_value: float = optional("What it would cost new.", ge=0, lt=1e14)
    lifetime_years: float = optional("Over which that value is recovered.", gt=0, le=1000)
    discount_rate_percent: float = optional("The yearly return on it.", ge=0, le=100)
    maintenance_percent: float = optional(
        "Yearly, of the replacement value. Blank: 0.", ge=0, le=100
    )
    meter_id: str = optional("Who pays for an entry or exit asset.")
    valid_from: datetime = instant("When the row starts to hold. Blank: always.", nullable=True)
    valid_to: datetime = instant("When it stops, excluded. Blank: never.", nullable=True)
    owner: str = lenient(OWNER)

    class Config:
        name = "assets.csv"


class AssetBranches(Contract):
    """One row per asset and branch that it is part of. Every branch needs at least one."""

    asset_id: str = column("The asset in assets.csv.")
    branch_id: str = column("The branch in the network model.")
    length_km: float = optional("For a line asset. Blank: the length in the network model.", gt=0)

    class Config:
        name = "asset_branches.csv"


class ScadaTags(Contract):
    """One row for each SCADA point that settlement uses."""

    tag: str = column("The point, as the inbox files name it.")
    measures: str = one_of("What it measures.", MEASURES)
    element_id: str = column("The bus, switch, branch or meter.")
    unit: str = optional(
        "W, kW, MW; var, kvar, Mvar; A, kA; V, kV, pu. Blank for a tap, and for a switch that "
        "reports 1 when closed and 0 when open; double_point for 2 when closed and 1 when open."
    )
    scale: float = optional("Multiplies the values: -1 turns a sign round. Blank: 1.", ne=0)
    stale_after_minutes: float = optional(
        "How long a sample holds. Blank: the site's limit, or for ever for a switch or tap.", gt=0
    )
    valid_from: datetime = instant("When the point starts to count. Blank: always.", nullable=True)
    valid_to: datetime = instant("When it stops, excluded. Blank: never.", nullable=True)

    class Config:
        name = "scada_tags.csv"
