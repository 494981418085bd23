"""The tables of a network folder. A blank optional cell takes the default that is named."""

from gridsettle.data_contracts.base import Contract, column, optional

IN_SERVICE = "true or false. Blank: true."
UNRATED = "It may be blank only if site.toml has default_rating_mva."
OF_IMPEDANCE = "As in impedances.csv."
OF_TRANSFORMER = "As in transformers.csv."
PART_OF = "The three-winding transformer of whose star it is a leg."


class Buses(Contract):
    """One row per bus."""

    bus_id: str = column("The bus.")
    nominal_kv: float = column("Line-to-line nominal voltage.", gt=0)
    in_service: bool = optional(IN_SERVICE)
    x: float = optional("Longitude or easting, for the report's diagram.")
    y: float = optional("Latitude or northing.")

    class Config:
        name = "buses.csv"


class Supplies(Contract):
    """One row per connection to the upstream grid."""

    bus_id: str = column("The bus whose voltage it holds.")
    vm_pu: float = optional("Voltage, where SCADA gives none. Blank: 1.", gt=0.5, lt=1.5)
    va_degree: float = optional("Voltage angle. Blank: 0.")

    class Config:
        name = "supplies.csv"


class Lines(Contract):
    """One row per line or cable, with totals for its whole length."""

    branch_id: str = column("The branch, as costs.csv names it.")
    from_bus: str = column("One end.")
    to_bus: str = column("The other end.")
    r_ohm: float = column("Series resistance.")
    x_ohm: float = column("Series reactance.")
    rating_a: float = column(f"Rated current. {UNRATED}", gt=0)
    b_us: float = optional("Charging susceptance, in microsiemens. Blank: 0.")
    g_us: float = optional("Shunt conductance, in microsiemens. Blank: 0.", ge=0)
    length_km: float = optional("Only for splitting an asset's cost.", ge=0)
    in_service: bool = optional(IN_SERVICE)

    class Config:
        name = "lines.csv"


class Transformers(Contract):
    """One row per two-winding transformer."""

    branch_id: str = column("The branch, as costs.csv names it.")
    from_bus: str = column("The high-voltage bus.")
    to_bus: str = column("The low-voltage bus.")
    rated_mva: float = column("Rated power.", gt=0)
    hv_kv: float = column("Rated voltage of the high-voltage winding.", gt=0)
    lv_kv: float = column("Rated voltage of the low-voltage winding.", gt=0)
    vk_percent: float = column("Short-circuit voltage.")
    vkr_percent: float = column("Its real part.")
    iron_loss_kw: float = optional("No-load loss. Blank: 0.", ge=0)
    no_load_current_percent: float = optional("Of rated current. Blank: 0.", ge=0)
    shift_degree: float = optional("By how much the low-voltage side lags. Blank: 0.")
    tap_side: str = optional("hv or lv. Blank: hv.", isin=["hv", "lv"])
    tap_neutral: float = optional("The position of the rated ratio. Blank: 0.")
    tap_position: float = optional("The position, where SCADA gives none. Blank: neutral.")
    tap_step_percent: float = optional("Voltage added by one step. Blank: 0.")
    tap_step_degree: float = optional("The angle of that voltage. Blank: 0.")
    tap_shifts_phase_only: bool = optional("A step only turns the phase. Blank: false.")
    tap_at_star_point: bool = optional("The tap sits at this winding's other end. Blank: false.")
    rating_factor: float = optional("Usable share of rated power. Blank: 1.", gt=0)
    part_of: str = optional(PART_OF)
    in_service: bool = optional(IN_SERVICE)

    class Config:
        name = "transformers.csv"


class Impedances(Contract):
    """One row per branch that is given per unit on 100 MVA: an ideal transformer, then a pi."""

    branch_id: str = column("The branch, as costs.csv names it.")
    from_bus: str = column("The end with the ideal transformer.")
    to_bus: str = column("The other end.")
    r_pu: float = column("Series resistance.")
    x_pu: float = column("Series reactance.")
    rating_mva: float = column(f"Rated power at nominal voltage. {UNRATED}", gt=0)
    g_from_pu: float = optional("Shunt conductance on the from side. Blank: 0.")
    b_from_pu: float = optional("Shunt susceptance on the from side. Blank: 0.")
    g_to_pu: float = optional("Shunt conductance on the to side. Blank: 0.")
    b_to_pu: float = optional("Shunt susceptance on the to side. Blank: 0.")
    ratio: float = optional("Off-nominal turns ratio. Blank: 1.", gt=0)
    shift_degree: float = optional("By how much the to side lags. Blank: 0.")
    part_of: str = optional(PART_OF)
    in_service: bool = optional(IN_SERVICE)
    tap_neutral: float = optional("The SCADA tap position at which the ratio is 1. Blank: 0.")
    tap_step_percent: float = optional("Ratio added by one step from there. Blank: 0.")
    is_external: bool = optional("It is of another network, so its loss is demand. Blank: false.")

    class Config:
        name = "impedances.csv"


class TapSteps(Contract):
    """One row per position of a tap changer whose steps are uneven. Blank: the branch's own."""

    branch_id: str = column("The transformer or impedance.")
    position: float = column("The position, as SCADA numbers it.")
    ratio: float = optional("An impedance's ratio, or a winding's voltage over its rated.", gt=0)
    shift_degree: float = optional("An impedance's shift, or the angle of that voltage.")
    r_pu: float = optional(OF_IMPEDANCE)
    x_pu: float = optional(OF_IMPEDANCE)
    g_from_pu: float = optional(OF_IMPEDANCE)
    b_from_pu: float = optional(OF_IMPEDANCE)
    g_to_pu: float = optional(OF_IMPEDANCE)
    b_to_pu: float = optional(OF_IMPEDANCE)
    vk_percent: float = optional(OF_TRANSFORMER)
    vkr_percent: float = optional(OF_TRANSFORMER)

    class Config:
        name = "tap_steps.csv"


class Regulators(Contract):
    """One row per generator that controls a voltage. Its active power comes from its meter."""

    regulator_id: str = column("The generator.")
    bus_id: str = column("Its bus.")
    vm_pu: float = column("The voltage that it holds.", gt=0.5, lt=1.5)
    held_bus: str = optional("Where it holds it. Blank: its own bus.")
    min_q_mvar: float = optional("The least reactive power that it can inject. Blank: no limit.")
    max_q_mvar: float = optional("The most. Blank: no limit.")
    share: float = optional("Its weight among those that hold one bus. Blank: 1.", gt=0)
    is_compensator: bool = optional(
        "A static var compensator: it has no meter, and its limits are at 1 pu. Blank: false."
    )

    class Config:
        name = "regulators.csv"


class Switches(Contract):
    """One row per switch. It leads from a bus to either another bus or a branch."""

    switch_id: str = column("The switch, as scada_tags.csv names it.")
    bus_id: str = column("The bus it is at.")
    closed: bool = column("true or false, where SCADA gives no state.")
    to_bus: str = optional("The other bus.")
    branch_id: str = optional("The branch that ends at its bus.")

    class Config:
        name = "switches.csv"


class Shunts(Contract):
    """One row per capacitor bank or reactor."""

    shunt_id: str = column("The shunt.")
    bus_id: str = column("Its bus.")
    q_mvar: float = column("Withdrawn at nominal voltage: negative for a capacitor.")
    p_mw: float = optional("Its loss at nominal voltage. Blank: 0.")
    is_demand: bool = optional("p_mw is demand that no meter covers, and not loss. Blank: false.")

    class Config:
        name = "shunts.csv"


class Wards(Contract):
    """One row per constant withdrawal that no meter covers. It is never billed."""

    ward_id: str = column("The ward equivalent.")
    bus_id: str = column("Its bus.")
    p_mw: float = optional("Active power withdrawn. Blank: 0.")
    q_mvar: float = optional("Reactive power withdrawn. Blank: 0.")

    class Config:
        name = "wards.csv"


class UnratedLines(Lines):
    """The same, where site.toml gives a default rating."""

    rating_a: float = optional("Rated current.", ge=0)


class UnratedImpedances(Impedances):
    """The same, where site.toml gives a default rating."""

    rating_mva: float = optional("Rated power at nominal voltage.", ge=0)


UNRATED_TABLES: dict[str, type[Contract]] = {"lines": UnratedLines, "impedances": UnratedImpedances}
NETWORK_TABLES: dict[str, type[Contract]] = {
    "buses": Buses,
    "supplies": Supplies,
    "lines": Lines,
    "transformers": Transformers,
    "impedances": Impedances,
    "regulators": Regulators,
    "switches": Switches,
    "shunts": Shunts,
    "wards": Wards,
    "tap_steps": TapSteps,
}
