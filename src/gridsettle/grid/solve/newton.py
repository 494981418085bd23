"""Newton-Raphson in polar form, for a balanced network with voltage control or a heavy load.

Voltages are nodes by intervals, and injections free nodes by intervals, all per unit.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import scipy

from gridsettle.grid.arrays import Complexes, Flags, Floats, Indices, Sparse, as_slice
from gridsettle.grid.linear import PIVOT_THRESHOLD, components
from gridsettle.grid.model.topology import Topology
from gridsettle.grid.solve.voltage_control import ControlState

MAX_STEPS = 30
MAX_STEP_PU = 0.2
MAX_LIMIT_ROUNDS = 30
# Convergence is quadratic, so after so small a step only rounding is left.
LAST_STEP_PU = 1e-9
# An interval that has run away would spoil the system that it shares with the others.
RUNAWAY_STEP_PU = 10

# `iterate`, or its compiled twin.
Iterate = Callable[[Topology, Complexes, Complexes, ControlState], Complexes]


@dataclass(frozen=True, eq=False)
class Jacobian:
    """The Jacobians of several intervals, factorised as one block-diagonal matrix.

    The unknowns are each free node's angle and log magnitude, and the equations its P and Q.
    At a regulator that leads, the equation for Q gives way to the voltage that it holds. At one
    that follows, the leader's equation is subtracted from it, in the ratio of their shares.
    `factors` is None if the matrix is singular, and every result is then NaN.
    """

    topology: Topology
    control: ControlState
    factors: Any

    @classmethod
    def at(cls, topology: Topology, voltage: Complexes, control: ControlState) -> "Jacobian":
        """Factorise the Jacobians at some voltages."""
        try:
            factors = scipy.sparse.linalg.splu(
                _matrix(topology, voltage, control), "MMD_AT_PLUS_A", PIVOT_THRESHOLD
            )
        except RuntimeError:
            factors = None
        return cls(topology, control, factors)

    def response(self, injection: Complexes) -> Complexes:
        """Return dv / v for a small extra injection."""
        reactive = self._without_leaders(injection.imag)
        node, interval, leader_node, ratio = self.control.followers
        reactive[node, interval] -= (ratio * injection.imag[leader_node, interval].T).T
        angle, magnitude = self._solve(injection.real, reactive, "N")
        regulator, interval = np.nonzero(self.control.leads)
        magnitude[self.topology.regulators.held_node[regulator], interval] = 0  # not even rounding
        return magnitude + 1j * angle

    def per_injection(self, gradient: Complexes) -> Complexes:
        """Return dF/dP + j dF/dQ at each free node, where dF = Re(gradient^T dv / v)."""
        by_p, by_q = self._solve(-gradient.imag, gradient.real, "T")
        by_q = self._without_leaders(by_q)
        node, interval, leader_node, ratio = self.control.followers
        np.subtract.at(by_q, (leader_node, interval), ratio * by_q[node, interval])
        return by_p + 1j * by_q

    def has_negative_determinant(self, part: Indices) -> Flags:
        """Read the sign of each part's determinant from the LU factors: parts by intervals."""
        parts = int(part.max()) + 1
        intervals = self.control.limited.shape[1]
        if self.factors is None:
            return np.zeros((parts, intervals), bool)
        factors = self.factors
        block = (np.repeat(part, 2) + parts * np.arange(intervals)[:, None]).ravel()
        negative_pivot = factors.U.diagonal()[factors.perm_c] < 0
        # Pivoting pairs each column with a row. A cycle of n such pairs takes n - 1 exchanges.
        pivot_row = np.argsort(factors.perm_r)[factors.perm_c]
        cycle = components(block.size, np.stack([np.arange(block.size), pivot_row]))
        is_exchange = np.ones(block.size, int)
        is_exchange[np.unique(cycle, return_index=True)[1]] = 0
        changes_of_sign = np.bincount(block, is_exchange + negative_pivot)
        return np.asarray(changes_of_sign.reshape(intervals, parts).T % 2 == 1)

    def _solve(
        self, first: Floats, second: Floats, trans: Literal["N", "T"]
    ) -> tuple[Floats, Floats]:
        """Solve for each node's two rows: nodes by intervals, and perhaps by right-hand sides."""
        if self.factors is None:
            return first * np.nan, second * np.nan
        stacked = np.moveaxis(np.stack([first, second], axis=1), 2, 0)
        flat = stacked.reshape(self.factors.shape[0], -1)
        solved = np.moveaxis(self.factors.solve(flat, trans).reshape(stacked.shape), 0, 2)
        return solved[:, 0], solved[:, 1]

    def _without_leaders(self, reactive: Floats) -> Floats:
        """Return a copy with zeros where a generator holds its voltage."""
        regulator, interval = np.nonzero(self.control.leads)
        reactive = reactive.copy()
        reactive[self.topology.regulators.node[regulator], interval] = 0
        return reactive


def _matrix(topology: Topology, voltage: Complexes, control: ControlState) -> Sparse:
    """Assemble the block-diagonal Jacobian. Node n has rows 2n for P and 2n + 1 for Q."""
    free = topology.free
    intervals = voltage.shape[1]
    regulators = topology.regulators
    entries = scipy.sparse.coo_array(topology.ytotal[:free, :free])
    entry_row, entry_column = entries.coords
    # The entries of the admittance matrix are followed by one more for each diagonal place.
    row = np.concatenate([entry_row, np.arange(free)])[:, None]
    column = np.concatenate([entry_column, np.arange(free)])[:, None]
    mutual = voltage[entry_row] * (entries.data[:, None] * voltage[entry_column]).conj()
    injected = injected_mva(topology, voltage)[:free]
    by_angle = 1j * np.vstack([-mutual, injected])
    by_magnitude = np.vstack([mutual, injected])
    compensated_mvar = control.limit_shunt_mvar * np.abs(voltage[regulators.node]) ** 2
    by_magnitude[entries.nnz + regulators.node] -= 2j * compensated_mvar
    parts = [
        (2 * row, 2 * column, by_angle.real),
        (2 * row, 2 * column + 1, by_magnitude.real),
        (2 * row + 1, 2 * column, by_angle.imag),
        (2 * row + 1, 2 * column + 1, by_magnitude.imag),
    ]
    rows, columns, values = (np.vstack(part) for part in zip(*parts, strict=True))
    offset = 2 * free * np.arange(intervals)
    size = 2 * free * intervals
    places = ((rows + offset).ravel(), (columns + offset).ravel())
    return _under_control(
        scipy.sparse.csr_array((values.ravel(), places), (size, size)), control, free
    )


def _under_control(balances: Sparse, control: ControlState, free: int) -> Sparse:
    """Replace the equations for Q of the regulators that lead or follow."""
    regulators = control.regulators
    shape = balances.shape

    def q_row(node: Indices, interval: Indices) -> Indices:
        return 2 * (free * interval + node) + 1

    regulator, interval = np.nonzero(control.leads)
    leading = q_row(regulators.node[regulator], interval)
    held = q_row(regulators.held_node[regulator], interval)
    voltages = scipy.sparse.csr_array((np.ones(leading.size), (leading, held)), shape)
    kept = np.ones(shape[0])
    kept[leading] = 0
    node, interval, leader_node, ratio = control.followers
    places = (q_row(node, interval), q_row(leader_node, interval))
    mixing = scipy.sparse.diags_array(kept) - scipy.sparse.csr_array((ratio, places), shape)
    return scipy.sparse.csc_array(mixing @ balances + voltages)


def injected_mva(topology: Topology, voltage: Complexes) -> Complexes:
    """Return the MVA that each node sends into the admittances."""
    return voltage * (topology.ytotal @ voltage).conj()


def regulating_mva(topology: Topology, voltage: Complexes) -> Complexes:
    """Return that for the regulating nodes alone."""
    nodes = topology.regulators.node
    return voltage[nodes] * (topology.ytotal[nodes] @ voltage).conj()


def solve_newton(
    topology: Topology, injection: Complexes, start: Complexes, take_steps: Iterate
) -> Complexes:
    """Return the node voltages, which are NaN in an interval whose reactive limits never settle.

    A regulator that reaches a reactive limit stays at it, until its voltage would recover.
    """
    nodes = topology.regulators.node
    voltage = start.copy()
    control = ControlState.unlimited(topology.regulators, start.shape[1])
    pending = np.arange(start.shape[1])
    for _ in range(MAX_LIMIT_ROUNDS):
        columns = as_slice(pending)
        solved = take_steps(topology, injection[:, columns], voltage[:, columns], control)
        voltage[:, columns] = solved
        q_mvar = regulating_mva(topology, solved).imag - injection[np.ix_(nodes, pending)].imag
        following = control.after(solved, q_mvar)
        changed = (following.limited != control.limited).any(axis=0)
        pending = pending[changed]
        control = following.select(changed)
        if not pending.size:
            return voltage
    voltage[:, pending] = np.nan
    return voltage


def at_set_points(start: Complexes, control: ControlState) -> Complexes:
    """Return a copy of some voltages, in which each that a regulator holds has its magnitude."""
    regulators = control.regulators
    voltage = start.copy()
    regulator, interval = np.nonzero(control.leads)
    held = (regulators.held_node[regulator], interval)
    voltage[held] *= regulators.vm_pu[regulator, 0] / np.abs(voltage[held])
    return voltage


def iterate(
    topology: Topology, injection: Complexes, start: Complexes, control: ControlState
) -> Complexes:
    """Take Newton's steps, with each regulator at its set point or its limit."""
    free = topology.free
    regulators = topology.regulators
    voltage = at_set_points(start, control)
    pending = np.flatnonzero(np.isfinite(injection).all(axis=0) & np.isfinite(voltage).all(axis=0))
    for _ in range(MAX_STEPS):
        if not pending.size:
            break
        present = voltage[:, pending]
        present_control = control.select(pending)
        mismatch = injection[:, pending] - injected_mva(topology, present)[:free]
        mismatch[regulators.node] += 1j * present_control.limit_mvar(present)
        step = Jacobian.at(topology, present, present_control).response(mismatch)
        size_pu = np.abs(step).max(axis=0)
        step /= np.maximum(np.abs(step.real).max(axis=0) / MAX_STEP_PU, 1)
        voltage[:free, pending] *= (1 + step.real) * np.exp(1j * step.imag)
        pending = pending[(size_pu > LAST_STEP_PU) & (size_pu < RUNAWAY_STEP_PU)]
    return voltage
