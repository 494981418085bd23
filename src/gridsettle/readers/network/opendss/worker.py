"""The child process in which OpenDSS compiles a model.

It is run as a file, and imports nothing of gridsettle so that it starts quickly. Standard input
has the commands in JSON. Standard output gets one line of JSON, and then the admittance matrices
as complex numbers, column after column. Standard error gets the number of each command as it
starts, so that a crash can be placed.
"""

import json
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NotRequired, TypedDict

MAX_MEMORY_GB = 4
PROGRESS = b"\ncommand "
ELEMENT_CLASSES = ("vsource", "line", "transformer", "reactor", "capacitor")
METERED_CLASSES = ("load", "generator", "pvsystem", "storage")
CONTROL_CLASSES = ("regcontrol", "capcontrol")
PROTECTION_CLASSES = ("fuse", "recloser", "relay")
WHOLE_MATRIX = 2
PROPERTIES_READ = {
    "vsource": ("basekv", "pu", "angle", "frequency", "sequence"),
    "transformer": ("leadlag",),
    "capacitor": ("conn", "kvar"),
    **dict.fromkeys(METERED_CLASSES, ("conn",)),
}


class Winding(TypedDict):
    """A transformer's winding. Its taps are ratios, with 1 as neutral."""

    kv: float
    kva: float
    is_delta: bool
    tap: float
    min_tap: float
    max_tap: float
    tap_count: int


class Device(TypedDict):
    """A circuit element. `nodes` and `open_conductors` have a list for each terminal.

    A matrix is given by where it starts among the complex numbers.
    """

    id: str
    enabled: bool
    phases: int
    buses: list[str]
    open_conductors: list[list[int]]
    properties: dict[str, str]
    nodes: NotRequired[list[list[int]]]
    normal_amps: NotRequired[float]
    length: NotRequired[float]
    length_unit: NotRequired[int]
    windings: NotRequired[list[Winding]]
    states: NotRequired[list[int]]
    matrix: NotRequired[int]
    series_matrix: NotRequired[int]
    step_matrices: NotRequired[list[int]]


class Circuit(TypedDict):
    """`controls` has the properties of each enabled control, and `base_kv` is line to neutral."""

    devices: list[Device]
    controls: dict[str, dict[str, str]]
    base_kv: dict[str, float]
    options: dict[str, str]
    is_positive_sequence: bool


class Inspector:
    """Reads a compiled circuit. It changes the circuit as it goes, so the order matters."""

    def __init__(self, dss: Any) -> None:
        self.dss = dss
        self.matrices = bytearray()
        self.number = 0  # the active object's, within its class

    def circuit(self) -> Circuit:
        """Return the whole circuit, and collect its admittances in `matrices`."""
        self.dss.Text.Command("makebuslist")
        options = ("controlmode", "frequency", "basefrequency", "voltagebases")
        circuit = Circuit(
            options={name: self._option(name) for name in options},
            is_positive_sequence=bool(self.dss.Settings.CktModel()),
            base_kv=self._base_kv(),
            controls=self._controls(),
            devices=[],
        )
        self._operate_switches()
        devices = {name: self._device(name) for name in self._each(*ELEMENT_CLASSES)}
        metered = {name: self._device(name) for name in self._each(*METERED_CLASSES)}
        self._connect_everything(devices)
        for name in self._each(*ELEMENT_CLASSES):
            devices[name]["nodes"] = self._nodes()
            devices[name]["matrix"] = self._matrix()
        for name in self._each(*METERED_CLASSES):
            if metered[name]["enabled"]:
                metered[name]["nodes"] = self._nodes()
        self._read_series_matrices(devices)
        self._read_step_matrices(devices)
        circuit["devices"] = [*devices.values(), *metered.values()]
        return circuit

    def _each(self, *class_names: str) -> Iterator[str]:
        """Make each object of these classes the active one, enabled or not, and yield its id."""
        for class_name in class_names:
            self.dss.Circuit.SetActiveClass(class_name)
            self.number = self.dss.ActiveClass.First()
            while self.number:
                yield f"{class_name}.{self.dss.ActiveClass.Name()}"
                self.number = self.dss.ActiveClass.Next()

    def _option(self, name: str) -> str:
        self.dss.Text.Command(f"get {name}")
        return self.dss.Text.Result().lower()

    def _base_kv(self) -> dict[str, float]:
        base_kv = {}
        for index, bus_id in enumerate(self.dss.Circuit.AllBusNames()):
            self.dss.Circuit.SetActiveBusi(index)
            base_kv[bus_id] = self.dss.Bus.kVBase()
        return base_kv

    def _properties(self, names: Any) -> dict[str, str]:
        return {name.lower(): self.dss.Properties.Value(name).lower() for name in names}

    def _controls(self) -> dict[str, dict[str, str]]:
        element = self.dss.CktElement
        return {
            name: self._properties(element.AllPropertyNames())
            for name in self._each(*CONTROL_CLASSES)
            if element.Enabled()
        }

    def _operate_switches(self) -> None:
        """Let each SwtControl, and no other control, do what it would in a first solution."""
        for _ in self._each(*CONTROL_CLASSES, *PROTECTION_CLASSES):
            self.dss.CktElement.Enabled(False)
        self.dss.Text.Command("set controlmode=static")
        self.dss.Solution.SampleControlDevices()
        self.dss.CtrlQueue.DoAllQueue()

    def _device(self, name: str) -> Device:
        element = self.dss.CktElement
        class_name = name.partition(".")[0]
        buses = [bus.partition(".")[0] for bus in element.BusNames()]
        device = Device(
            id=name,
            enabled=bool(element.Enabled()),
            phases=element.NumPhases(),
            buses=buses,
            open_conductors=[self._open_conductors(index + 1) for index in range(len(buses))],
            properties=self._properties(PROPERTIES_READ.get(class_name, ())),
        )
        if class_name in ("line", "reactor", "capacitor"):
            device["normal_amps"] = element.NormalAmps()
        # Each class's own interface has an active object of its own.
        if class_name == "line":
            self.dss.Lines.Idx(self.number)
            device["length"] = self.dss.Lines.Length()
            device["length_unit"] = int(self.dss.Lines.Units())
        elif class_name == "transformer":
            self.dss.Transformers.Idx(self.number)
            device["windings"] = [self._winding(index + 1) for index in range(len(buses))]
        elif class_name == "capacitor":
            self.dss.Capacitors.Idx(self.number)
            device["states"] = [int(state) for state in self.dss.Capacitors.States()]
        return device

    def _open_conductors(self, terminal: int) -> list[int]:
        element = self.dss.CktElement
        if not element.IsOpen(terminal, 0):  # 0 asks for any conductor
            return []
        conductors = range(element.NumConductors())
        return [index for index in conductors if element.IsOpen(terminal, index + 1)]

    def _winding(self, number: int) -> Winding:
        transformer = self.dss.Transformers
        transformer.Wdg(number)
        return Winding(
            kv=transformer.kV(),
            kva=transformer.kVA(),
            is_delta=bool(transformer.IsDelta()),
            tap=transformer.Tap(),
            min_tap=transformer.MinTap(),
            max_tap=transformer.MaxTap(),
            tap_count=transformer.NumTaps(),
        )

    def _connect_everything(self, devices: dict[str, Device]) -> None:
        for name in self._each(*ELEMENT_CLASSES):
            device = devices[name]
            if not device["enabled"]:
                self.dss.CktElement.Enabled(True)
            for terminal, conductors in enumerate(device["open_conductors"]):
                for conductor in conductors:
                    self.dss.CktElement.Close(terminal + 1, conductor + 1)
            if "states" in device:
                self._edit(f"states={[1] * len(device['states'])}")
        self._build()

    def _edit(self, properties: str) -> None:
        """Change the active object."""
        self.dss.Text.Command(f"~ {properties}")

    def _build(self) -> None:
        self.dss.Solution.BuildYMatrix(WHOLE_MATRIX, True)

    def _nodes(self) -> list[list[int]]:
        order = self.dss.CktElement.NodeOrder()
        return order.reshape(-1, self.dss.CktElement.NumConductors()).tolist()

    def _matrix(self) -> int:
        start = len(self.matrices) // 16
        self.matrices += self.dss.CktElement.YPrim().tobytes()
        return start

    def _read_series_matrices(self, devices: dict[str, Device]) -> None:
        for name in self._each("transformer"):
            self._edit(f"%noloadloss=0 %imag=0 taps={[1] * len(devices[name]['buses'])}")
        self._build()
        for name in self._each("transformer"):
            devices[name]["series_matrix"] = self._matrix()

    def _read_step_matrices(self, devices: dict[str, Device]) -> None:
        """Read each step of a bank alone: the properties do not show what the engine uses."""
        banks = {
            name: device for name, device in devices.items() if len(device.get("states", ())) > 1
        }
        for step in range(max((len(bank["states"]) for bank in banks.values()), default=0)):
            counts = {
                name: len(bank["states"])
                for name, bank in banks.items()
                if step < len(bank["states"])
            }
            for name in filter(counts.__contains__, self._each("capacitor")):
                self._edit(f"states={[int(index == step) for index in range(counts[name])]}")
            self._build()
            for name in filter(counts.__contains__, self._each("capacitor")):
                banks[name].setdefault("step_matrices", []).append(self._matrix())


def _start_engine() -> Any:
    # OpenDSSDirect.py does without pandas, which takes longer to import than most models to read.
    sys.modules["pandas"] = None  # type: ignore[assignment]
    from opendssdirect import dss

    dss.Basic.AllowDOScmd(False)
    dss.Basic.AllowEditor(False)
    dss.Basic.AllowForms(False)
    dss.Basic.AllowChangeDir(False)
    return dss


def _limit_resources(seconds: int) -> None:
    """Cap memory, time and files, where the system can.

    The limit on time ends a worker whose parent was killed.
    """
    if sys.platform == "win32":
        return
    import resource

    for kind, limit in (
        (resource.RLIMIT_AS, MAX_MEMORY_GB * 2**30),
        (resource.RLIMIT_CPU, seconds),
        (resource.RLIMIT_FSIZE, 0),
        (resource.RLIMIT_CORE, 0),
    ):
        # It fails if the limit is lower already.
        with suppress(ValueError, OSError):
            resource.setrlimit(kind, (limit, limit))


def main() -> None:
    """Run the commands on standard input, and answer with the circuit or the engine's error."""
    # Whatever the engine prints must not get into the answer.
    output = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    request = json.load(sys.stdin.buffer)
    dss = _start_engine()
    _limit_resources(request["seconds"])
    inspector = Inspector(dss)
    try:
        for number, command in enumerate(request["commands"]):
            os.write(2, b"%s%d\n" % (PROGRESS, number))
            dss.Text.Command(command)
        os.write(2, b"%s%d\n" % (PROGRESS, len(request["commands"])))
        answer: dict[str, object] = {"circuit": inspector.circuit()}
    except dss.DSSException as error:
        answer = {"error": str(error.args[-1])}
    with output:
        output.write(json.dumps(answer).encode() + b"\n")
        output.write(inspector.matrices)


if __name__ == "__main__":
    main()
