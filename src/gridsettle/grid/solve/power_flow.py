"""AC power flow for many intervals of one topology at once."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from gridsettle.grid.arrays import Complexes, Flags, Floats, Indices, as_slice, divide_or_zero
from gridsettle.grid.linear import Solver, selection
from gridsettle.grid.model.devices import Changes
from gridsettle.grid.model.topology import Topology
from gridsettle.grid.solve import newton
from gridsettle.grid.solve.iteration import solve_voltages, tolerances_of
from gridsettle.grid.solve.newton import Jacobian, regulating_mva, solve_newton
from gridsettle.grid.solve.stability import unstable_nodes
from gridsettle.grid.solve.voltage_control import AT_LIMIT_MVAR, ControlState

if TYPE_CHECKING:
    from gridsettle.grid.compiled.jacobian import CompiledJacobian


def no_positions(intervals: int) -> Floats:
    """Return the positions of a network without devices."""
    return np.zeros((0, intervals))


@dataclass(frozen=True, eq=False)
class OperatingPoints:
    """Port withdrawals, node voltages and devices' positions, with a column for each interval.

    The withdrawals are all the constant powers: the meters', and any wards'.
    """

    topology: Topology
    withdrawal_mva: Complexes
    voltage_pu: Complexes
    positions: Floats | None = None
    use_kernel: bool = False

    @cached_property
    def changes(self) -> Changes:
        """What the devices' positions add to the topology's admittances."""
        count = self.voltage_pu.shape[1]
        positions = no_positions(count) if self.positions is None else self.positions
        return self.topology.devices.changes(positions)

    @cached_property
    def solver(self) -> Solver:
        return self.topology.admittance.solver(self.changes.at_nodes)

    @cached_property
    def port_voltage_pu(self) -> Complexes:
        return self.topology.ports.incidence @ self.voltage_pu

    @cached_property
    def node_current_pu(self) -> Complexes:
        """The current that each node sends into the admittances."""
        return self.changes.at_nodes.add_product(
            self.voltage_pu, self.topology.ybus @ self.voltage_pu
        )

    def end_currents(self, voltage_pu: Complexes) -> Complexes:
        """Return the currents into the branch ends that some node voltages drive."""
        return self.changes.at_ends.add_product(
            voltage_pu, self.topology.ends.admittance @ voltage_pu
        )

    @cached_property
    def end_current_pu(self) -> Complexes:
        return self.end_currents(self.voltage_pu)

    @cached_property
    def side_power_mva(self) -> Complexes:
        """The power into each side of each branch, in the order of `BranchEnds.by_side`."""
        ends = self.topology.ends
        return ends.by_side @ ((ends.at_nodes @ self.voltage_pu) * self.end_current_pu.conj())

    @property
    def end_use(self) -> Floats:
        """Current over rating at each branch end."""
        return np.abs(self.end_current_pu) / self.topology.ends.rating_pu[:, None]

    @property
    def supplied_mva(self) -> Complexes:
        """The import at each of `Supplies.nodes`, with what is withdrawn right at a held one."""
        topology = self.topology
        nodes = topology.supplies.nodes
        current = topology.supplies.admittance @ self.voltage_pu
        supplied = self.voltage_pu[nodes] * current.conj()
        return supplied + self.withdrawal_mva[nodes] if topology.is_balanced else supplied

    @property
    def junction_supply_mw(self) -> Floats:
        """Each junction's import from upstream, less what wards and the like take from it."""
        junctions = self.topology.junctions
        supply_mw = selection(junctions.of_supply, junctions.count).T @ self.supplied_mva.real
        if unmetered := self.topology.unmetered:
            supply_mw -= unmetered.constant_mva.real[:, None]
            supply_mw -= unmetered.shunt_mw[:, None] * np.abs(self.voltage_pu) ** 2
        return supply_mw

    @property
    def loss_mw(self) -> Floats:
        """The loss in branches and shunts, but not in a source's own impedance."""
        if self.topology.is_balanced:
            return (self.voltage_pu * self.node_current_pu.conj()).real.sum(axis=0)
        # Switches are lines of almost no impedance, across which that sum would lose its digits.
        return self.supplied_mva.real.sum(axis=0) - self.withdrawal_mva.real.sum(axis=0)

    @property
    def has_compiled_jacobian(self) -> bool:
        """Whether the kernel takes Newton's steps. Remote control would need it to pivot."""
        regulators = self.topology.regulators
        is_local = np.array_equal(regulators.node, regulators.held_node)
        return self.use_kernel and self.topology.needs_newton and is_local

    def jacobian(self, columns: Flags | Indices | slice) -> "Jacobian | CompiledJacobian":
        """Return the Jacobians of some intervals of a balanced network."""
        state = self.topology, self.voltage_pu[:, columns], self.control.select(columns)
        if not self.has_compiled_jacobian:
            return Jacobian.at(*state)
        from gridsettle.grid.compiled.jacobian import CompiledJacobian  # numba takes a second

        return CompiledJacobian(*state)

    @cached_property
    def control(self) -> ControlState:
        """Which regulators of a balanced network hold their voltage, and which are at a limit."""
        nodes = self.topology.regulators.node
        output_mva = regulating_mva(self.topology, self.voltage_pu) + self.withdrawal_mva[nodes]
        return ControlState.of_solution(self.topology.regulators, self.voltage_pu, output_mva.imag)

    def unstable_nodes(self, columns: Flags | Indices | slice) -> Flags:
        """Mark where solved intervals of a balanced network are unstable: free nodes by those."""
        return unstable_nodes(self.jacobian(columns), self.voltage_pu[:, columns])

    @property
    def converged(self) -> Flags:
        """Which intervals' currents add up at every free node. A NaN is a failure."""
        topology = self.topology
        with np.errstate(all="ignore"):
            drawn = divide_or_zero(self.withdrawal_mva, self.port_voltage_pu).conj()
            mismatch = self.node_current_pu + topology.ports.incidence.T @ drawn
            if topology.unmetered:
                mismatch += topology.unmetered.admittance @ self.voltage_pu
            if (nodes := topology.regulators.node).size:
                mismatch_mva = self.voltage_pu[nodes] * mismatch[nodes].conj()
                mismatch[nodes] = self._unexplained_mva(mismatch_mva)
        within = np.abs(mismatch) <= allowed_mismatch_pu(topology)[:, None]
        has_voltage = (self.port_voltage_pu != 0) | (self.withdrawal_mva == 0)
        return np.asarray(within[: topology.free].all(axis=0) & has_voltage.all(axis=0))

    def _unexplained_mva(self, mismatch_mva: Complexes) -> Complexes:
        """A generator makes up the Mvar at its node while it holds its voltage or is at a limit."""
        q_mvar = mismatch_mva.imag
        at_limit = np.abs(q_mvar - self.control.limit_mvar(self.voltage_pu)) <= AT_LIMIT_MVAR
        explained = self.control.is_within | at_limit
        return mismatch_mva - 1j * np.where(explained, q_mvar, 0)


def allowed_mismatch_pu(topology: Topology) -> Floats:
    """Return how far the currents at each node may be from adding up.

    At and beside a very short branch the mismatch is a difference of huge, rounded terms.
    """
    size = abs(topology.ybus)
    rounding = 64 * np.finfo(float).eps * ((size > 0) @ size.diagonal())
    return 10 * tolerances_of(topology).mismatch_mva + rounding


def solve(
    topology: Topology,
    withdrawal_mva: Complexes,
    held_pu: Complexes,
    positions: Floats | None = None,
    use_kernel: bool = False,
) -> tuple[OperatingPoints, Flags]:
    """Solve for the ports' withdrawals and the held voltages, and say which intervals are solved.

    One that converged on an unstable solution is not.

    It is a fixed-point iteration from the no-load voltages. On a balanced network Newton's method
    takes over what has not settled, and does everything where generators hold voltages.
    """
    free = topology.free
    if topology.needs_newton:
        voltage = _first_guess(topology, withdrawal_mva, held_pu)
        pending = np.ones(held_pu.shape[1], bool)
    else:
        solver = OperatingPoints(topology, withdrawal_mva, held_pu, positions).solver
        no_load = np.vstack([solver.solve(-(topology.ybus[:free, free:] @ held_pu)), held_pu])
        found, settled = solve_voltages(topology, solver, withdrawal_mva, no_load)
        voltage = np.where(settled, found, no_load)
        pending = ~settled
    points = OperatingPoints(topology, withdrawal_mva, voltage, positions, use_kernel)
    if not (topology.is_balanced and pending.any()):
        return points, points.converged
    points, solved = _by_newton(points, pending)
    if solved.all() or not topology.needs_newton:
        return points, solved
    # In a heavily loaded grid, a DC power flow's angles can be further off than none.
    flat = np.where(solved, points.voltage_pu, _flat_start(topology, held_pu))
    again, solved_again = _by_newton(replace(points, voltage_pu=flat), ~solved)
    # Where both fail, the first result stays, since the refusal describes it.
    voltage = np.where(solved_again, again.voltage_pu, points.voltage_pu)
    return replace(points, voltage_pu=voltage), solved_again


def _by_newton(start: OperatingPoints, pending: Flags) -> tuple[OperatingPoints, Flags]:
    """Solve the pending intervals from their voltages. Say which of all have a stable solution."""
    topology = start.topology
    voltage = start.voltage_pu.copy()
    columns = as_slice(pending)
    injection = -start.withdrawal_mva[: topology.free, columns]
    if start.has_compiled_jacobian:
        from gridsettle.grid.compiled.jacobian import iterate  # numba takes a second
    else:
        iterate = newton.iterate
    with np.errstate(all="ignore"):
        voltage[:, columns] = solve_newton(topology, injection, voltage[:, columns], iterate)
    points = replace(start, voltage_pu=voltage)
    solved = points.converged
    if (converged := pending & solved).any() and topology.free:
        solved[converged] = ~points.unstable_nodes(as_slice(converged)).any(axis=0)
    return points, solved


def _flat_start(topology: Topology, held_pu: Complexes) -> Complexes:
    """Return 1 pu at every free node, turned only by the transformers' phase shifts."""
    nothing_mw = np.zeros((topology.free, held_pu.shape[1]))
    angles = topology.graph.angles(np.angle(topology.supplies.set_point_pu), nothing_mw)
    return np.vstack([np.exp(1j * angles[: topology.free]), held_pu])


def _first_guess(topology: Topology, withdrawal_mva: Complexes, held_pu: Complexes) -> Complexes:
    """Guess the voltages: a DC power flow's angles, and magnitudes between the set points."""
    free = topology.free
    level = topology.graph.between(
        topology.regulators.held_node, topology.regulators.vm_pu, np.abs(held_pu[:, :1])
    )
    shunt_mw = topology.graph.shunt_mw[:free, None] * level**2
    injection_mw = np.nan_to_num(-withdrawal_mva[:free].real) - shunt_mw
    angles = topology.graph.angles(np.angle(topology.supplies.set_point_pu), injection_mw)
    return np.vstack([level * np.exp(1j * angles[:free]), held_pu])
