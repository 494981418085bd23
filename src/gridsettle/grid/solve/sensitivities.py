"""Derivatives of losses and branch use, at a cost linear in the number of buses.

Vignolo (2007, appendix A) inverts the Jacobian. Charges need only products with it, so each
result here is one solve. A result packs d/dP as its real and d/dQ as its imaginary part, per MW
and Mvar withdrawn at each node. Where a generator holds its voltage, d/dQ is zero.
"""

import numpy as np

from gridsettle.grid.arrays import Complexes, Floats, Indices
from gridsettle.grid.solve.power_flow import OperatingPoints

IDLE_USE = 1e-9


def loss_factors(points: OperatingPoints) -> Complexes:
    gradient = points.node_current_pu.conj() + points.topology.ybus.T @ points.voltage_pu.conj()
    return per_withdrawal(points, gradient)


def amp_mile_weights(points: OperatingPoints, branch_cost: Floats) -> Complexes:
    """For each branch end, w such that cost x (u / A) x du = Re(w dI) (Vignolo 3.2)."""
    topology, end_use = points.topology, points.end_use
    from_use, to_use = np.split(end_use, 2)
    from_leads = from_use >= to_use
    counted = np.vstack([from_leads, ~from_leads]) & (end_use >= IDLE_USE)

    growth = topology.yend @ voltage_response(points, points.withdrawal_mva)
    with np.errstate(divide="ignore", invalid="ignore"):
        along = points.end_current_pu.conj() / np.abs(points.end_current_pu)
        use_per_current = np.where(counted, along / topology.end_rating_pu[:, None], 0)
        ratio = end_use / (use_per_current * growth).real
    # On a lightly loaded cable the linearised use passes through zero while the use does not.
    ratio = np.where((ratio >= 0.5) & (ratio <= 2), ratio, 1)
    return np.asarray(np.vstack([branch_cost, branch_cost]) * ratio * use_per_current)


def amp_mile_rates(points: OperatingPoints, branch_cost: Floats) -> Complexes:
    return per_withdrawal(points, points.topology.yend.T @ amp_mile_weights(points, branch_cost))


def per_withdrawal(points: OperatingPoints, gradient: Complexes) -> Complexes:
    """Derivatives of any real F for which dF = Re(gradient^T dv). Zero at supply nodes."""
    topology, free = points.topology, points.topology.free
    v, s = points.voltage_pu[:free], -points.withdrawal_mva[:free]
    derivative, pending = np.zeros_like(points.voltage_pu), np.ones(v.shape[1], bool)
    if not topology.regulators.node.size:
        adjoint, settled = topology.admittance.transpose().solve_coupled(s / v**2, gradient[:free])
        derivative[:free], pending = -adjoint / v.conj(), ~settled
    if pending.any():
        derivative[:free, pending] = -points.jacobian(pending).per_injection(
            (gradient[:free] * v)[:, pending]
        )
    return derivative


def voltage_response(points: OperatingPoints, extra_mva: Complexes) -> Complexes:
    """How node voltages move with extra withdrawals, to first order."""
    topology, free = points.topology, points.topology.free
    v, s, extra = points.voltage_pu[:free], -points.withdrawal_mva[:free], -extra_mva[:free]
    response, pending = np.zeros_like(points.voltage_pu), np.ones(v.shape[1], bool)
    if not topology.regulators.node.size:
        response[:free], settled = topology.admittance.solve_coupled(
            (s / v**2).conj(), (extra / v).conj()
        )
        pending = ~settled
    if pending.any():
        response[:free, pending] = v[:, pending] * points.jacobian(pending).response(
            extra[:, pending]
        )
    return response


def flow_sensitivities(
    points: OperatingPoints, interval: int, ends: Indices, nodes: Indices
) -> Floats:
    """`ends` by `nodes`: MW into each branch end per MW withdrawn at each node. Dense."""
    topology, free = points.topology, points.topology.free
    voltage, at = points.voltage_pu[:, [interval]], topology.node_of_end[ends]
    extra = np.zeros((free, 1, nodes.size), complex)
    extra[nodes[nodes < free], 0, np.flatnonzero(nodes < free)] = -1
    moved = np.zeros((len(voltage), nodes.size), complex)
    moved[:free] = (
        voltage[:free] * points.jacobian(slice(interval, interval + 1)).response(extra)[:, 0]
    )
    current = points.end_current_pu[ends, interval, None]
    return (moved[at] * current.conj() + voltage[at] * (topology.yend[ends] @ moved).conj()).real
