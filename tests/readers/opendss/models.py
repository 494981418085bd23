"""Small OpenDSS models, ways to read them, and the engine itself to compare with."""

import numpy as np
import pytest

from gridsettle.errors import SettlementError
from gridsettle.readers.files import InputFile
from gridsettle.readers.network.formats import read_any_network
from gridsettle.readers.network.opendss.folder import find_master, opened
from gridsettle.readers.network.opendss.script import read_script
from gridsettle.site.settings import Settings

NAME = "network/2024-01-01"
CIRCUIT = "New Circuit.test basekv=11 bus1=grid\n"
LINE = "New Line.a grid town r1=0.3 x1=0.4 r0=0.9 x0=1.2 length=2 units=km normamps=200\n"


class Model:
    """Files in a folder. A text alone is master.dss."""

    def __init__(self, tmp_path, files, **layout):
        self.folder = tmp_path / "model"
        self.scratch = tmp_path / "scratch"
        self.scratch.mkdir(exist_ok=True)
        self.notes = []
        self.layout = layout
        for name, content in ({"master.dss": files} if isinstance(files, str) else files).items():
            path = self.folder / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content if isinstance(content, bytes) else content.encode())

    def files(self):
        settings = Settings(
            name="x", timezone="UTC", currency="EUR", sources=[{"pattern": NAME, **self.layout}]
        )
        paths = sorted(path for path in self.folder.rglob("*") if path.is_file())
        names = [f"{NAME}/{path.relative_to(self.folder).as_posix()}" for path in paths]
        return [
            InputFile(name, path, settings, self.scratch, self.notes)
            for name, path in zip(names, paths, strict=True)
        ]

    def read(self):
        return read_any_network(NAME, self.files())

    def master(self):
        with opened(NAME, self.files()) as folder:
            return find_master(folder)

    def script(self):
        """What the front end makes of it, without the engine."""
        with opened(NAME, self.files()) as folder:
            return read_script(folder, find_master(folder))

    def commands(self):
        return [statement.command.strip() for statement in self.script().statements]


def refusal(action):
    with pytest.raises(SettlementError) as caught:
        action()
    return str(caught.value)


def engine(script=""):
    """An OpenDSS of its own in this process, which has run the script as it is."""
    dss = pytest.importorskip("opendssdirect").NewContext()
    dss.Basic.AllowChangeDir(False)
    dss.Basic.AllowEditor(False)
    for line in script.splitlines():
        dss.Text.Command(line)
    return dss


def complexes(pairs):
    return np.array(pairs, float).view(complex)


def node_voltages(dss):
    """Volts by bus and node, from the engine's last solution."""
    names = (name.split(".") for name in dss.Circuit.AllNodeNames())
    nodes = [(bus_id, int(node)) for bus_id, node in names]
    return dict(zip(nodes, complexes(dss.Circuit.AllBusVolts()), strict=True))


def no_load_voltages(network):
    """Volts by bus and node, by plain nodal analysis of a network that has no open conductor."""
    nodes = [(bus_id, node) for bus_id, own in network.nodes_of_bus.items() for node in own]
    ground = len(nodes)
    row_of = {node: row for row, node in enumerate(nodes)}
    admittance = np.zeros((ground + 1, ground + 1), complex)
    current = np.zeros(ground + 1, complex)
    for element in network.elements:
        ends = element.terminals
        rows = [row_of.get((end.bus_id, node), ground) for end in ends for node in end.nodes]
        np.add.at(admittance, np.ix_(rows, rows), element.admittance_s)
    for source in network.sources:
        rows = [row_of[source.bus_id, node] for node in source.nodes]
        admittance[np.ix_(rows, rows)] += source.admittance_s
        current[rows] += source.admittance_s @ source.voltage_v
    return dict(zip(nodes, np.linalg.solve(admittance[:-1, :-1], current[:-1]), strict=True))
