"""Derivatives of losses and branch use, at a cost linear in the number of buses.

Vignolo (2007, appendix A) inverts the Jacobian. Charges need only products with it, so each
result here is one adjoint solve. A result packs d/dP as its real and d/dQ as its imaginary part,
per MW and Mvar withdrawn at each node.
"""

import numpy as np

from gridsettle.grid.arrays import Complexes, Floats
from gridsettle.grid.linear import solve_coupled
from gridsettle.grid.power_flow import OperatingPoints

IDLE_USE = 1e-9


def loss_factors(points: OperatingPoints) -> Complexes:
    gradient = points.node_current_pu.conj() + points.topology.ybus.T @ points.voltage_pu.conj()
    return _per_withdrawal(points, gradient)


def amp_mile_rates(points: OperatingPoints, branch_cost: Floats) -> Complexes:
    """The sum over branches of cost x (u / A) x du/dP, and likewise for Q (Vignolo 3.2)."""
    topology, end_use = points.topology, points.end_use
    from_use, to_use = np.split(end_use, 2)
    from_leads = from_use >= to_use
    counted = np.vstack([from_leads, ~from_leads]) & (end_use >= IDLE_USE)

    with np.errstate(divide="ignore", invalid="ignore"):
        along = points.end_current_pu.conj() / np.abs(points.end_current_pu)
        use_per_current = np.where(counted, along / topology.end_rating_pu[:, None], 0)
        linearised_use = (use_per_current * (topology.yend @ _scaling_response(points))).real
        ratio = end_use / linearised_use
    # On a lightly loaded cable the linearised use passes through zero while the use does not.
    ratio = np.where((ratio >= 0.5) & (ratio <= 2), ratio, 1)

    weight = np.vstack([branch_cost, branch_cost]) * ratio * use_per_current
    return _per_withdrawal(points, topology.yend.T @ weight)


def _per_withdrawal(points: OperatingPoints, gradient: Complexes) -> Complexes:
    """Derivatives of any real F for which dF = Re(gradient^T dv). Zero at supply nodes."""
    free = points.topology.free
    v, s = points.voltage_pu[:free], -points.withdrawal_mva[:free]
    adjoint = solve_coupled(points.topology.admittance.transpose(), s / v**2, gradient[:free])
    derivative = np.zeros_like(points.voltage_pu)
    derivative[:free] = -adjoint / v.conj()
    return derivative


def _scaling_response(points: OperatingPoints) -> Complexes:
    """How node voltages move as all withdrawals grow in proportion."""
    free = points.topology.free
    v, s = points.voltage_pu[:free], -points.withdrawal_mva[:free]
    response = np.zeros_like(points.voltage_pu)
    response[:free] = solve_coupled(points.topology.admittance, (s / v**2).conj(), (s / v).conj())
    return response
