"""OpenDSS itself, as the outside judge of unbalanced power flows."""

import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import opendssdirect

from gridsettle.grid.linear import selection
from gridsettle.grid.model.ports import LETTER_OF_NODE, Point, standard_phases
from gridsettle.grid.model.rows import GridRows
from gridsettle.grid.model.switching import State, StateTable
from gridsettle.grid.solve.control_run import ControlWalk
from gridsettle.grid.solve.time_series import held_voltages, solve_series
from gridsettle.readers.files import InputFile
from gridsettle.readers.network.formats import read_any_network
from gridsettle.site.settings import Settings

VILLAGE = Path(__file__).parent / "feeders/village/master.dss"
CONSTANT_POWER = "model=1 vminpu=0 vlowpu=0 vmaxpu=10 status=variable"
LOOKING_ON = ("solve", "show", "plot", "export", "summary")


def read_model(master, scratch):
    """The network of the folder that holds `master`, as gridsettle reads it."""
    name = "network/2016-01-01"
    settings = Settings(
        name="Test",
        timezone="UTC",
        currency="EUR",
        sources=[{"pattern": name, "master": master.name}],
    )
    files = [
        InputFile(f"{name}/{path.relative_to(master.parent).as_posix()}", path, settings, scratch)
        for path in sorted(master.parent.rglob("*"))
        if path.is_file()
    ]
    return read_any_network(name, files)


class Peer:
    """A model in an engine of its own, with its loads at constant power."""

    def __init__(self, master, scratch):
        folder = Path(tempfile.mkdtemp(dir=scratch))
        shutil.copytree(master.parent, folder, copy_function=shutil.copyfile, dirs_exist_ok=True)
        folder.chmod(0o755)
        script = (folder / master.name).read_text(encoding="latin-1").splitlines()
        kept = [line for line in script if not line.strip().lower().startswith(LOOKING_ON)]
        (folder / master.name).write_text("\n".join(kept), encoding="latin-1")
        for path in list(folder.iterdir()):  # for the names that scripts write in another case
            for word in set(" ".join(kept).replace("(", " ").replace(")", " ").split()):
                if word.lower() == path.name.lower() and not (folder / word).exists():
                    (folder / word).symlink_to(path)
        self.dss = opendssdirect.NewContext()
        self.dss.Basic.AllowChangeDir(False)
        self.dss.Basic.AllowEditor(False)
        self.dss(f'redirect "{folder / master.name}"')
        self.dss(f"batchedit load..* {CONSTANT_POWER}")
        self.dss("makebuslist")
        self.dss("set maxiterations=1000 maxcontroliter=200 tolerance=1e-9")

    def loads(self):
        """Each load's point, and its MVA."""
        points, mva = [], []
        for load in self.dss.Loads:
            bus_id = self.dss.CktElement.BusNames()[0].split(".")[0].lower()
            nodes = self.dss.CktElement.NodeOrder()
            letters = "".join(LETTER_OF_NODE.get(node, "g") for node in nodes)
            points.append(Point(bus_id, standard_phases(letters)))
            mva.append(complex(load.kW(), load.kvar()) / 1000)
        return points, np.array(mva)

    def set_loads(self, mva):
        for load, own in zip(self.dss.Loads, mva * 1000, strict=True):
            load.kW(own.real)
            load.kvar(own.imag)

    def follow(self, mva):
        """Give each load its series of MVA, for `step` to go through hour by hour."""
        count = mva.shape[1]
        for number, (name, own) in enumerate(zip(self.dss.Loads.AllNames(), mva, strict=True)):
            self.dss(f"new loadshape.own{number} npts={count} interval=1 useactual=no")
            self.dss.LoadShape.PMult(own.real * 1000)
            self.dss.LoadShape.QMult(own.imag * 1000)
            self.dss(f"edit load.{name} kw=1 kvar=1 yearly=own{number}")
        self.dss("set mode=yearly stepsize=1h number=1 controlmode=static")

    def step(self):
        """Solve, and return the loss in MW."""
        self.dss.Solution.Solve()
        return self.loss_mw()

    def loss_mw(self):
        assert self.dss.Solution.Converged()
        loss_w = self.dss.Circuit.Losses()[0]
        for _ in self.dss.Reactors:  # a circuit's losses leave out those of earthing resistors
            if not any(self.dss.CktElement.NodeOrder()[self.dss.CktElement.NumConductors() :]):
                loss_w += self.dss.CktElement.Losses()[0]
        return loss_w / 1e6

    def currents_a(self, element_id):
        """The current into each conductor of an element."""
        self.dss.Circuit.SetActiveElement(element_id)
        return np.array(self.dss.CktElement.Currents()).view(complex)

    def side_kw(self, element_id):
        """The active power into each terminal of an element."""
        self.dss.Circuit.SetActiveElement(element_id)
        return np.array(self.dss.CktElement.TotalPowers())[::2]

    def positions(self, network, device_ids):
        found = []
        for device_id in device_ids:
            kind, name = device_id.split(".", 1)
            if kind == "capacitor":
                self.dss.Capacitors.Name(name)
                found.append(sum(self.dss.Capacitors.States()))
            else:
                changer = network.element_of[device_id].tap_changer
                self.dss.Transformers.Name(name)
                self.dss.Transformers.Wdg(changer.terminal + 1)
                found.append(round((self.dss.Transformers.Tap() - 1) / changer.step_pu, 6))
        return np.array(found, float)

    def voltages_v(self):
        """The phasor of each node, by its bus and number."""
        volts = np.array(self.dss.Circuit.AllBusVolts()).view(complex)
        nodes = (name.rpartition(".") for name in self.dss.Circuit.AllNodeNames())
        return {(bus, int(node)): own for (bus, _, node), own in zip(nodes, volts, strict=True)}


@dataclass
class Feeder:
    """An unbalanced network with meters at `points`, as gridsettle solves it."""

    network: object
    points: list
    closed: tuple = ()

    def __post_init__(self):
        self.rows = GridRows.of([self.network], self.points)
        self.point_of_meter = np.array([self.rows.row_of_point[point] for point in self.points])
        self.topology = StateTable([self.network], self.rows).topology(State(0, self.closed))

    def at_points(self, mva):
        return selection(self.point_of_meter, len(self.rows.points)).T.tocsr() @ mva

    def controls(self, withdrawal, measured=None):
        count = withdrawal.shape[1]
        index = np.zeros(count, int)
        if measured is None:
            measured = np.full((len(self.rows.device_ids), count), np.nan)
        held = held_voltages([self.topology], index)
        hours = np.arange(count) % 24.0
        walk = ControlWalk([self.topology], withdrawal.any(axis=1), index.size)
        return walk.follow(index, withdrawal, held, measured, hours)

    def solve(self, mva, positions=None, **options):
        """`mva` is meters by intervals. Without `positions` the controls set them."""
        withdrawal = self.at_points(mva)
        count = mva.shape[1]
        if positions is None:
            positions = self.controls(withdrawal).positions
        positions = np.broadcast_to(positions.T, (count, len(self.rows.device_ids))).T
        grid, converged = solve_series(
            [self.topology], np.zeros(count, int), withdrawal, positions=positions, **options
        )
        assert converged.all()
        return grid

    def voltage_errors_pu(self, grid, peer):
        """How far each node's phasor, in the first interval, is from the peer's."""
        base_v = {bus.bus_id: bus.nominal_kv * 1000 / 3**0.5 for bus in self.network.buses}
        return np.array(
            [
                abs(grid.voltage_pu[self.rows.row_of_terminal[node], 0] - volts / base_v[node[0]])
                for node, volts in peer.voltages_v().items()
            ]
        )


def varied(mva, intervals, seed=0):
    """A daily curve with noise for each load, so that no two intervals are alike."""
    random = np.random.default_rng(seed)
    hour = np.arange(intervals)
    curve = 0.55 - 0.25 * np.cos(2 * np.pi * (hour - 4) / 24) + 0.08 * np.sin(hour / 37)
    return mva[:, None] * curve * random.uniform(0.8, 1.2, (mva.size, intervals))
