"""The compiled twin of solve/newton.py, for grids whose regulators each hold their own node.

It takes the same steps, but eliminates in a fixed order. An interval in which that would need
pivoting, or which does not converge, goes to solve/newton.py.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gridsettle.grid.arrays import Complexes, Flags, Floats, Indices
from gridsettle.grid.compiled import jacobian_kernel, kernel
from gridsettle.grid.compiled.blocks import Scratch, as_block, as_complex
from gridsettle.grid.compiled.jacobian_layout import jacobian_layout_of
from gridsettle.grid.compiled.kernel import WIDTH
from gridsettle.grid.linear import PIVOT_THRESHOLD, selection
from gridsettle.grid.model.topology import Topology
from gridsettle.grid.solve import newton
from gridsettle.grid.solve.newton import Jacobian
from gridsettle.grid.solve.voltage_control import ControlState


class _Blocks:
    """Goes through some intervals of a topology, and holds the state of one block of them."""

    def __init__(self, topology: Topology, voltage: Complexes, control: ControlState) -> None:
        free = topology.free
        self.layout = jacobian_layout_of(topology)
        self.free_nodes = self.layout.order[:free]
        self._all_voltages = voltage
        self._state = control
        scratch = Scratch()
        self.current = scratch.block("current", free)
        self.factors = scratch.block("factors", 2 * self.layout.pattern.columns.size)
        self.determinant = np.empty((free, WIDTH))
        self.varies = np.ones((free, WIDTH))
        self.shunt_mvar = np.zeros((free, WIDTH))
        self.control = self.varies, self.shunt_mvar

    def __iter__(self) -> Iterator[slice]:
        """Take up each block in turn, and yield its intervals."""
        regulating = self.layout.place[self._state.regulators.node]
        shunt_mvar = self._state.limit_shunt_mvar
        for first in range(0, self._all_voltages.shape[1], WIDTH):
            own = slice(first, first + WIDTH)
            self.voltage = as_block(_padded(self._all_voltages[self.layout.order, own]))
            self.varies[regulating] = _padded(~self._state.leads[:, own])
            self.shunt_mvar[regulating] = _padded(shunt_mvar[:, own])
            yield own

    def load(self, at_free_nodes: Complexes) -> Floats:
        """Turn the columns of the present block's intervals into a block."""
        return as_block(_padded(at_free_nodes[self.free_nodes]))

    def save(self, block: Floats, target: Complexes) -> None:
        """Write the free nodes' rows of a block into the columns of its intervals."""
        target[self.free_nodes] = as_complex(block[: self.free_nodes.size])[:, : target.shape[1]]

    def factorise(self) -> Flags:
        """Factorise the Jacobians at the present voltages. Say which needed no pivoting."""
        pattern = self.layout.pattern
        kernel.multiply(self.layout.ytotal, self.voltage, self.current)
        largest = jacobian_kernel.factorise(
            pattern, self.voltage, self.current, self.control, self.factors, self.determinant
        )
        is_regular = (np.isfinite(self.determinant) & (self.determinant != 0)).all(axis=0)
        return np.asarray(is_regular & (largest <= PIVOT_THRESHOLD**-2))


def _padded(values: Any) -> Any:
    """Repeat the last column of a short block."""
    missing = WIDTH - values.shape[1]
    return np.pad(values, ((0, 0), (0, missing)), mode="edge") if missing else values


def iterate(
    topology: Topology, injection: Complexes, start: Complexes, control: ControlState
) -> Complexes:
    """Take Newton's steps, with each regulator at its set point or its limit."""
    voltage = newton.at_set_points(start, control)
    constant = injection.copy()
    constant[topology.regulators.node] += 1j * control.limit_constant_mvar
    left = np.ones(start.shape[1], bool)
    blocks = _Blocks(topology, voltage, control)
    for own in blocks:
        left[own] = ~_converge(blocks, blocks.load(constant[:, own]))[: left[own].size]
        blocks.save(blocks.voltage, voltage[:, own])
    if left.any():
        voltage[:, left] = newton.iterate(
            topology, injection[:, left], start[:, left], control.select(left)
        )
    return voltage


def _converge(blocks: _Blocks, injection: Floats) -> Flags:
    """Step the voltages of the present block, and say which of its intervals converged."""
    step = np.empty_like(injection)
    equal_weights = np.ones(len(step))
    moving = np.ones(WIDTH, bool)
    converged = np.zeros(WIDTH, bool)
    for _ in range(newton.MAX_STEPS):
        moving &= blocks.factorise()
        jacobian_kernel.mismatch(injection, blocks.voltage, blocks.current, blocks.control, step)
        jacobian_kernel.solve(blocks.layout.pattern, blocks.factors, step)
        size_pu = np.sqrt(kernel.largest_squared(step, equal_weights))
        moving &= size_pu < newton.RUNAWAY_STEP_PU
        magnitude_pu = np.abs(step[:, WIDTH:]).max(axis=0)
        share = np.where(moving, 1 / np.maximum(magnitude_pu / newton.MAX_STEP_PU, 1), 0)
        jacobian_kernel.advance(step, share, blocks.voltage)
        converged |= moving & (size_pu <= newton.LAST_STEP_PU)
        moving &= ~converged
        if not moving.any():
            break
    return converged


@dataclass(frozen=True, eq=False)
class CompiledJacobian:
    """The twin of `Jacobian`. It factorises for each result, which is quicker than keeping all."""

    topology: Topology
    voltage: Complexes
    control: ControlState

    def response(self, injection: Complexes) -> Complexes:
        """Return dv / v for a small extra injection."""
        solved, left = self._solve(jacobian_kernel.solve, injection)
        relative = 1j * solved.conj()
        if left.any():
            relative[:, left] = self._plain(left).response(injection[:, left])
        return relative

    def per_injection(self, gradient: Complexes) -> Complexes:
        """Return dF/dP + j dF/dQ at each free node, where dF = Re(gradient^T dv / v)."""
        derivative, left = self._solve(jacobian_kernel.solve_transposed, 1j * gradient)
        if left.any():
            derivative[:, left] = self._plain(left).per_injection(gradient[:, left])
        return derivative

    def has_negative_determinant(self, part: Indices) -> Flags:
        """Give the sign of the determinant of each part of the free nodes: parts by intervals."""
        blocks = _Blocks(self.topology, self.voltage, self.control)
        by_part = selection(part[blocks.free_nodes], int(part.max()) + 1).T
        left = np.ones(self.voltage.shape[1], bool)
        negative = np.zeros((by_part.shape[0], left.size), bool)
        for own in blocks:
            count = left[own].size
            left[own] = ~blocks.factorise()[:count]
            negative[:, own] = by_part @ (blocks.determinant[:, :count] < 0) % 2 == 1
        if left.any():
            negative[:, left] = self._plain(left).has_negative_determinant(part)
        return negative

    def _solve(self, solve: Callable[..., None], right_side: Complexes) -> tuple[Complexes, Flags]:
        """Return the solutions, and which intervals are left because they need pivoting."""
        blocks = _Blocks(self.topology, self.voltage, self.control)
        solved = np.empty(right_side.shape, complex)
        left = np.ones(right_side.shape[1], bool)
        for own in blocks:
            left[own] = ~blocks.factorise()[: left[own].size]
            x = blocks.load(right_side[:, own])
            x[:, WIDTH:][blocks.varies == 0] = 0
            solve(blocks.layout.pattern, blocks.factors, x)
            blocks.save(x, solved[:, own])
        return solved, left

    def _plain(self, intervals: Flags) -> Jacobian:
        return Jacobian.at(
            self.topology, self.voltage[:, intervals], self.control.select(intervals)
        )
