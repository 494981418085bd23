"""Small valid RAW and MATPOWER files, and the reading and solving of such a file."""

import numpy as np

from gridsettle.readers.files import InputFile
from gridsettle.readers.network.formats import read_network
from gridsettle.site.settings import Settings
from tests.networks import solved

SECTIONS = (
    "bus load fixed_shunt generator branch system_switching_device transformer area "
    "two_terminal_dc vsc_dc_line impedance_correction multi_terminal_dc multi_section_line zone "
    "inter_area_transfer owner facts_device switched_shunt gne induction_machine substation"
)


def opened(path, scratch, **layout):
    settings = Settings(
        name="x", timezone="UTC", currency="EUR", sources=[{"pattern": "*", **layout}]
    )
    return InputFile(path.name, path, settings, scratch)


def read(path, scratch=None, **layout):
    return read_network(path.name, [opened(path, scratch or path.parent, **layout)])


def voltages(network, mva_at):
    mva = np.array([[mva_at.get(bus.bus_id, 0)] for bus in network.buses], complex)
    grid = solved(network, mva)
    return dict(
        zip((bus.bus_id for bus in network.buses), grid.voltage_pu[:, 0], strict=True)
    ), grid.system_flows()


def phasor(vm_pu, va_degree):
    return vm_pu * np.exp(1j * np.radians(va_degree))


def loss_mw(network, mva_at=None):
    """The loss, by default with 60 MW and 20 Mvar at bus 3."""
    return voltages(network, {"3": 60 + 20j} if mva_at is None else mva_at)[1].loss_mw[0]


class Reading:
    """Reads texts as a file of one name, and keeps the last one's `file`."""

    def __init__(self, path):
        self.path = path

    def __call__(self, text, **layout):
        self.path.write_text(text)
        self.file = opened(self.path, self.path.parent, **layout)
        return read_network(self.path.name, [self.file])

    @property
    def notes(self):
        return " ".join(self.file.notes)

    @property
    def used(self):
        """Whether each name in the file's account is used, or else harmless."""
        return {entry.name: entry.used for entry in self.file.account.entries}


def raw_bus(number, kind=1, kv=110, vm_pu=1.0, va_degree=0.0):
    return f"{number},'BUS {number}',{kv},{kind},1,1,1,{vm_pu},{va_degree}"


def raw_generator(bus, version=33, *, unit=1, mw=0, mvar=99, vs=1.0, held=0, on=1, percent=100):
    node = "0," if version == 35 else ""
    return f"{bus},'{unit}',{mw},0,{mvar},{-mvar},{vs},{held},{node}100,0,1,0,0,1,{on},{percent}"


def raw_line(near, far, r, x, version=33, *, circuit=1, b=0, shunts="0,0,0,0", on=1):
    ratings = "100,0,0" if version < 34 else "'LINE',100" + ",0" * 11
    return f"{near},{far},'{circuit}',{r},{x},{b},{ratings},{shunts},{on}"


def raw_winding(
    ratio=1.0, version=33, *, kv=0, angle=0, control=0, taps="1.1,0.9", count=33, table=0
):
    ratings = "100" + ",0" * (2 if version < 34 else 11)
    node = "0," if version == 35 else ""
    return f"{ratio},{kv},{angle},{ratings},{control},0,{node}{taps},1.1,0.9,{count},{table}"


def raw_case(version=33, **sections):
    """Three buses in a row, fed at bus 1. Each keyword replaces the lines of a section."""
    lines_of = {
        "bus": [raw_bus(1, kind=3), raw_bus(2), raw_bus(3)],
        "load": ["3,'1',1,1,1,60,20"],
        "generator": [raw_generator(1, version)],
        "branch": [raw_line(1, 2, 0.01, 0.03, version), raw_line(2, 3, 0.02, 0.06, version)],
    } | sections
    lines = [f"0, 100.0, {version}, 0, 0, 50.0 / a test", "A title", ""]
    if version >= 34:
        lines += ["GENERAL, THRSHZ=0.0001", "0 / END OF SYSTEM-WIDE DATA"]
    for section in SECTIONS.split():
        if version >= 34 or section not in ("system_switching_device", "substation"):
            lines += lines_of.pop(section, [])
            lines.append(f"0 / END OF {section.replace('_', ' ').upper()} DATA")
    assert not lines_of
    return "\n".join([*lines, "Q", ""])


def matpower_case(*statements, **matrices):
    """Generators at buses 1 and 2 feed bus 3. Each keyword replaces the rows of a matrix."""
    rows_of = {
        "bus": [
            "1 3 0 0 0 0 1 1 0 110 1 1.1 0.9",
            "2 2 0 0 0 0 1 1 0 110 1 1.1 0.9",
            "3 1 60 20 0 0 1 1 0 110 1 1.1 0.9",
        ],
        "gen": ["1 0 0 99 -99 1.0 100 1 200 0", "2 20 0 99 -99 1.02 100 1 200 0"],
        "branch": [
            "1 3 0.02 0.06 0.02 100 0 0 0 0 1 -360 360",
            "2 3 0.04 0.10 0.02 100 0 0 0 0 1 -360 360",
        ],
    } | matrices
    lines = ["function mpc = three", "mpc.version = '2';", "mpc.baseMVA = 100;"]
    for name, rows in rows_of.items():
        lines += [f"mpc.{name} = [", *(f"  {row};" for row in rows), "];"]
    return "\n".join([*lines, *statements, ""])
