"""The same power flows in power-grid-model and pandapower, and the same sums in DuckDB."""

import copy
import time

import duckdb
import numpy as np
import pandapower
import power_grid_model as pgm

PGM_METHODS = ("iterative_current", "newton_raphson")
TOLERANCE = 1e-9
# Whole numbers of hours, since rounding a time that has a zone is much slower.
HOURLY_SUMS = """
CREATE TABLE hourly AS
SELECT meter_id, epoch_us(interval_start) // 3600000000 AS hour, sum(kwh) AS kwh, sum(kvarh)
FROM readings
GROUP BY ALL
"""


def _table(kind, count, first_id, dataset="input", **columns):
    table = pgm.initialize_array(dataset, kind, count)
    table["id"] = first_id + np.arange(np.atleast_1d(count)[-1])
    for name, values in columns.items():
        table[name] = values
    return table


def two_ports(topology):
    """Return each closed branch's two nodes, series admittance and shift, and each node's shunt."""
    near, far = topology.ends.node.reshape(2, -1)
    through = (near >= 0) & (far >= 0)
    branch = np.arange(near.size)
    ft = topology.ends.admittance[branch, np.maximum(far, 0)]
    tf = topology.ends.admittance[branch + near.size, np.maximum(near, 0)]
    shift = topology.graph.shift_rad[through]
    series = -(ft[through] * np.exp(-1j * shift))
    assert np.allclose(series, -tf[through] * np.exp(1j * shift))
    shunt = topology.ybus.diagonal()
    for end in (near, far):
        np.subtract.at(shunt, end[through], series)
    return near[through], far[through], series, shift, shunt


def power_grid_model(topology, withdrawal_mva):
    """A function that solves every interval by a named method, giving bus voltage magnitudes.

    The peer is given the easiest form of the job: buses already merged, one load a node, every
    branch as its two-port, and only voltage magnitudes to return.
    """
    nodes = topology.nodes
    near, far, series, shift, shunt = two_ports(topology)
    loaded = np.flatnonzero((at_nodes := topology.ports.spread(withdrawal_mva)).any(axis=1))
    supply = topology.supplies.set_point_pu
    tables = {
        "node": (nodes, {"u_rated": 1000}),  # with 1 MVA, ohms are then per unit
        "generic_branch": (
            near.size,
            {
                "from_node": near,
                "to_node": far,
                "from_status": 1,
                "to_status": 1,
                "r1": (1 / series).real,
                "x1": (1 / series).imag,
                "g1": 0,
                "b1": 0,
                "k": 1,
                "theta": shift,
            },
        ),
        "shunt": (
            nodes,
            {"node": np.arange(nodes), "status": 1, "g1": shunt.real, "b1": shunt.imag},
        ),
        "source": (
            supply.size,
            {
                "node": np.arange(topology.free, nodes),
                "status": 1,
                "u_ref": abs(supply),
                "u_ref_angle": np.angle(supply),
                "sk": 1e40,
            },
        ),
        "sym_load": (
            loaded.size,
            {
                "node": loaded,
                "status": 1,
                "type": pgm.LoadGenType.const_power,
                "p_specified": 0,
                "q_specified": 0,
            },
        ),
    }
    model = pgm.PowerGridModel(
        {
            kind: _table(kind, count, at * 10**6, **columns)
            for at, (kind, (count, columns)) in enumerate(tables.items())
        }
    )
    watts = 1e6 * at_nodes[loaded].T
    update = {
        "sym_load": {
            "p_specified": np.ascontiguousarray(watts.real),
            "q_specified": np.ascontiguousarray(watts.imag),
        }
    }

    def solve(method, threads):
        result = model.calculate_power_flow(
            update_data=update,
            calculation_method=method,
            error_tolerance=TOLERANCE,
            max_iterations=60,
            threading=threads,
            output_component_types={"node": ["u_pu"]},
        )
        return result["node"]["u_pu"].T

    return solve


def duckdb_sum(path):
    """Seconds for a bare hourly sum of a file that checks nothing, and the sums' count and kWh."""
    with duckdb.connect() as connection:
        connection.execute("SET TimeZone = 'UTC'; SET enable_progress_bar = false")
        started = time.perf_counter()
        read = connection.read_csv if path.suffix == ".csv" else connection.read_parquet
        read(str(path)).create_view("readings")
        connection.execute(HOURLY_SUMS)
        seconds = time.perf_counter() - started
        return seconds, *connection.sql("SELECT count(*), sum(kwh) FROM hourly").fetchall()[0]


def pandapower_loop(net, kwh, kvarh):
    """Seconds for a bare loop with recycling and no result tables, and the last bus voltages."""
    net = copy.deepcopy(net)
    loads = len(net.load)
    recycle = {"bus_pq": True, "trafo": False, "gen": False}
    # pandapower would hand the work to lightsim2grid wherever that is installed.
    options = {"calculate_voltage_angles": True, "lightsim2grid": False}
    # The first call compiles, and fixes the options that recycling keeps.
    pandapower.runpp(net, recycle=recycle, only_v_results=True, **options)
    started = time.perf_counter()
    for hour in range(kwh.shape[1]):
        net.load["p_mw"] = kwh[:loads, hour] / 1000
        net.load["q_mvar"] = kvarh[:loads, hour] / 1000
        net.sgen["p_mw"] = -kwh[loads:, hour] / 1000
        pandapower.runpp(net, recycle=recycle, only_v_results=True, **options)
    seconds = time.perf_counter() - started
    pandapower.runpp(net, **options)
    return seconds, net.res_bus.vm_pu
