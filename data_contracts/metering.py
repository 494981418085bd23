"""Validated meter, price and SCADA data, and the record of what was done to it."""

from datetime import datetime
from enum import IntEnum

from gridsettle.data_contracts.base import Monthly, column, instant, one_of, optional


class Method(IntEnum):
    """How a value was obtained, best first. An interval takes the worst of its parts."""

    metered = 0
    register = 1
    provider_substitute = 2
    scada = 3
    profiled = 4
    deemed = 5
    spread = 6
    provider_estimate = 7
    register_spread = 8
    interpolation = 9
    like_days = 10
    earlier_revision = 11
    annual_kwh = 12
    latest_use = 13

    @property
    def quality(self) -> str:
        """The coarser class that bills and reports show."""
        if self <= Method.register:
            return "measured"
        if self <= Method.scada:
            return "substituted"
        return "profiled" if self <= Method.deemed else "estimated"


METHODS = {
    "metered": "as delivered",
    "register": "the difference of two register readings",
    "provider_substitute": "delivered as a substitute",
    "scada": "from a SCADA point on the meter",
    "profiled": "a long reading, spread by the meter's shape",
    "deemed": "an unmetered supply's annual_kwh, spread by its shape",
    "spread": "a measured reading of up to an hour, divided evenly among shorter intervals",
    "provider_estimate": "delivered as an estimate",
    "register_spread": "register readings over an hour apart, divided evenly",
    "interpolation": "a straight line across a short gap",
    "like_days": "the average of like days",
    "earlier_revision": "the share of a superseded long reading that no revision covers",
    "annual_kwh": "the meter's annual_kwh, spread by its shape until a reading arrives",
    "latest_use": "the meter's latest use per unit of its shape's weight, likewise",
}
REACTIVE_METHODS = {
    "metered": "as delivered",
    "registered_power_factor": "from the power factor in meters.csv",
    "observed_power_factor": "from the meter's other intervals in the month",
    "default_power_factor": "from the default in site.toml",
}
QUARANTINE_REASONS = {
    "no_id": "the meter or tag is blank",
    "bad_time": "the time cannot be read, or does not exist",
    "bad_value": "the value is not a number, or has the wrong sign for its channel",
    "no_value": "the value is blank or marked as missing",
    "bad_shape": "the row has too many or too few cells",
    "bad_length": "the interval's length is unknown, impossible, or off the clock's grid",
    "no_profile": "it lasts over an hour, and the meter has no profile to spread it by",
    "unmetered": "meters.csv says that the supply has no meter",
    "conflict": "another row of the same file gives another value, or the meter's intervals add "
    "up to more than a long reading",
    "register_leap": "a register moved over a hundred times as fast as it otherwise does",
    "unregistered": "the meter or tag is not registered",
    "outside_validity": "meters.csv has no row for the meter at that time",
}
FLAGS = {
    "spike": "far above the meter's other intervals, and billed as delivered",
    "register_rollover": "a register passed its last digit",
    "register_dropout": "a register fell to zero and came back; the zero is not used",
    "register_stray": "a register dipped or spiked and came back; that read is not used",
    "register_reset": "a register went backwards; the interval is a gap",
    "meter_change_overlap": "an old and a new meter both have readings",
    "partly_superseded": "a revision covers only a part of a long reading",
    "estimated_read_dropped": "an estimated register read is above a later real one, and not used",
    "reading_mismatch": "intervals cover all of a long reading, and add up to something else",
    "negative_residual": "the residual load is below zero, and counts as zero",
    "supply_divided_by_time": "a supply meter's reading spans months, and the other meters' "
    "energy cannot divide it",
    "never_injects": "a generator withdrew, and injected next to nothing",
    "only_rises": "a meter's values only rise, as a register's would",
    "meter_jump": "a meter has about ten times the energy of the month before, or a tenth",
    "price_jump": "a file's prices are about ten times those of the month before, or a tenth",
    "channel_gone": "a channel that had energy the month before has no readings",
    "unknown_bus": "a meter without energy is on a bus or a phase that the network lacks",
    "scada_missing": "a point has intervals without a usable value",
    "partial_outage": "a switch that was closed for part of an interval counts as closed",
    "control_hunting": "a regulator or capacitor control found no position to rest in",
    "overload": "a branch is used above its rating",
    "file_note": "a choice made in reading a file",
}

INTERVAL_START = "Start of the settlement interval."
SOURCE_FILE = "The file, from the site's folder; a member of an archive follows its name."
SOURCE_ROW = "Its row as a spreadsheet counts it, or its line in XML."


class Intervals(Monthly):
    """One row per meter and settlement interval: the energy that is billed."""

    meter_id: str = column("The meter.")
    account_id: str = column("The account that holds the meter in this interval.")
    bus_id: str = column("The bus that it is on in this interval.")
    interval_start: datetime = instant(INTERVAL_START)
    kwh: float = column("Active energy. Withdrawal is positive, injection negative.")
    kvarh: float = column("Reactive energy. Withdrawal is positive.")
    quality: str = column(
        "measured, substituted, profiled or estimated.",
        isin=["measured", "substituted", "profiled", "estimated"],
    )
    method: str = one_of("How kwh was obtained.", METHODS)
    reactive_method: str = one_of("How kvarh was obtained.", REACTIVE_METHODS)
    source_file: str = optional("The last by name of the files that gave it. Null if none did.")
    profile: str = optional("The shape by which kwh was spread or estimated. Null if by none.")

    class Config:
        name = "metering.intervals"
        unique = ["meter_id", "interval_start"]


class Connections(Monthly):
    """One row per month and row of meters.csv that holds in it, other than supply meters."""

    meter_id: str = column("The meter.")
    account_id: str = column("Its account.")
    bus_id: str = column("Its bus.")
    kind: str = column("load, generator, storage or unmetered.")
    valid_from: datetime = instant("Start of its first interval in the month.")
    valid_to: datetime = instant("End of its last.")
    phases: str = optional("As in meters.csv.")
    profile: str = optional("As in meters.csv.")
    class_: str = optional("As in meters.csv.", alias="class")
    zone: str = optional("As in meters.csv.")

    class Config:
        name = "metering.meters"
        unique = ["meter_id", "valid_from"]


class SupplyReadings(Monthly):
    """One row per supply meter and settlement interval, or longer period, that it measures."""

    meter_id: str = column("The supply meter.")
    bus_id: str = column("Its supply bus.")
    interval_start: datetime = instant("Start of the interval, or of the period in the month.")
    interval_end: datetime = instant("Its end.")
    kwh: float = column("Net energy into the network. Of a reading that spans months, its share.")
    source_file: str = column("The last by name of the files that gave it.")

    class Config:
        name = "metering.supply_readings"


class Superseded(Monthly):
    """One row per delivered value that a different, revised value replaced."""

    meter_id: str = column("The meter.")
    channel: str = column(
        "net, import or export, with a number or a name where a meter has several."
    )
    interval_start: datetime = instant("Start of the reading, or when a register was read.")
    minutes: int = optional("Its length. Null for a register reading.")
    value: float = column("The value that is not used.")
    unit: str = column("kWh or kvarh.", isin=["kWh", "kvarh"])
    source_file: str = column(SOURCE_FILE)
    source_row: int = column(SOURCE_ROW)
    superseded_by_file: str = column("The file of the value that replaced it.")
    superseded_by_row: int = column("The row of that value.")

    class Config:
        name = "metering.superseded"


class Quarantine(Monthly):
    """One row per delivered row, or cell of a day's row, that could not be used.

    A row without a readable time is listed in every month that its file covers.
    """

    source_file: str = column(SOURCE_FILE)
    source_row: int = column(SOURCE_ROW)
    meter_id: str = optional("The meter, or the SCADA tag, if the row names one.")
    interval_start: datetime = instant("Its time, if that can be read.", nullable=True)
    reason: str = one_of("Why.", QUARANTINE_REASONS)
    detail: str = column("What the row holds, and what is wrong with it.")
    resolved: bool = column("True once a file with a later name gives that reading.")

    class Config:
        name = "metering.quarantine"


class MonthFlags(Monthly):
    """One row per finding that deserves a look but did not stop the run."""

    flag: str = one_of("The finding.", FLAGS)
    element_id: str = column("The meter, tag, switch, branch or file.")
    interval_start: datetime = instant("When, or when first.", nullable=True)
    detail: str = column("The figures behind it.")

    class Config:
        name = "metering.flags"


class DataQuality(Monthly):
    """One row per month and registered meter."""

    meter_id: str = column("The meter.")
    intervals: int = column("Settlement intervals in which it is registered.", gt=0)
    measured_intervals: int = column("Those that are measured.")
    substituted_intervals: int = column("Those that are substituted.")
    estimated_intervals: int = column("Those that are estimated.")
    derived_reactive_intervals: int = column("Those whose kvarh comes from a power factor.")
    throughput_kwh: float = column("Withdrawal plus injection.", ge=0)
    estimated_kwh: float = column("The part of that in estimated intervals.", ge=0)
    quarantined_rows: int = column("Its unresolved rows in metering.quarantine.")
    flags: int = column("Its rows in metering.flags.")
    profiled_intervals: int = optional("Its intervals that are profiled.")
    profiled_kwh: float = optional("The part of its throughput in those.", ge=0)

    class Config:
        name = "metering.data_quality"
        unique = ["month", "meter_id"]


class Prices(Monthly):
    """One row per settlement interval: the price at the supply point."""

    interval_start: datetime = instant(INTERVAL_START)
    price_per_mwh: float = column("Time-weighted over the interval. May be negative.")
    source_file: str = column("The last by name of the files that gave it.")

    class Config:
        name = "metering.prices"
        unique = ["interval_start"]


class ScadaIntervals(Monthly):
    """One row per SCADA point and settlement interval."""

    tag: str = column("The point.")
    measures: str = column("What it measures, as in scada_tags.csv.")
    element_id: str = column("The bus, switch, branch or meter.")
    interval_start: datetime = instant(INTERVAL_START)
    value: float = optional(
        "The time-weighted mean of good samples; for a switch, the share of time closed; for a "
        "tap, the position held longest. Null where too little of the interval is covered."
    )
    unit: str = optional("MW, Mvar, A, kV or pu. Null for a switch or tap.")
    coverage_percent: float = column("How much of the interval good, fresh samples cover.", ge=0)

    class Config:
        name = "metering.scada_intervals"
        unique = ["tag", "interval_start"]
