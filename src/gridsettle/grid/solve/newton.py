"""Newton-Raphson in polar form, for voltage control and for heavily loaded intervals."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridsettle.grid.arrays import Complexes, Flags, Floats
from gridsettle.grid.model.topology import Topology

MAX_STEPS = 30
MAX_STEP_PU = 0.2
MAX_LIMIT_ROUNDS = 30
AT_SET_POINT_PU = 1e-9
AT_LIMIT_MVAR = 1e-6


@dataclass(frozen=True, eq=False)
class Jacobian:
    """The Jacobians of several intervals, factorised as one block-diagonal matrix.

    The unknowns are each free node's angle and log magnitude, and the equations its P and Q.
    At a regulator that `holds` its voltage, the equation for Q gives way to that voltage.
    """

    topology: Topology
    holds: Flags
    factors: Any

    @classmethod
    def at(cls, topology: Topology, voltage: Complexes, holds: Flags) -> "Jacobian":
        free, count, regulators = topology.free, voltage.shape[1], topology.regulators
        entries = sparse.coo_array(topology.ybus[:free, :free])
        row, column = (np.concatenate([at, np.arange(free)])[:, None] for at in entries.coords)
        mutual = (
            voltage[entries.coords[0]] * (entries.data[:, None] * voltage[entries.coords[1]]).conj()
        )
        own = (voltage * (topology.ybus @ voltage).conj())[:free]
        by_angle, by_magnitude = 1j * np.vstack([-mutual, own]), np.vstack([mutual, own])
        balanced = np.ones((free, count))
        balanced[regulators.node] = ~holds
        keep = balanced[row[:, 0]]
        parts = [
            (2 * row, 2 * column, by_angle.real),
            (2 * row, 2 * column + 1, by_magnitude.real),
            (2 * row + 1, 2 * column, by_angle.imag * keep),
            (2 * row + 1, 2 * column + 1, by_magnitude.imag * keep),
            (2 * regulators.node[:, None] + 1, 2 * regulators.held_node[:, None] + 1, holds),
        ]
        rows, columns, values = (np.vstack(part) for part in zip(*parts, strict=True))
        offset, size = 2 * free * np.arange(count), 2 * free * count
        at = (rows + offset).ravel(), (columns + offset).ravel()
        try:
            factors = splu(
                sparse.csc_array((values.ravel(), at), (size, size)), "MMD_AT_PLUS_A", 0.01
            )
        except RuntimeError:
            factors = None
        return cls(topology, holds, factors)

    def _solve(self, first: Floats, second: Floats, trans: str) -> tuple[Floats, Floats]:
        """Arrays are nodes by intervals, with an optional last axis of right-hand sides."""
        stacked = np.moveaxis(np.stack([first, second], axis=1), 2, 0)
        if self.factors is None:
            return first * np.nan, second * np.nan
        flat = stacked.reshape(self.factors.shape[0], -1)
        solved = np.moveaxis(self.factors.solve(flat, trans).reshape(stacked.shape), 0, 2)
        return solved[:, 0], solved[:, 1]

    def _without_held(self, reactive: Floats) -> Floats:
        regulator, interval = np.nonzero(self.holds)
        reactive = reactive.copy()
        reactive[self.topology.regulators.node[regulator], interval] = 0
        return reactive

    def response(self, injection: Complexes) -> Complexes:
        """dv / v for a small extra injection."""
        angle, magnitude = self._solve(injection.real, self._without_held(injection.imag), "N")
        regulator, interval = np.nonzero(self.holds)
        magnitude[self.topology.regulators.held_node[regulator], interval] = 0  # not even rounding
        return magnitude + 1j * angle

    def per_injection(self, gradient: Complexes) -> Complexes:
        """dF/dP + j dF/dQ, where dF = Re(gradient^T dv / v)."""
        by_p, by_q = self._solve(-gradient.imag, gradient.real, "T")
        return by_p + 1j * self._without_held(by_q)


def holding(topology: Topology, voltage: Complexes) -> Flags:
    """Regulators by intervals: is its bus at the set point?"""
    regulators = topology.regulators
    return np.abs(np.abs(voltage[regulators.held_node]) - regulators.vm_pu) <= AT_SET_POINT_PU


def solve_newton(topology: Topology, injection: Complexes, start: Complexes) -> Complexes:
    """A regulator that reaches a reactive limit stays at it, until its voltage would recover."""
    regulators, voltage = topology.regulators, start.copy()
    limited = np.zeros((regulators.node.size, start.shape[1]), np.int8)
    pending = np.arange(start.shape[1])
    for _ in range(MAX_LIMIT_ROUNDS):
        side, wanted = limited[:, pending], injection[:, pending]
        extra = np.select([side > 0, side < 0], [regulators.max_q_mvar, regulators.min_q_mvar], 0)
        scheduled = wanted.copy()
        scheduled[regulators.node] += 1j * extra
        voltage[:, pending] = v = _iterate(topology, scheduled, voltage[:, pending], side == 0)

        q_mvar = (v * (topology.ybus @ v).conj())[regulators.node].imag - wanted[
            regulators.node
        ].imag
        above = np.abs(v[regulators.held_node]) - regulators.vm_pu
        beyond = (q_mvar > regulators.max_q_mvar + AT_LIMIT_MVAR) * 1 - (
            q_mvar < regulators.min_q_mvar - AT_LIMIT_MVAR
        )
        recovered = (side * above > AT_SET_POINT_PU) & (
            regulators.min_q_mvar < regulators.max_q_mvar
        )
        limited[:, pending] = np.where(side == 0, beyond, np.where(recovered, 0, side))
        pending = pending[(limited[:, pending] != side).any(axis=0)]
        if not pending.size:
            return voltage
    voltage[:, pending] = np.nan
    return voltage


def _iterate(topology: Topology, injection: Complexes, start: Complexes, holds: Flags) -> Complexes:
    free, regulators, voltage = topology.free, topology.regulators, start.copy()
    held = voltage[regulators.held_node]
    voltage[regulators.held_node] = np.where(holds, held / np.abs(held) * regulators.vm_pu, held)
    pending = np.flatnonzero(np.isfinite(injection).all(axis=0) & np.isfinite(voltage).all(axis=0))
    for _ in range(MAX_STEPS):
        if not pending.size:
            break
        v = voltage[:, pending]
        mismatch = injection[:, pending] - (v * (topology.ybus @ v).conj())[:free]
        step = Jacobian.at(topology, v, holds[:, pending]).response(mismatch)
        size = np.abs(step).max(axis=0)
        step /= np.maximum(np.abs(step.real).max(axis=0) / MAX_STEP_PU, 1)
        voltage[:free, pending] *= (1 + step.real) * np.exp(1j * step.imag)
        # Convergence is quadratic, so after so small a step only rounding is left. A column
        # that has run away would spoil the system that it shares with the others.
        pending = pending[(size > 1e-9) & (size < 10)]
    return voltage
