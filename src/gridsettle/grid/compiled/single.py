"""A compiled power flow of one interval, for the controls, which must take intervals in turn."""

from typing import Any

import numpy as np

from gridsettle.grid.arrays import Complexes, Indices
from gridsettle.grid.compiled.kernel import Array, compiled, factorise
from gridsettle.grid.compiled.layout import layout_of
from gridsettle.grid.linear import Varying
from gridsettle.grid.model.topology import Topology
from gridsettle.grid.solve.quick_flow import MAX_ITERATIONS, TOLERANCE_PU, YIELDING_BELOW_PU


class CompiledQuickFlow:
    """The twin of `QuickFlow`. Its voltages are in the order of elimination."""

    def __init__(self, topology: Topology, ports: Indices) -> None:
        layout = layout_of(topology)
        assert layout is not None, "an unbalanced network is factorised without pivoting"
        self.place = layout.place
        self._topology = topology
        self._factors = layout.flat_factors
        self._ports = (
            layout.place[topology.ports.phase_node[ports]].astype(np.uint32),
            layout.place[topology.ports.return_node[ports]].astype(np.uint32),
        )

    def factorise(self, changes: Varying) -> None:
        """Take what the devices' present positions add to the admittances."""
        self._borders = self._topology.admittance.borders(changes)
        factorise(self._borders)

    def iterate(self, driven: Complexes, withdrawal_mva: Complexes, voltage: Complexes) -> bool:
        """Iterate on the node voltages in place, and say whether they settled."""
        limits = (YIELDING_BELOW_PU, TOLERANCE_PU, MAX_ITERATIONS)
        return power_flow(
            self._factors, self._borders[0], driven, self._ports, withdrawal_mva, limits, voltage
        )


@compiled
def _substitute(entries: Any, x: Array) -> None:
    """Add each entry times its column's value to its row's, in turn.

    One flat loop is several times faster than a short loop for each row.
    """
    rows, columns, values = entries
    for entry in range(values.size):
        x[rows[entry]] += values[entry] * x[columns[entry]]


@compiled
def _solve(factors: Any, border_factors: Array, x: Array) -> None:
    """Turn the currents injected at the free nodes into their voltages, in place."""
    lower, inverse_diagonal, upper = factors
    interior = inverse_diagonal.size
    border = border_factors.shape[0]
    _substitute(lower, x)
    edge = x[interior : interior + border]
    for row in range(border):
        for column in range(row):
            edge[row] += border_factors[row, column] * edge[column]
    for row in range(border - 1, -1, -1):
        edge[row] *= border_factors[row, row]
        for column in range(row + 1, border):
            edge[row] += border_factors[row, column] * edge[column]
    for row in range(interior):
        x[row] *= inverse_diagonal[row]
    _substitute(upper, x)


@compiled
def power_flow(
    factors: Any,
    border_factors: Array,
    driven: Array,
    ports: Any,
    withdrawal: Array,
    limits: tuple[float, float, int],
    voltage: Array,
) -> bool:
    """Iterate on the node voltages in place, and say whether they settled.

    `factors` are `KernelLayout.flat_factors`. `driven` is the current that the held nodes inject.
    `limits` are the voltage below which a port draws as an impedance would, the change of voltage
    that counts as settled, and the most iterations.
    """
    phase_node, return_node = ports
    lowest, tolerance, max_iterations = limits
    x = np.zeros(voltage.size, np.complex128)
    at_ports = np.empty(withdrawal.size, np.complex128)
    for _ in range(max_iterations):
        for node in range(driven.size):
            x[node] = driven[node]
        for port in range(withdrawal.size):
            across = voltage[phase_node[port]] - voltage[return_node[port]]
            at_ports[port] = across
            squared = max(across.real**2 + across.imag**2, lowest**2)
            current = withdrawal[port].conjugate() * across * (1 / squared)
            x[phase_node[port]] -= current
            x[return_node[port]] += current
        _solve(factors, border_factors, x)
        for node in range(driven.size):
            voltage[node] = x[node]
        settled = True
        for port in range(withdrawal.size):
            change = voltage[phase_node[port]] - voltage[return_node[port]] - at_ports[port]
            settled &= change.real**2 + change.imag**2 <= tolerance**2
        if settled:
            return True
    return False
