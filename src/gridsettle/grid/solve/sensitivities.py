"""Derivatives of losses and branch use, at a cost linear in the number of nodes.

Vignolo (2007, appendix A) inverts the Jacobian. Charges need only products with it, so each
result here is one solve. A result packs d/dP as its real and d/dQ as its imaginary part, per MW
and Mvar withdrawn at each port. Where a generator holds a voltage alone, d/dQ is zero. Taps and
capacitors stay where they are.
"""

from collections.abc import Callable

import numpy as np

from gridsettle.errors import SettlementError
from gridsettle.grid.arrays import Complexes, Flags, Floats, Indices, divide_or_zero
from gridsettle.grid.solve.iteration import solve_coupled
from gridsettle.grid.solve.newton import Jacobian
from gridsettle.grid.solve.power_flow import OperatingPoints

# Below this share of its rating a branch is idle, and its current has no direction.
IDLE_USE = 1e-9

# From each branch's use u and its linearised use A, both branches by intervals: the factor by
# which a derivative of u is charged. A is the sum over meters of du/dP x P + du/dQ x Q.
UseFactor = Callable[[Floats, Floats], Floats]


def loss_factors(points: OperatingPoints) -> Complexes:
    """Return the derivatives of the network's loss, ports by intervals."""
    voltage = points.voltage_pu
    ynetwork = points.topology.ynetwork
    changes = points.changes.at_nodes
    current = changes.add_product(voltage, ynetwork @ voltage)
    transposed = changes.transpose().add_product(voltage.conj(), ynetwork.T @ voltage.conj())
    return per_withdrawal(points, current.conj() + transposed)


def use_weights(points: OperatingPoints, branch_cost: Floats, factor: UseFactor) -> Complexes:
    """Return for each branch end a weight w, such that cost x factor x du = Re(w dI).

    A branch's use u is that of its most loaded end, so its other ends have no weight.
    """
    ends = points.topology.ends
    use, leading = ends.highest(points.end_use)
    counted = leading[ends.branch] == np.arange(ends.branch.size)[:, None]
    counted &= use[ends.branch] >= IDLE_USE
    current = points.end_current_pu
    use_per_current = divide_or_zero(
        current.conj() * counted, np.abs(current) * ends.rating_pu[:, None]
    )
    linearised = _along(points, use_per_current, points.withdrawal_mva)
    return (branch_cost * factor(use, linearised))[ends.branch] * use_per_current


def use_rates(points: OperatingPoints, branch_cost: Floats, factor: UseFactor) -> Complexes:
    """Return the derivatives of the sum of cost x factor x use, ports by intervals."""
    weights = use_weights(points, branch_cost, factor)
    gradient = points.topology.ends.admittance.T @ weights
    return per_withdrawal(points, points.changes.at_ends.transpose().add_product(weights, gradient))


def use_amounts(
    points: OperatingPoints, branch_cost: Floats, factor: UseFactor, own_mva: Complexes
) -> Floats:
    """Return what some port withdrawals pay at those rates, branches by intervals."""
    return _along(points, use_weights(points, branch_cost, factor), own_mva)


def _along(points: OperatingPoints, weights: Complexes, extra_mva: Complexes) -> Floats:
    """Sum Re(w dI) over each branch's ends, for the dI that extra withdrawals cause."""
    moved = points.end_currents(voltage_response(points, extra_mva))
    return points.topology.ends.by_branch @ (weights * moved).real


def per_withdrawal(points: OperatingPoints, gradient: Complexes) -> Complexes:
    """Return the derivatives of any real F for which dF = Re(gradient^T dv), at each port."""
    topology = points.topology
    port_voltage = points.port_voltage_pu
    derivative = np.zeros_like(port_voltage)
    pending = np.ones(gradient.shape[1], bool)
    if not topology.needs_newton:
        coupling = divide_or_zero(points.withdrawal_mva, port_voltage**2)
        adjoint, settled = solve_coupled(topology, points.solver.transpose(), coupling, gradient)
        derivative = -divide_or_zero(topology.ports.incidence @ adjoint, port_voltage.conj())
        pending = ~settled
    if _needs_jacobian(points, pending):
        by_log_voltage = (gradient * points.voltage_pu)[: topology.free, pending]
        per_injection = points.jacobian(pending).per_injection(by_log_voltage)
        derivative[: topology.free, pending] = -per_injection
    return derivative


def voltage_response(points: OperatingPoints, extra_mva: Complexes) -> Complexes:
    """Return how the node voltages move with extra withdrawals at the ports, to first order."""
    topology = points.topology
    port_voltage = points.port_voltage_pu
    response = np.zeros_like(points.voltage_pu)
    pending = np.ones(response.shape[1], bool)
    if not topology.needs_newton:
        coupling = divide_or_zero(points.withdrawal_mva, port_voltage**2).conj()
        injected = topology.ports.incidence.T @ -divide_or_zero(extra_mva, port_voltage).conj()
        response, settled = solve_coupled(topology, points.solver, coupling, injected)
        pending = ~settled
    if _needs_jacobian(points, pending):
        own = np.ix_(np.arange(topology.free), pending)
        response[own] = points.voltage_pu[own] * points.jacobian(pending).response(-extra_mva[own])
    return response


def _needs_jacobian(points: OperatingPoints, pending: Flags) -> bool:
    """Say whether some intervals are left to the Jacobian, which only a balanced network has."""
    if pending.any() and not points.topology.is_balanced:
        raise SettlementError(
            "The network is so near voltage collapse that its sensitivities have no value.",
            "Look for a spike or a wrong unit in the readings, and for a wrong impedance.",
        )
    return bool(pending.any())


def flow_sensitivities(
    points: OperatingPoints, interval: int, ends: Indices, nodes: Indices
) -> Floats:
    """Return the MW into `ends` of a balanced network per MW withdrawn at `nodes`. It is dense."""
    topology = points.topology
    free = topology.free
    voltage = points.voltage_pu[:, [interval]]
    extra = np.zeros((free, 1, nodes.size), complex)
    extra[nodes[nodes < free], 0, np.flatnonzero(nodes < free)] = -1
    jacobian = Jacobian.at(topology, voltage, points.control.select(slice(interval, interval + 1)))
    relative = jacobian.response(extra)[:, 0]
    moved = np.zeros((len(voltage), nodes.size), complex)
    moved[:free] = voltage[:free] * relative
    at = topology.ends.node[ends]
    current = points.end_current_pu[ends, interval, None]
    moved_current = topology.ends.admittance[ends] @ moved
    return (moved[at] * current.conj() + voltage[at] * moved_current.conj()).real
