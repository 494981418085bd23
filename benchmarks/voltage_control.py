"""A month of PEGASE 1354, whose 259 generators hold voltages, against lightsim2grid's time series.

    python -m benchmarks.voltage_control

Both run on one thread, and the times are the processor's. lightsim2grid gets the easy side: its
model is built beforehand, its tolerance is looser, and it does not test a solution's stability.
"""

import tempfile
import time
from pathlib import Path

import numpy as np
from lightsim2grid.algorithm import AlgorithmType
from lightsim2grid.network import init_from_matpower
from lightsim2grid.timeSerie import TimeSeriesCPP

from benchmarks.peers import two_ports
from benchmarks.reference_month import agree, hourly_job, timed_work
from benchmarks.sites import HEADER, load_grid, network_of, report, write_site
from gridsettle.grid.model.assembly import build_topology

GRID = "pegase1354"
BASE_MVA = 100
TOLERANCE_MVA = 1e-6
MAX_STEPS = 30
# MATPOWER's kinds of bus.
LOAD_BUS = 1
GENERATOR_BUS = 2
SLACK_BUS = 3


def fastest(*works, repeats=5):
    """Run some functions in turns. Return each one's least processor time, and its result."""
    seconds = np.full(len(works), np.inf)
    results = [None] * len(works)
    for _ in range(repeats):
        for at, work in enumerate(works):
            started = time.process_time()
            results[at] = work()
            seconds[at] = min(seconds[at], time.process_time() - started)
    return seconds, results


def columns(rows, width, **by_number):
    """Make a MATPOWER table from its columns, which are named c1, c2 and so on."""
    table = np.zeros((rows, width))
    for name, values in by_number.items():
        table[:, int(name[1:]) - 1] = values
    return table


def matpower_case(topology):
    """Describe a topology with a load at every node, so that the loads carry all the power."""
    near, far, series, shift, shunt = two_ports(topology)
    nodes = np.arange(topology.nodes)
    kind = np.where(nodes < topology.free, LOAD_BUS, SLACK_BUS)
    kind[topology.regulators.node] = GENERATOR_BUS
    holding = np.concatenate([nodes[topology.free :], topology.regulators.node])
    vm_pu = np.concatenate([abs(topology.supplies.set_point_pu), topology.regulators.vm_pu[:, 0]])
    impedance = BASE_MVA / series
    return {
        "baseMVA": BASE_MVA,
        "bus": columns(
            nodes.size, 13, c1=nodes + 1, c2=kind, c3=1, c5=shunt.real, c6=shunt.imag, c8=1, c10=1
        ),
        "gen": columns(holding.size, 21, c1=holding + 1, c4=1e9, c5=-1e9, c6=vm_pu, c8=1, c9=1e9),
        "branch": columns(
            near.size,
            13,
            c1=near + 1,
            c2=far + 1,
            c3=impedance.real,
            c4=impedance.imag,
            c9=shift != 0,
            c10=np.degrees(shift),
            c11=1,
        ),
    }


def lightsim(topology, mva, algorithm):
    """Return a function that solves every interval, giving the nodes' voltages."""
    model = init_from_matpower(matpower_case(topology))
    load = topology.constant_withdrawal_mva(mva).T
    load_mw = np.ascontiguousarray(load.real)
    load_mvar = np.ascontiguousarray(load.imag)
    generator_mw = np.zeros((len(load), len(model.get_generators())))
    no_others = np.zeros((len(load), 0))
    flat = np.ones(topology.nodes, complex)

    def solve():
        series = TimeSeriesCPP(model)
        series.change_algorithm(algorithm)
        tolerance = TOLERANCE_MVA / BASE_MVA
        series.compute_Vs(generator_mw, no_others, load_mw, load_mvar, flat, MAX_STEPS, tolerance)
        return series.get_voltages().T.copy()

    return solve


def compare(work, topology, mva):
    """Time the power flows against the quicker of the peer's two kinds of Newton's method."""
    flows, everything = timed_work(topology, mva)
    algorithms = AlgorithmType.NR_KLU, AlgorithmType.NRSing_KLU
    peers = [lightsim(topology, mva, algorithm) for algorithm in algorithms]
    (ours, both, *times), (solved, _, *voltages) = fastest(flows, everything, *peers)
    for voltage in voltages:
        agree(solved.voltage_pu[topology.terminal_of_node], voltage, "lightsim2grid")
    theirs = min(times)
    peer = f"lightsim2grid, {algorithms[times.index(theirs)].name}: {theirs:.2f} s"
    report(work, f"{ours:.2f} s", peer, f"{ours / theirs:.2f} of it; target 1")
    report(
        "with loss factors and Amp-mile rates",
        f"{both:.2f} s",
        "the same",
        f"{both / theirs:.2f} of it",
    )


def measure():
    grid = load_grid(GRID)
    with tempfile.TemporaryDirectory() as folder:
        network = network_of(write_site(Path(folder) / "site", GRID, grid))
    _, _, mva = hourly_job(grid, network)
    topology = build_topology(network)
    compare("PEGASE 1354: 744 power flows, one profile for all", topology, mva)
    noise = np.random.default_rng(0).uniform(0.95, 1.05, mva.shape)
    compare("PEGASE 1354: 744 power flows, each bus up to 5% off it", topology, mva * noise)


if __name__ == "__main__":
    print(HEADER)
    measure()
