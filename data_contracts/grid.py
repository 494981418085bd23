"""Power flow results, loss factors and nodal prices."""

from datetime import datetime

from gridsettle.data_contracts.base import (
    Monthly,
    column,
    derived,
    describe,
    instant,
    one_of,
    optional,
    single,
)
from gridsettle.data_contracts.metering import INTERVAL_START

DEAD = "Null while the bus is de-energised."


class BusIntervals(Monthly):
    """One row per bus and settlement interval. Prices are marginal, whatever the tariff.

    On an unbalanced network they are for a withdrawal that all the bus's phases share equally.
    """

    bus_id: str = column("The bus.")
    interval_start: datetime = instant(INTERVAL_START)
    vm_pu: float = single(
        "Voltage over nominal voltage: on an unbalanced network the positive sequence, or with "
        "fewer than three phases their mean against the neutral. Zero while de-energised.",
        ge=0,
    )
    va_degree: float = single(f"Voltage angle. {DEAD}", nullable=True)
    loss_factor_p: float = single(f"MW of extra loss per MW withdrawn here. {DEAD}", nullable=True)
    loss_factor_q: float = single(
        f"MW of extra loss per Mvar withdrawn here. {DEAD}", nullable=True
    )
    price_p: float = derived(f"Per MWh: the supply price x (1 + loss_factor_p). {DEAD}")
    price_q: float = derived(f"Per Mvarh: the supply price x loss_factor_q. {DEAD}")

    class Config:
        name = "grid.bus_intervals"
        unique = ["bus_id", "interval_start"]


class NodeIntervals(Monthly):
    """One row per node of an unbalanced network's bus, and settlement interval."""

    bus_id: str = column("The bus.")
    phase: str = column("a, b, c and n for the nodes 1 to 4, or else the node's number.")
    interval_start: datetime = instant(INTERVAL_START)
    vm_pu: float = single("Voltage to ground, over the nominal voltage to ground.", ge=0)

    class Config:
        name = "grid.node_intervals"
        unique = ["bus_id", "phase", "interval_start"]


class MeterIntervals(Monthly):
    """One row per meter and settlement interval: the loss factors on the meter's own phases."""

    meter_id: str = column("The meter.")
    interval_start: datetime = instant(INTERVAL_START)
    loss_factor_p: float = single(
        f"MW of extra loss per MW that it withdraws. {DEAD}", nullable=True
    )
    loss_factor_q: float = single(
        f"MW of extra loss per Mvar that it withdraws. {DEAD}", nullable=True
    )

    class Config:
        name = "grid.meter_intervals"
        unique = ["meter_id", "interval_start"]


POSITION_SOURCES = {
    "scada": "a SCADA point",
    "control": "its own control in the network model",
    "model": "the fixed position in the network model",
}


class DeviceIntervals(Monthly):
    """One row per interval and tap changer or capacitor of an unbalanced network that can move."""

    device_id: str = column("The transformer or capacitor, which has a control or a SCADA point.")
    interval_start: datetime = instant(INTERVAL_START)
    position: float = optional(
        "The tap, counted from neutral, or the number of steps that are on. Null while it is "
        "de-energised and SCADA gives none."
    )
    source: str = one_of("What set it.", POSITION_SOURCES)

    class Config:
        name = "grid.device_intervals"
        unique = ["device_id", "interval_start"]


class BranchIntervals(Monthly):
    """One row per branch and settlement interval. All zero while it is out of service."""

    branch_id: str = column("The line or transformer.")
    interval_start: datetime = instant(INTERVAL_START)
    p_from_mw: float = single("Active power into its from end.")
    q_from_mvar: float = single("Reactive power into its from end.")
    current_from_a: float = single("Current at its from end, in the most loaded conductor.", ge=0)
    loss_mw: float = single("Active loss, iron loss included.")
    loading_percent: float = single(
        "Current over rating, in its most loaded conductor and end.", ge=0
    )

    class Config:
        name = "grid.branch_intervals"
        unique = ["branch_id", "interval_start"]


# Most of a store. They are stored in single precision, and no bill is computed from them.
BULK_TABLES = (BusIntervals, NodeIntervals, MeterIntervals, BranchIntervals)
BULK_NAMES = frozenset(describe(contract).name for contract in BULK_TABLES)


class SystemIntervals(Monthly):
    """One row per settlement interval."""

    interval_start: datetime = instant(INTERVAL_START)
    price_per_mwh: float = column("The price at the supply point.")
    demand_mw: float = column("The sum over meters that withdraw.", ge=0)
    generation_mw: float = column("The sum over meters that inject.", ge=0)
    supply_mw: float = column("Computed net import at all supply points.")
    supply_mvar: float = column("Computed net reactive import.")
    loss_mw: float = column("Computed loss in branches and shunts.")
    no_load_loss_mw: float = optional(
        "The loss if no meter drew or gave anything. Null if that has no solution."
    )
    surplus: float = column("What marginal loss charges would collect beyond the loss's cost.")
    reconciliation_factor: float = column("Scales loss factors in the reconciled method.")
    measured_supply_mw: float = optional(
        "Net import by supply meters or SCADA. Null where it is not known by the interval."
    )
    unaccounted_mw: float = optional(
        "measured_supply_mw less supply_mw. Where the supply is measured by a longer period, that "
        "period's difference, shared by demand."
    )
    is_peak: bool = column("True in the month's earliest interval of highest supply_mw.")
    topology: int = column("Numbers the month's distinct switching states, from 1.", ge=1)

    class Config:
        name = "grid.system_intervals"
        unique = ["interval_start"]


class SupplyBalance(Monthly):
    """One row per month: the measured supply beside the computed one."""

    supply_mwh: float = column(
        "Computed net import in the whole month: meters, losses and any demand in the model."
    )
    measured_intervals: int = column("Settlement intervals in which the supply is measured.", ge=0)
    measured_mwh: float = optional("Measured net import in those. Null if there are none.")
    computed_mwh: float = optional("Computed net import in those.")
    unaccounted_mwh: float = optional("measured_mwh less computed_mwh.")
    unaccounted_percent: float = optional("The same, of the demand in those intervals.")

    class Config:
        name = "grid.supply_balance"
        unique = ["month"]


class ScadaComparison(Monthly):
    """One row per measured branch flow or bus voltage and interval, beside the computed one."""

    tag: str = column("The SCADA point.")
    measures: str = column("What it measures.")
    element_id: str = column("The branch or bus.")
    interval_start: datetime = instant(INTERVAL_START)
    measured: float = column("By SCADA.")
    computed: float = column("By the power flow.")
    unit: str = column("MW, Mvar, A, kV or pu.")
    deviation_percent: float = column("Measured less computed, of the rating or nominal voltage.")

    class Config:
        name = "grid.scada_comparison"
        unique = ["tag", "interval_start"]
