"""Turn RegControl and CapControl into the model's controls, sensing what OpenDSS senses."""

from collections.abc import Mapping
from typing import Literal

from gridsettle.errors import SettlementError
from gridsettle.grid.model.unbalanced import GROUND, CapacitorControl, RegulatorControl, Sensor
from gridsettle.readers.network.opendss.elements import number, winding_v
from gridsettle.readers.network.opendss.syntax import is_yes
from gridsettle.readers.network.opendss.worker import Device

Settings = Mapping[str, str]
Pair = tuple[int, int | None]
CHOICES: dict[str, Literal["max", "min", "mean"]] = {"max": "max", "min": "min", "avg": "mean"}
FOLLOWS: dict[str, Literal["current", "voltage", "kvar", "time"]] = {
    "current": "current",
    "voltage": "voltage",
    "kvar": "kvar",
    "time": "time",
}


def _unsupported(control_id: str, what: str, remedy: str) -> SettlementError:
    return SettlementError(
        f"{control_id} {what}, which gridsettle does not model.",
        f"{remedy}, or disable the control and give its positions through SCADA.",
    )


def _phases_sensed(control_id: str, choice: str, phases: int) -> tuple[int, ...]:
    """Return the conductors, from 0, that a PTphase or CTphase chooses among."""
    if choice in CHOICES:
        return tuple(range(phases))
    if not 1 <= int(choice) <= phases:
        raise SettlementError(
            f"{control_id} senses phase {choice} of an element that has {phases}.",
            "Correct its PTphase or CTphase, which counts the element's own conductors.",
        )
    return (int(choice) - 1,)


def regulator_control(
    control_id: str, settings: Settings, elements: Mapping[str, Device]
) -> RegulatorControl:
    """Convert a RegControl's properties. `elements` has the circuit's devices by id."""
    _check_regulator(control_id, settings)
    transformer = elements[f"transformer.{settings['transformer']}"]
    terminal = int(settings["winding"]) - 1
    rated_v = winding_v(transformer["windings"][terminal], transformer["phases"])
    pt_ratio = number(control_id, settings, "ptratio", positive=True)
    remote = bool(settings["bus"])
    if remote:
        sensor = _remote_sensor(control_id, settings, transformer, elements)
        remote_ratio = number(control_id, settings, "remoteptratio", positive=True)
        # OpenDSS sizes a tap change by the local ratio, so the winding is seen from the remote bus.
        rated_v *= remote_ratio / pt_ratio
        pt_ratio = remote_ratio
    else:
        phases = _phases_sensed(control_id, settings["ptphase"], transformer["phases"])
        pairs = tuple(_across_coil(transformer, terminal, phase) for phase in phases)
        choice = CHOICES.get(settings["ptphase"], "max")
        sensor = Sensor(transformer["id"], terminal, pairs, phases, choose_voltage=choice)
    limit_v = number(control_id, settings, "vlimit")
    return RegulatorControl(
        control_id=control_id,
        transformer_id=transformer["id"],
        sensor=sensor,
        winding_v=rated_v,
        set_point_v=number(control_id, settings, "vreg", positive=True),
        band_v=number(control_id, settings, "band", positive=True),
        pt_ratio=pt_ratio,
        ct_primary_a=number(control_id, settings, "ctprim", positive=True),
        compensation_r_v=0.0 if remote else number(control_id, settings, "r"),
        compensation_x_v=0.0 if remote else number(control_id, settings, "x"),
        limit_v=limit_v if limit_v > 0 else None,
        max_tap_change=int(settings["maxtapchange"]),
        delay_s=number(control_id, settings, "delay"),
    )


def _check_regulator(control_id: str, settings: Settings) -> None:
    """Refuse the settings of a RegControl that are not modelled."""
    if is_yes(settings["reversible"]):
        raise _unsupported(control_id, "is reversible", "Set reversible=no")
    if is_yes(settings["cogen"]):
        raise _unsupported(control_id, "has a cogeneration mode", "Set cogen=no")
    if number(control_id, settings, "ldc_z") != 0:
        raise _unsupported(control_id, "compensates by LDC_Z", "Use R and X")
    if settings["tapwinding"] != settings["winding"]:
        raise _unsupported(control_id, "taps another winding than it senses", "Remove tapwinding")
    if settings["bus"] and number(control_id, settings, "vlimit") > 0:
        raise _unsupported(control_id, "has both a regulated bus and vlimit", "Remove one")


def _delta_direction(transformer: Device) -> int:
    """Return 1 if a delta coil runs to the next phase, and -1 if to the one before.

    That is what gives a delta-wye transformer its phase shift.
    """
    first, second = transformer["windings"][:2]
    if first["is_delta"] == second["is_delta"]:
        return 1
    high = first if first["kv"] >= second["kv"] else second
    low_side_leads = transformer["properties"]["leadlag"] in ("lead", "euro")
    return 1 if high["is_delta"] == low_side_leads else -1


def _across_coil(transformer: Device, terminal: int, phase: int) -> Pair:
    """Return the two conductors at the ends of a phase's coil. None stands for ground."""
    phases = transformer["phases"]
    if phases == 1 or not transformer["windings"][terminal]["is_delta"]:
        other = phases  # the conductor after the phases
    else:
        # Two phases in delta are an open delta on three conductors.
        other = (phase + _delta_direction(transformer)) % max(phases, 3)
    return phase, None if transformer["nodes"][terminal][other] == GROUND else other


def _remote_sensor(
    control_id: str, settings: Settings, transformer: Device, elements: Mapping[str, Device]
) -> Sensor:
    """Return a sensor on an element at the regulated bus.

    OpenDSS takes the bus's first node to ground, or for a delta winding to its second node.
    """
    if settings["ptphase"] not in ("1", *CHOICES):
        raise _unsupported(control_id, "has both a regulated bus and PTphase", "Write bus=NAME.2")
    bus_id, *given = settings["bus"].split(".")
    if not all(node.isdecimal() for node in given):
        raise SettlementError(f"{control_id} has bus={settings['bus']}.", "Correct its nodes.")
    wanted = [int(node) for node in given[:2]] or [1]
    if not transformer["windings"][int(settings["winding"]) - 1]["is_delta"]:
        wanted = wanted[:1]
    elif _delta_direction(transformer) < 0:
        raise _unsupported(control_id, "regulates a bus from a lagging delta", "Remove bus")
    wanted = [node for node in wanted if node != GROUND]
    # An element that is switched on is the surer place for a sensor.
    for device in sorted(elements.values(), key=_is_switched_off):
        for terminal, nodes in enumerate(device["nodes"]):
            if wanted and device["buses"][terminal] == bus_id and set(wanted) <= set(nodes):
                first = nodes.index(wanted[0])
                second = nodes.index(wanted[1]) if len(wanted) > 1 else None
                return Sensor(device["id"], terminal, ((first, second),), (first,))
    raise SettlementError(
        f"{control_id} regulates {settings['bus']}, which no element is connected to.",
        "Correct its bus.",
    )


def _is_switched_off(device: Device) -> bool:
    return not device["enabled"] or any(device["open_conductors"])


def capacitor_control(
    control_id: str, settings: Settings, elements: Mapping[str, Device]
) -> CapacitorControl:
    """Convert a CapControl's properties. `elements` has the circuit's devices by id."""
    follows = FOLLOWS.get(settings["type"])
    if follows is None:
        raise _unsupported(
            control_id, f"is of type {settings['type']}", "Use current, voltage, kvar or time"
        )
    overrides = is_yes(settings["voltoverride"]) and follows != "voltage"
    if overrides and settings["vbus"]:
        raise _unsupported(control_id, "takes its override from another bus", "Remove vbus")
    capacitor = elements[f"capacitor.{settings['capacitor']}"]
    # A control by time needs no element, and then senses its own capacitor.
    monitored = elements.get(settings["element"] or capacitor["id"])
    if monitored is None:
        raise _unsupported(control_id, f"senses {settings['element']}", "Sense a line next to it")
    terminal = int(settings["terminal"]) - 1 if settings["element"] else 0
    if follows == "current":
        conductors = _current_phases(
            control_id, settings["ctphase"], capacitor, monitored, terminal
        )
    else:
        conductors = tuple(range(len(monitored["nodes"][terminal])))
    senses_voltage = overrides or follows == "voltage"
    limits_v = (number(control_id, settings, "vmin"), number(control_id, settings, "vmax"))
    sensor = Sensor(
        element_id=monitored["id"],
        terminal=terminal,
        voltage_pairs=(
            _capacitor_pairs(control_id, settings["ptphase"], capacitor, monitored)
            if senses_voltage
            else ((0, None),)
        ),
        conductors=conductors,
        choose_voltage=CHOICES.get(settings["ptphase"], "max"),
        choose_current=CHOICES.get(settings["ctphase"], "max"),
    )
    return CapacitorControl(
        control_id=control_id,
        capacitor_id=capacitor["id"],
        sensor=sensor,
        follows=follows,
        on_setting=number(control_id, settings, "onsetting"),
        off_setting=number(control_id, settings, "offsetting"),
        pt_ratio=number(control_id, settings, "ptratio", positive=True),
        ct_ratio=number(control_id, settings, "ctratio", positive=True),
        override_v=limits_v if overrides else None,
        on_delay_s=number(control_id, settings, "delay"),
        off_delay_s=number(control_id, settings, "delayoff"),
    )


def _current_phases(
    control_id: str, choice: str, capacitor: Device, monitored: Device, terminal: int
) -> tuple[int, ...]:
    """Return the conductors whose current a CapControl senses."""
    if choice in CHOICES:
        return tuple(range(min(capacitor["phases"], monitored["phases"])))
    if terminal > 0 and "windings" in monitored:
        raise SettlementError(
            f"{control_id} names terminal {terminal + 1} of {monitored['id']}, but for a single "
            "phase OpenDSS takes the current at terminal 1.",
            "Write terminal=1, or CTphase=max, to say which is meant.",
        )
    return _phases_sensed(control_id, choice, monitored["phases"])


def _capacitor_pairs(
    control_id: str, choice: str, capacitor: Device, monitored: Device
) -> tuple[Pair, ...]:
    """Return the voltages sensed: to ground, but from one phase of a delta bank to the next."""
    phases = _phases_sensed(control_id, choice, monitored["phases"])
    if choice in CHOICES or capacitor["properties"]["conn"] != "delta":
        return tuple((phase, None) for phase in phases)
    following = (phases[0] + 1) % capacitor["phases"]
    if following == phases[0] or following >= len(monitored["nodes"][0]):
        raise _unsupported(
            control_id, "senses a delta voltage on a single phase", "Set PTphase=max"
        )
    return ((phases[0], following),)
