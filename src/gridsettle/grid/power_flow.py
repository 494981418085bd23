"""AC power flow for many intervals of one topology at once."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridsettle.grid.arrays import Complexes, Flags, Floats
from gridsettle.grid.linear import MAX_ITERATIONS, solve_directly
from gridsettle.grid.topology import Topology

TOLERANCE_MVA = 1e-10
NEWTON_STEPS = 25


@dataclass(frozen=True, eq=False)
class OperatingPoints:
    """Node withdrawals and voltages, one column per interval."""

    topology: Topology
    withdrawal_mva: Complexes
    voltage_pu: Complexes

    @cached_property
    def node_current_pu(self) -> Complexes:
        current: Complexes = self.topology.ybus @ self.voltage_pu
        return current

    @cached_property
    def end_current_pu(self) -> Complexes:
        current: Complexes = self.topology.yend @ self.voltage_pu
        return current

    @property
    def end_power_mva(self) -> Complexes:
        """Into each branch end. An open end has no current, so its node does not matter."""
        return self.voltage_pu[self.topology.node_of_end] * self.end_current_pu.conj()

    @property
    def end_use(self) -> Floats:
        """Current over rating."""
        return np.abs(self.end_current_pu) / self.topology.end_rating_pu[:, None]

    @property
    def supply_mva(self) -> Complexes:
        """Net import at all supply points, with what is withdrawn right at them."""
        at = slice(self.topology.free, None)
        sent = self.voltage_pu[at] * self.node_current_pu[at].conj()
        total: Complexes = (sent + self.withdrawal_mva[at]).sum(axis=0)
        return total

    @property
    def loss_mw(self) -> Floats:
        loss: Floats = (self.voltage_pu * self.node_current_pu.conj()).real.sum(axis=0)
        return loss

    @property
    def converged(self) -> Flags:
        """By the true power mismatch. A NaN compares false, so it is a failure."""
        free = self.topology.free
        with np.errstate(all="ignore"):
            mismatch = self.voltage_pu * self.node_current_pu.conj() + self.withdrawal_mva
        # A very short branch makes the mismatch a difference of huge terms: allow their rounding.
        rounding = 64 * np.finfo(float).eps * np.abs(self.topology.ybus.diagonal())
        within = np.abs(mismatch[:free]) <= 10 * TOLERANCE_MVA + rounding[:free, None]
        return np.asarray(within.all(axis=0))


def solve(
    topology: Topology, withdrawal_mva: Complexes, supply_voltage_pu: Complexes
) -> OperatingPoints:
    """Fixed-point iteration from the no-load voltages, then Newton for what has not settled.

    The caller must look at `converged`.
    """
    free, admittance = topology.free, topology.admittance
    injection = -withdrawal_mva[:free]
    no_load = admittance.solve(-(topology.ybus[:free, free:] @ supply_voltage_pu))
    voltage = no_load.copy()
    pending = np.arange(voltage.shape[1])
    with np.errstate(all="ignore"):
        for _ in range(MAX_ITERATIONS):
            previous = voltage[:, pending]
            per_volt = injection[:, pending] / previous
            current = no_load[:, pending] + admittance.solve(per_volt.conj())
            voltage[:, pending] = current
            mismatch = np.abs(per_volt * (current - previous)).max(axis=0, initial=0)
            pending = pending[~(mismatch <= TOLERANCE_MVA)]
            if not pending.size:
                break
        else:
            voltage[:, pending] = _newton(topology, injection[:, pending], no_load[:, pending])
    return OperatingPoints(topology, withdrawal_mva, np.vstack([voltage, supply_voltage_pu]))


def _newton(topology: Topology, injection: Complexes, no_load: Complexes) -> Complexes:
    """Newton-Raphson on the current balance Y (v - w) = conj(s / v)."""
    admittance = topology.admittance.matrix
    voltage = no_load.copy()
    pending = np.arange(voltage.shape[1])
    for _ in range(NEWTON_STEPS):
        v, s = voltage[:, pending], injection[:, pending]
        imbalance = (s / v).conj() - admittance @ (v - no_load[:, pending])
        step = solve_directly(admittance, (s / v**2).conj(), imbalance)
        voltage[:, pending] += step
        size = np.abs(step).max(axis=0)
        # A column that has run away would spoil the system it shares with the others.
        pending = pending[(size > 1e-13) & (size < 1e3)]
        if not pending.size:
            break
    return voltage
