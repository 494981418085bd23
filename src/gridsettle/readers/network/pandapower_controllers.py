"""pandapower's controllers. None is run: each is read as data, or is accounted for."""

import json
from dataclasses import dataclass
from typing import Any

from gridsettle.errors import first_few
from gridsettle.readers.files import InputFile
from gridsettle.readers.network.pandapower_net import Net, plain
from gridsettle.readers.network.pandapower_rows import Record, Row

STATION = "BinarySearchControl"
STEPPING = (
    "DiscreteTapControl",
    "ContinuousTapControl",
    "VmSetTapControl",
    "DiscreteShuntController",
)
SETTING_POWER = ("ConstControl", "PQController", "DERController", STATION)
METERED_TABLES = ("load", "asymmetric_load", "motor", "sgen", "asymmetric_sgen", "storage")


@dataclass(frozen=True)
class Controller:
    """`kind` is the name of its class, and `settings` has its attributes."""

    name: str
    kind: str
    settings: Record

    @classmethod
    def of(cls, row: Row) -> "Controller":
        stored = row.cells.get("object") or row.get("controller")
        attributes = stored["_object"]
        if isinstance(attributes, str):
            attributes = json.loads(attributes)
        settings = {name: plain(value) for name, value in attributes.items()}
        return cls(row.name, str(stored["_class"]), settings)

    @property
    def table(self) -> Any:
        """The table of the elements that it acts on."""
        return self.settings.get("output_element", self.settings.get("element"))

    @property
    def holds_voltage(self) -> bool:
        """Whether it is a station's control of one bus's voltage by its generators."""
        mode = self.settings.get("control_modus", self.settings.get("voltage_ctrl"))
        return self.kind == STATION and mode in ("V_ctrl", True) and self.table in ("gen", "sgen")

    @property
    def sets_metered_power(self) -> bool:
        """Whether all that it sets is power that a meter gives."""
        if self.kind not in SETTING_POWER:
            return False
        is_active_power = self.settings.get("variable") in ("p_mw", "scaling")
        return self.table in METERED_TABLES or (self.table == "gen" and is_active_power)

    def listed(self, name: str) -> list[Any]:
        """Return a setting that may be one value or a list of them, as a list."""
        value = self.settings[name]
        return value if isinstance(value, list) else [value]


def controllers_of(net: Net) -> list[Controller]:
    """Return the controllers that are in service."""
    return [Controller.of(row) for row in net.running("controller")]


def station_controls(net: Net) -> dict[str, Record]:
    """Return, for each generator that a station controller drives, those fields of a regulator."""
    controls = {}
    for controller in controllers_of(net):
        if not controller.holds_voltage or not controller.settings.get("in_service", True):
            continue
        (held_bus,) = controller.listed("input_element_index")
        units = zip(
            controller.listed("output_element_index"),
            controller.listed("output_values_distribution"),
            controller.listed("output_element_in_service"),
            strict=True,
        )
        for index, share, takes_part in units:
            if takes_part and share:
                controls[f"{controller.table}:{int(index)}"] = {
                    "held_bus": str(int(held_bus)),
                    "vm_pu": float(controller.settings["set_point"]),
                    "share": float(share),
                }
    return controls


def account_for_controllers(file: InputFile, net: Net) -> None:
    """Say what becomes of each controller in service."""
    stepping = []
    for controller in controllers_of(net):
        if controller.holds_voltage:
            file.used(controller.name, "generators that hold one bus's voltage, in shares")
        elif controller.sets_metered_power:
            file.harmless(controller.name, "it sets power that the meters give")
        elif controller.kind in STEPPING and not net.options.get("run_control"):
            file.harmless(controller.name, "as in pandapower's plain power flow, it is not run")
            stepping.append(controller.name)
        else:
            file.unknown(
                controller.name,
                f"{controller.name} is a {controller.kind}, which is not run, and may change the "
                "power flow.",
            )
    if stepping:
        file.notes.append(
            f"Controllers are not run: {first_few(stepping)}. Shunts keep the file's step, and "
            "taps its position wherever SCADA gives none."
        )
