"""AC power flow for many intervals of one topology at once."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridsettle.grid.arrays import Complexes, Flags, Floats
from gridsettle.grid.model.topology import Topology
from gridsettle.grid.solve.newton import AT_LIMIT_MVAR, Jacobian, holding, solve_newton

TOLERANCE_MVA = 1e-10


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

    @cached_property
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
    def node_supply_mw(self) -> Floats:
        """Each node's import from upstream: zero but at the supply points."""
        imported = (self.voltage_pu * self.node_current_pu.conj() + self.withdrawal_mva).real
        imported[: self.topology.free] = 0
        return imported

    @property
    def loss_mw(self) -> Floats:
        loss: Floats = (self.voltage_pu * self.node_current_pu.conj()).real.sum(axis=0)
        return loss

    def jacobian(self, columns: Flags | slice) -> Jacobian:
        voltage = self.voltage_pu[:, columns]
        return Jacobian.at(self.topology, voltage, holding(self.topology, voltage))

    @property
    def converged(self) -> Flags:
        """By the true power mismatch. A NaN compares false, so it is a failure."""
        free = self.topology.free
        with np.errstate(all="ignore"):
            mismatch = self.voltage_pu * self.node_current_pu.conj() + self.withdrawal_mva
        regulators = self.topology.regulators
        q_mvar = mismatch[regulators.node].imag
        to_limit = np.minimum(
            np.abs(q_mvar - regulators.min_q_mvar), np.abs(q_mvar - regulators.max_q_mvar)
        )
        explained = holding(self.topology, self.voltage_pu) | (to_limit <= AT_LIMIT_MVAR)
        mismatch[regulators.node] -= 1j * np.where(explained, q_mvar, 0)
        within = np.abs(mismatch[:free]) <= allowed_mismatch_mva(self.topology)[:free, None]
        return np.asarray(within.all(axis=0))


def allowed_mismatch_mva(topology: Topology) -> Floats:
    """At and beside a very short branch the mismatch is a difference of huge, rounded terms."""
    size = abs(topology.ybus)
    return 10 * TOLERANCE_MVA + 64 * np.finfo(float).eps * ((size > 0) @ size.diagonal())


def solve(
    topology: Topology, withdrawal_mva: Complexes, supply_voltage_pu: Complexes
) -> OperatingPoints:
    """Fixed-point iteration from the no-load voltages, then Newton for what has not settled.

    With voltage control it is Newton throughout. The caller must look at `converged`.
    """
    free, injection = topology.free, -withdrawal_mva[: topology.free]
    if topology.regulators.node.size:
        angles = topology.paths.angles(
            np.angle(topology.supply_voltage_pu), np.nan_to_num(injection.real)
        )
        level = topology.paths.between(
            topology.regulators.held_node,
            topology.regulators.vm_pu,
            np.abs(supply_voltage_pu[:, :1]),
        )
        voltage = np.vstack([level * np.exp(1j * angles[:free]), supply_voltage_pu])
        pending = np.ones(injection.shape[1], bool)
    else:
        no_load = topology.admittance.solve(-(topology.ybus[:free, free:] @ supply_voltage_pu))
        found, settled = topology.admittance.solve_voltages(injection, no_load, TOLERANCE_MVA)
        voltage, pending = (
            np.vstack([np.where(settled, found, no_load), supply_voltage_pu]),
            ~settled,
        )
    if pending.any():
        with np.errstate(all="ignore"):
            voltage[:, pending] = solve_newton(topology, injection[:, pending], voltage[:, pending])
    return OperatingPoints(topology, withdrawal_mva, voltage)
