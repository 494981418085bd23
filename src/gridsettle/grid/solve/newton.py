"""Newton-Raphson in polar form, for a balanced network with voltage control or a heavy load.

Voltages are nodes by intervals, and injections free nodes by intervals, all per unit.
"""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridsettle.grid.arrays import Complexes, Flags, Floats, Indices, Sparse
from gridsettle.grid.linear import PIVOT_THRESHOLD
from gridsettle.grid.model.topology import Topology

MAX_STEPS = 30
MAX_STEP_PU = 0.2
MAX_LIMIT_ROUNDS = 30
AT_SET_POINT_PU = 1e-9
AT_LIMIT_MVAR = 1e-6
# Convergence is quadratic, so after so small a step only rounding is left.
LAST_STEP_PU = 1e-9
# An interval that has run away would spoil the system that it shares with the others.
RUNAWAY_STEP_PU = 10
# Where a generator's reactive power is.
AT_MINIMUM = -1
WITHIN_LIMITS = 0
AT_MAXIMUM = 1


@dataclass(frozen=True, eq=False)
class Jacobian:
    """The Jacobians of several intervals, factorised as one block-diagonal matrix.

    The unknowns are each free node's angle and log magnitude, and the equations its P and Q.
    At a regulator that `holds` its voltage, the equation for Q gives way to that voltage.
    `factors` is None if the matrix is singular, and every result is then NaN.
    """

    topology: Topology
    holds: Flags
    factors: Any

    @classmethod
    def at(cls, topology: Topology, voltage: Complexes, holds: Flags) -> "Jacobian":
        """Factorise the Jacobians at some voltages. `holds` is regulators by intervals."""
        try:
            factors = splu(_matrix(topology, voltage, holds), "MMD_AT_PLUS_A", PIVOT_THRESHOLD)
        except RuntimeError:
            factors = None
        return cls(topology, holds, factors)

    def response(self, injection: Complexes) -> Complexes:
        """Return dv / v for a small extra injection."""
        angle, magnitude = self._solve(injection.real, self._without_held(injection.imag), "N")
        regulator, interval = np.nonzero(self.holds)
        magnitude[self.topology.regulators.held_node[regulator], interval] = 0  # not even rounding
        return magnitude + 1j * angle

    def per_injection(self, gradient: Complexes) -> Complexes:
        """Return dF/dP + j dF/dQ at each free node, where dF = Re(gradient^T dv / v)."""
        by_p, by_q = self._solve(-gradient.imag, gradient.real, "T")
        return by_p + 1j * self._without_held(by_q)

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

    def _without_held(self, reactive: Floats) -> Floats:
        """Return a copy with zeros where a generator holds its voltage."""
        regulator, interval = np.nonzero(self.holds)
        reactive = reactive.copy()
        reactive[self.topology.regulators.node[regulator], interval] = 0
        return reactive


def _matrix(topology: Topology, voltage: Complexes, holds: Flags) -> Sparse:
    """Assemble the block-diagonal Jacobian. Node n has rows 2n for P and 2n + 1 for Q."""
    free = topology.free
    intervals = voltage.shape[1]
    regulators = topology.regulators
    entries = sparse.coo_array(topology.ybus[:free, :free])
    entry_row, entry_column = entries.coords
    # The entries of the admittance matrix are followed by one more for each diagonal place.
    row = np.concatenate([entry_row, np.arange(free)])[:, None]
    column = np.concatenate([entry_column, np.arange(free)])[:, None]
    mutual = voltage[entry_row] * (entries.data[:, None] * voltage[entry_column]).conj()
    injected = _injected(topology, voltage)[:free]
    by_angle = 1j * np.vstack([-mutual, injected])
    by_magnitude = np.vstack([mutual, injected])
    balances_q = np.ones((free, intervals))
    balances_q[regulators.node] = ~holds
    has_q_row = balances_q[row[:, 0]]
    parts = [
        (2 * row, 2 * column, by_angle.real),
        (2 * row, 2 * column + 1, by_magnitude.real),
        (2 * row + 1, 2 * column, by_angle.imag * has_q_row),
        (2 * row + 1, 2 * column + 1, by_magnitude.imag * has_q_row),
        (2 * regulators.node[:, None] + 1, 2 * regulators.held_node[:, None] + 1, holds),
    ]
    rows, columns, values = (np.vstack(part) for part in zip(*parts, strict=True))
    offset = 2 * free * np.arange(intervals)
    size = 2 * free * intervals
    places = ((rows + offset).ravel(), (columns + offset).ravel())
    return sparse.csc_array((values.ravel(), places), (size, size))


def _injected(topology: Topology, voltage: Complexes) -> Complexes:
    """Return the MVA that each node sends into the network."""
    return voltage * (topology.ybus @ voltage).conj()


def holding(topology: Topology, voltage: Complexes) -> Flags:
    """Say whether each regulator's bus is at its set point: regulators by intervals."""
    regulators = topology.regulators
    return np.abs(np.abs(voltage[regulators.held_node]) - regulators.vm_pu) <= AT_SET_POINT_PU


def solve_newton(topology: Topology, injection: Complexes, start: Complexes) -> Complexes:
    """Return the node voltages, which are NaN in an interval whose reactive limits never settle.

    A regulator that reaches a reactive limit stays at it, until its voltage would recover.
    """
    regulators = topology.regulators
    voltage = start.copy()
    limited = np.full((regulators.node.size, start.shape[1]), WITHIN_LIMITS, np.int8)
    pending = np.arange(start.shape[1])
    for _ in range(MAX_LIMIT_ROUNDS):
        before = limited[:, pending]
        limit_mvar = np.select(
            [before == AT_MAXIMUM, before == AT_MINIMUM],
            [regulators.max_q_mvar, regulators.min_q_mvar],
        )
        scheduled = injection[:, pending]
        scheduled[regulators.node] += 1j * limit_mvar
        solved = _iterate(topology, scheduled, voltage[:, pending], before == WITHIN_LIMITS)
        voltage[:, pending] = solved
        limited[:, pending] = _next_limits(topology, injection[:, pending], solved, before)
        pending = pending[(limited[:, pending] != before).any(axis=0)]
        if not pending.size:
            return voltage
    voltage[:, pending] = np.nan
    return voltage


def _next_limits(
    topology: Topology, injection: Complexes, voltage: Complexes, limited: Any
) -> Indices:
    """Put a regulator that is beyond a limit on it, and free one whose voltage has recovered."""
    regulators = topology.regulators
    q_mvar = _injected(topology, voltage)[regulators.node].imag - injection[regulators.node].imag
    reached = np.select(
        [
            q_mvar > regulators.max_q_mvar + AT_LIMIT_MVAR,
            q_mvar < regulators.min_q_mvar - AT_LIMIT_MVAR,
        ],
        [AT_MAXIMUM, AT_MINIMUM],
        WITHIN_LIMITS,
    )
    above_pu = np.abs(voltage[regulators.held_node]) - regulators.vm_pu
    has_range = regulators.min_q_mvar < regulators.max_q_mvar
    recovered = (limited * above_pu > AT_SET_POINT_PU) & has_range
    return np.select([limited == WITHIN_LIMITS, recovered], [reached, WITHIN_LIMITS], limited)


def _iterate(topology: Topology, injection: Complexes, start: Complexes, holds: Flags) -> Complexes:
    """Take Newton's steps, with the regulators that `holds` marks at their set points."""
    free = topology.free
    regulators = topology.regulators
    voltage = start.copy()
    held = voltage[regulators.held_node]
    voltage[regulators.held_node] = np.where(holds, held / np.abs(held) * regulators.vm_pu, held)
    pending = np.flatnonzero(np.isfinite(injection).all(axis=0) & np.isfinite(voltage).all(axis=0))
    for _ in range(MAX_STEPS):
        if not pending.size:
            break
        present = voltage[:, pending]
        mismatch = injection[:, pending] - _injected(topology, present)[:free]
        step = Jacobian.at(topology, present, holds[:, pending]).response(mismatch)
        size_pu = np.abs(step).max(axis=0)
        step /= np.maximum(np.abs(step.real).max(axis=0) / MAX_STEP_PU, 1)
        voltage[:free, pending] *= (1 + step.real) * np.exp(1j * step.imag)
        pending = pending[(size_pu > LAST_STEP_PU) & (size_pu < RUNAWAY_STEP_PU)]
    return voltage
