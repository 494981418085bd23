"""Lay a topology out for the compiled kernel, and run the kernel over threads."""

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numba
import numpy as np
from scipy import sparse

from gridsettle.grid import linear
from gridsettle.grid.arrays import Complexes, Flags, Floats, Indices
from gridsettle.grid.compiled import kernel
from gridsettle.grid.model.topology import DEAD, Topology
from gridsettle.grid.solve import power_flow, sensitivities

# Row starts, columns and values. Indices are unsigned, so none is checked for wrapping round.
Rows = tuple[Any, Any, Complexes]


class Layout(NamedTuple):
    """Settings travel with the data, because compiled code would keep stale copies of them."""

    free: int
    node_of_bus: Indices
    supply_nodes: Indices
    factors: tuple[Rows, Complexes, Rows]
    transposed_factors: tuple[Rows, Complexes, Rows]
    ybus: Rows
    dissipation: Rows
    nodes_of_branch: Indices
    ports: Complexes
    rating_pu: Floats
    base_a: Floats
    allowed_mva: Floats
    tolerance_mva: float = power_flow.TOLERANCE_MVA
    relative_tolerance: float = linear.RELATIVE_TOLERANCE
    max_iterations: int = linear.MAX_ITERATIONS
    idle_use: float = sensitivities.IDLE_USE


_layouts: WeakKeyDictionary[Topology, Layout | None] = WeakKeyDictionary()


def _rows(matrix: Any) -> Rows:
    matrix = sparse.csr_array(matrix)
    return (
        matrix.indptr.astype(np.uint32),
        matrix.indices.astype(np.uint32),
        matrix.data.astype(complex),
    )


def _lay_out(topology: Topology) -> Layout | None:
    """None where the kernel does not apply: voltage control, or factors that needed pivoting."""
    if topology.regulators.node.size or not topology.free:
        return None
    factors = topology.admittance.factors
    if not np.array_equal(factors.perm_r, factors.perm_c):
        return None
    place = np.concatenate(
        [factors.perm_c, np.arange(topology.free, topology.ybus.shape[0])]
    ).astype(np.int64)
    order = np.argsort(place)
    inverse = 1 / factors.U.diagonal()
    lower, upper = (
        sparse.tril(factors.L, -1),
        sparse.diags_array(inverse) @ sparse.triu(factors.U, 1),
    )
    ybus = topology.ybus[order][:, order]
    return Layout(
        free=topology.free,
        node_of_bus=np.where(topology.node_of_bus == DEAD, DEAD, place[topology.node_of_bus]),
        supply_nodes=place[topology.free :].copy(),
        factors=(_rows(lower), inverse, _rows(upper)),
        transposed_factors=(_rows(upper.T), inverse, _rows(lower.T)),
        ybus=_rows(ybus),
        dissipation=_rows(ybus + ybus.conj().T),
        nodes_of_branch=np.ascontiguousarray(place[topology.node_of_end].reshape(2, -1).T),
        ports=np.ascontiguousarray(topology.ports.T).reshape(-1, 2, 2),
        rating_pu=np.ascontiguousarray(topology.end_rating_pu.reshape(2, -1).T),
        base_a=topology.end_base_a,
        allowed_mva=power_flow.allowed_mismatch_mva(topology)[order],
    )


def _aligned(shape: tuple[int, ...]) -> Floats:
    """Starting on a cache line, so that no vector straddles two."""
    size = math.prod(shape)
    memory = np.empty(size + 8)
    return memory[-memory.ctypes.data % 64 // 8 :][:size].reshape(shape)


def run(
    name: str, topology: Topology, columns: Indices, inputs: Sequence[Any], output: Any, done: Flags
) -> None:
    """Sets `done` for the intervals that the kernel has finished. The rest are the caller's."""
    if topology not in _layouts:
        _layouts[topology] = _lay_out(topology)
    if (layout := _layouts[topology]) is None:
        return
    blocks = iter(
        [columns[first : first + kernel.WIDTH] for first in range(0, columns.size, kernel.WIDTH)]
    )

    def work(_: int) -> None:
        space = _aligned((5, topology.ybus.shape[0], 2 * kernel.WIDTH))
        for block in blocks:
            getattr(kernel, name)(layout, *inputs, block, space, output, done)

    threads = min(numba.config.NUMBA_NUM_THREADS, -(-columns.size // kernel.WIDTH))
    with ThreadPoolExecutor(max(threads, 1)) as pool:
        list(pool.map(work, range(threads)))
