"""Power flows of many hours on pandapower's model of a network, apart from gridsettle's own.

pandapower spends nearly all of a small power flow on its tables. So it solves the first hour, and
the others are iterated together on the admittance matrix that it built for that.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridsettle.grid.arrays import Complexes, Floats, Indices

# The tables whose power varies, and the sign that makes it a withdrawal.
SIGNS = {"load": 1, "sgen": -1, "storage": 1}
TOLERANCE_PU = 1e-11
MOST_ITERATIONS = 60


class Flows(NamedTuple):
    """Results with hours last: of each ext_grid, of the first line's from end, and of each bus."""

    supply_mw: Floats
    line_mw: Floats
    line_ka: Floats
    bus_pu: Floats


def solve_hours(net: Any, withdrawal_mva: Complexes) -> Flows:
    """Solve a network for the withdrawals of its loads, sgens and storage, elements by hours."""
    _solve_hour(net, withdrawal_mva[:, 0], reuse=False)
    return _together(net, withdrawal_mva) or _one_by_one(net, withdrawal_mva)


def _one_by_one(net: Any, withdrawal_mva: Complexes) -> Flows:
    """Do the same with a call of pandapower for each hour."""
    hours = [_solve_hour(net, mva, reuse=hour > 0) for hour, mva in enumerate(withdrawal_mva.T)]
    return Flows(*(np.stack(values, axis=-1) for values in zip(*hours, strict=True)))


def _solve_hour(net: Any, withdrawal_mva: Complexes, reuse: bool) -> Flows:
    """Run pandapower. `reuse` says that only the withdrawals differ from its last run."""
    import pandapower

    splits = np.cumsum([len(net[table]) for table in SIGNS])[:-1]
    for (table, sign), mva in zip(SIGNS.items(), np.split(withdrawal_mva, splits), strict=True):
        net[table]["p_mw"] = sign * mva.real
        net[table]["q_mvar"] = sign * mva.imag
    recycle = {"bus_pq": True, "trafo": False, "gen": False} if reuse else None
    pandapower.runpp(net, numba=False, recycle=recycle)
    line = net.res_line.iloc[0]
    return Flows(
        net.res_ext_grid.p_mw.to_numpy(copy=True),
        line.p_from_mw,
        line.i_from_ka,
        net.res_bus.vm_pu.to_numpy(copy=True),
    )


def _together(net: Any, withdrawal_mva: Complexes) -> Flows | None:
    """Solve all hours of a network whose first is solved.

    Return None if that needs Newton's method, or if anything is out of service or shares a supply.
    """
    model = net._ppc["internal"]
    node_of = net._pd2ppc_lookups["bus"]
    supplies = node_of[net.ext_grid.bus]
    is_whole = model["branch_is"].all() and net.res_bus.vm_pu.notna().all()
    if len(model["pv"]) or len(supplies) != len(model["ref"]) or not is_whole:
        return None

    nodes = node_of[np.concatenate([net[table].bus for table in SIGNS]).astype(int)]
    weights = np.concatenate([net[table].scaling * net[table].in_service for table in SIGNS])
    injection_pu = np.zeros((len(model["V"]), withdrawal_mva.shape[1]), complex)
    np.subtract.at(injection_pu, nodes, weights.astype(float)[:, None] * withdrawal_mva)
    injection_pu /= net.sn_mva
    ybus = sparse.csr_array(model["Ybus"])
    voltage = _voltages(ybus, model["V"], model["pq"], injection_pu)
    if voltage is None:
        return None

    supply_pu = voltage[supplies] * (ybus[supplies] @ voltage).conj() - injection_pu[supplies]
    # Lines are the first of pandapower's branches. An open switch gives one a node of its own.
    line_pu = (sparse.csr_array(model["Yf"])[[0]] @ voltage)[0]
    from_node = int(model["branch"][0, 0].real)
    base_ka = net.sn_mva / (np.sqrt(3) * net.bus.vn_kv[net.line.from_bus.iloc[0]])
    return Flows(
        supply_pu.real * net.sn_mva,
        (voltage[from_node] * line_pu.conj()).real * net.sn_mva,
        np.abs(line_pu) * base_ka,
        np.abs(voltage[node_of[net.bus.index]]),
    )


def _voltages(
    ybus: sparse.csr_array, first_pu: Complexes, free: Indices, injection_pu: Complexes
) -> Complexes | None:
    """Iterate on the currents at the `free` nodes. Return nodes by hours, or None if it fails."""
    held = first_pu.copy()
    held[free] = 0
    from_supplies = (ybus @ held)[free, None]
    factors = splu(ybus[free][:, free].tocsc())
    voltage = np.repeat(first_pu[:, None], injection_pu.shape[1], axis=1)
    for _ in range(MOST_ITERATIONS):
        last = voltage[free]
        currents = (injection_pu[free] / last).conj() - from_supplies
        # Given all hours at once, BLAS starts threads that cost more than they save.
        voltage[free] = np.column_stack([factors.solve(current) for current in currents.T])
        if np.abs(voltage[free] - last).max() < TOLERANCE_PU:
            return voltage
    return None
