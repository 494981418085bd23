"""The compiled twin of solve/, on one block of intervals at a time.

The tests hold the two to the same results.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from gridsettle.grid.arrays import Complexes, Flags, Floats, Indices
from gridsettle.grid.compiled import kernel
from gridsettle.grid.compiled.kernel import WIDTH
from gridsettle.grid.compiled.layout import KernelLayout, PortLayout, Rows
from gridsettle.grid.linear import Varying
from gridsettle.grid.model.devices import Changes
from gridsettle.grid.model.topology import Topology
from gridsettle.grid.solve.iteration import tolerances_of
from gridsettle.grid.solve.sensitivities import IDLE_USE, UseFactor

CACHE_LINE_FLOATS = 8


def as_block(values: Complexes) -> Floats:
    """Turn a complex array of WIDTH columns into a block."""
    return np.ascontiguousarray(np.hstack([values.real, values.imag]))


def as_complex(block: Floats) -> Complexes:
    return block[:, :WIDTH] + 1j * block[:, WIDTH:]


@dataclass
class Scratch:
    """One thread's blocks, by name. Fresh memory would cost more than the arithmetic on it."""

    _blocks: dict[tuple[str, int], Floats] = field(default_factory=dict)

    def block(self, name: str, rows: int) -> Floats:
        """Return a block that starts on a cache line, so that no vector straddles two."""
        if (name, rows) not in self._blocks:
            shape = (rows, 2 * WIDTH)
            memory = np.zeros(math.prod(shape) + CACHE_LINE_FLOATS)
            offset = -memory.ctypes.data // memory.itemsize % CACHE_LINE_FLOATS
            self._blocks[name, rows] = memory[offset:][: math.prod(shape)].reshape(shape)
        return self._blocks[name, rows]


@dataclass
class Block:
    """Up to WIDTH `intervals` of one topology. A short block repeats its last interval.

    `loaded` are the ports that carry power. `withdrawal_mva`, `voltage_pu` and `positions` have
    all intervals of the series. `settled` turns false for an interval whose iteration fails.
    """

    topology: Topology
    layout: KernelLayout
    loaded: PortLayout
    scratch: Scratch
    intervals: Indices
    withdrawal_mva: Complexes
    voltage_pu: Complexes
    positions: Floats
    settled: Flags = field(default_factory=lambda: np.ones(WIDTH, bool))

    def solve_voltages(self, held_pu: Complexes) -> None:
        """Write the terminals' voltages, given those of the held nodes in all intervals."""
        topology = self.topology
        held = as_block(held_pu[: topology.nodes - topology.free, self._lanes])
        voltage = self._nodes("voltage")
        self._solve(self.layout.drive, held, voltage)
        voltage[topology.free : topology.nodes] = held
        self._iterate(voltage, self._withdrawal, is_power_flow=True)

        port_voltage = self._at_ports("value", self.loaded, voltage)
        current = self._ports("current")
        kernel.load_currents(self._withdrawal, port_voltage, np.ones(WIDTH, bool), current)
        injected = self._nodes("correction")
        kernel.multiply(self.loaded.inject, current, injected)
        mismatch = self._node_currents(voltage)
        mismatch -= injected
        self.settled &= kernel.largest_squared(mismatch, self.layout.mismatch_weight) <= 1
        kernel.save(self.layout.to_terminals, voltage, self.intervals, self.voltage_pu)

    def system_flows(self, flows: Floats) -> None:
        """Write supply P and Q, and loss, into the three rows of `flows`."""
        topology = self.topology
        supplies = topology.supplies
        current = self.scratch.block("supply", supplies.nodes.size)
        kernel.multiply(self.layout.supply_admittance, self._voltage, current)
        at_supply = as_complex(self._voltage[self.layout.place[supplies.nodes]])
        supplied = (at_supply * as_complex(current).conj()).sum(axis=0)
        if topology.is_balanced:
            on_held = self.loaded.nodes[0] >= topology.free
            supplied += as_complex(self._withdrawal[on_held]).sum(axis=0)
            loss = kernel.active_power(self._voltage, self._node_currents(self._voltage))
        else:
            loss = supplied.real - self._withdrawal[:, :WIDTH].sum(axis=0)
        self._write(flows, np.stack([supplied.real, supplied.imag, loss]))

    def branch_flows(self, flows: Floats) -> None:
        """Write the five quantities of `kernel.branch_flows`."""
        current = self._end_currents("ends", self._voltage)
        kernel.branch_flows(self.layout.ends, self._voltage, current, self.intervals, flows)

    def loss_factors(self, factors: Complexes) -> None:
        """Write the derivatives of the loss at each point."""
        changes = self._changes.at_nodes
        gradient = self._nodes("gradient")
        kernel.multiply(self.layout.dissipation, self._voltage, gradient)
        self._add_at_nodes(changes, self._voltage, gradient)
        hermitian = Varying(changes.columns, changes.rows, changes.values.conj())
        self._add_at_nodes(hermitian, self._voltage, gradient)
        gradient[:, WIDTH:] *= -1
        self._per_withdrawal(gradient, factors)

    def use_rates(self, branch_cost: Floats, factor: UseFactor, rates: Complexes) -> None:
        """Write the derivatives of the sum of cost x factor x use at each point."""
        weights = self._use_weights(branch_cost, factor)
        gradient = self._nodes("gradient")
        kernel.multiply(self.layout.end_admittance_transposed, weights, gradient)
        changes = self._changes.at_ends
        rows = self.layout.place[changes.columns]
        kernel.add_varying(rows, changes.rows, as_block(changes.values), weights, gradient)
        self._per_withdrawal(gradient, rates)

    def use_amounts(
        self, branch_cost: Floats, factor: UseFactor, own_mva: Complexes, amounts: Floats
    ) -> None:
        """Write what some withdrawals at the points pay for each branch at those rates."""
        weights = self._use_weights(branch_cost, factor)
        ports = self.layout.all_ports
        own = self.scratch.block("own", ports.count)
        kernel.load(ports.spread, own_mva, self._lanes, own)
        self._write(amounts, self._along(weights, ports, own))

    @cached_property
    def _lanes(self) -> Indices:
        return np.pad(self.intervals, (0, WIDTH - self.intervals.size), mode="edge")

    def _write(self, target: Floats, values: Floats) -> None:
        target[:, self.intervals] = values[:, : self.intervals.size]

    def _nodes(self, name: str) -> Floats:
        return self.scratch.block(name, self.topology.nodes + 1)

    def _ports(self, name: str) -> Floats:
        return self.scratch.block(f"port {name}", self.loaded.count)

    @cached_property
    def _withdrawal(self) -> Floats:
        block = self._ports("withdrawal")
        kernel.load(self.loaded.spread, self.withdrawal_mva, self._lanes, block)
        return block

    @cached_property
    def _voltage(self) -> Floats:
        block = self._nodes("voltage")
        kernel.load(self.layout.from_terminals, self.voltage_pu, self._lanes, block)
        return block

    @cached_property
    def _changes(self) -> Changes:
        return self.topology.devices.changes(self.positions[:, self._lanes])

    @cached_property
    def _border_factors(self) -> tuple[Floats, Floats]:
        """The factors of the border's reduced matrix as a block, and those of its transpose."""
        borders = self.topology.admittance.borders(self._changes.at_nodes)
        kernel.factorise(borders)
        plain = borders.transpose(1, 2, 0).reshape(-1, WIDTH)
        transposed = borders.transpose(2, 1, 0).reshape(-1, WIDTH)
        return as_block(plain), as_block(transposed)

    def _solve(self, inject: Rows, source: Floats, x: Floats, transposed: bool = False) -> None:
        factors = self.layout.transposed_factors if transposed else self.layout.factors
        kernel.solve(factors, self._border_factors[transposed], inject, source, x)

    def _at_ports(self, name: str, ports: PortLayout, at_nodes: Floats) -> Floats:
        block = self.scratch.block(f"port {name}", ports.count)
        kernel.multiply(ports.incidence, at_nodes, block)
        return block

    def _add_at_nodes(self, changes: Varying, source: Floats, product: Floats) -> None:
        place = self.layout.place
        values = as_block(changes.values)
        kernel.add_varying(place[changes.rows], place[changes.columns], values, source, product)

    def _node_currents(self, voltage: Floats) -> Floats:
        current = self._nodes("gradient")
        kernel.multiply(self.layout.ybus, voltage, current)
        self._add_at_nodes(self._changes.at_nodes, voltage, current)
        return current

    def _end_currents(self, name: str, voltage: Floats) -> Floats:
        current = self.scratch.block(name, self.topology.ends.branch.size)
        kernel.multiply(self.layout.end_admittance, voltage, current)
        changes = self._changes.at_ends
        columns = self.layout.place[changes.columns]
        kernel.add_varying(changes.rows, columns, as_block(changes.values), voltage, current)
        return current

    def _iterate(
        self, x: Floats, coefficient: Floats, is_power_flow: bool, transposed: bool = False
    ) -> None:
        """Add Y^-1 C^T f(C x) to x until it settles, as solve/iteration.py does.

        `coefficient` is the ports' withdrawal for a power flow, and otherwise their coupling.
        """
        tolerances = tolerances_of(self.topology)
        start = self._at_ports("start", self.loaded, x)
        value = self._ports("value")
        value[:] = start
        current = self._ports("current")
        correction = self._nodes("correction")
        if is_power_flow:
            set_currents = kernel.load_currents
            weight_range = (float(tolerances.least_current_pu) ** 2, np.inf)
            allowed = tolerances.mismatch_mva**2
        else:
            set_currents = kernel.coupled_currents
            weight_range = (1.0, 1.0)
            size = kernel.largest_squared(x, np.ones(len(x)))
            allowed = tolerances.relative**2 * size
        moving = np.ones(WIDTH, bool)
        for _ in range(tolerances.max_iterations):
            set_currents(coefficient, value, moving, current)
            self._solve(self.loaded.inject, current, correction, transposed)
            change = kernel.update_ports(
                self.loaded.nodes, start, correction, current, *weight_range, value
            )
            moving &= change > allowed
            if not moving.any():
                break
        x += correction
        self.settled &= ~moving

    def _coupling(self, conjugate: bool) -> Floats:
        """Return s / u^2 at the loaded ports, or its conjugate."""
        voltage = self._at_ports("value", self.loaded, self._voltage)
        coupling = self._ports("coupling")
        current = self._ports("current")
        kernel.over_conjugate(self._withdrawal, voltage, 1.0, -1.0, current)
        kernel.over_conjugate(current, voltage, 1.0, 1.0, coupling)
        if not conjugate:
            coupling[:, WIDTH:] *= -1
        return coupling

    def _per_withdrawal(self, gradient: Floats, derivatives: Complexes) -> None:
        adjoint = self._nodes("solution")
        self._solve(self.layout.identity, gradient, adjoint, transposed=True)
        coupling = self._coupling(conjugate=False)
        self._iterate(adjoint, coupling, is_power_flow=False, transposed=True)
        ports = self.layout.all_ports
        at_ports = self._at_ports("adjoint", ports, adjoint)
        voltage = self._at_ports("voltage", ports, self._voltage)
        per_port = self.scratch.block("port quotient", ports.count)
        kernel.over_conjugate(at_ports, voltage, -1.0, 1.0, per_port)
        kernel.save(ports.mean, per_port, self.intervals, derivatives)

    def _along(self, weights: Floats, ports: PortLayout, extra_mva: Floats) -> Floats:
        """Sum Re(w dI) over each branch's ends, for the dI that extra withdrawals cause."""
        voltage = self._at_ports("voltage", ports, self._voltage)
        injected = self.scratch.block("port quotient", ports.count)
        kernel.over_conjugate(extra_mva, voltage, -1.0, -1.0, injected)
        response = self._nodes("solution")
        self._solve(ports.inject, injected, response)
        self._iterate(response, self._coupling(conjugate=True), is_power_flow=False)
        total = np.empty((self.topology.ends.branches, WIDTH))
        moved = self._end_currents("moved", response)
        kernel.sum_along(self.layout.ends.branch, weights, moved, total)
        return total

    def _use_weights(self, branch_cost: Floats, factor: UseFactor) -> Floats:
        weights = self._end_currents("ends", self._voltage)
        use = np.empty((self.topology.ends.branches, WIDTH))
        kernel.use_per_current(self.layout.ends, weights, IDLE_USE, use)
        linearised = self._along(weights, self.loaded, self._withdrawal)
        price = branch_cost.take(self._lanes, axis=1) * factor(use, linearised)
        kernel.scale_by_branch(self.layout.ends.branch, price, weights)
        return weights
