"""The compiled twin of power_flow.py and sensitivities.py, for grids without voltage control.

Intervals go through in blocks. A block has a row for each node, of real and then imaginary parts,
so each step of a sparse triangular solve is a few vector instructions. Nodes are in elimination
order.
An interval stops changing once it has settled, so its result depends on no other interval, nor
on how intervals are divided among blocks, threads or machines.

Loops are written out: slices and array expressions cost seconds to compile, and count references.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

WIDTH = 32
# On one axis, so the compiler knows the distance between the parts and can vectorise.
RE, IM = 0, WIDTH

Array = Any
Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
compiled: Decorator = numba.njit(cache=True, nogil=True, error_model="numpy")
inlined: Decorator = numba.njit(inline="always", error_model="numpy")


@inlined
def _clear(block: Array, row: int) -> None:
    for t in range(WIDTH):
        block[row, RE + t] = 0.0
        block[row, IM + t] = 0.0


@inlined
def _add_product(factor: complex, source: Array, of: int, target: Array, to: int) -> None:
    for t in range(WIDTH):
        x, y = source[of, RE + t], source[of, IM + t]
        target[to, RE + t] += factor.real * x - factor.imag * y
        target[to, IM + t] += factor.real * y + factor.imag * x


@compiled
def _load(
    source: Array, node_of_bus: Array, columns: Array, sign: float, keep: float, block: Array
) -> None:
    """Bus rows into node rows: summed if `keep` is 1. A short block repeats its last interval."""
    for node in range(block.shape[0]):
        _clear(block, node)
    last = columns.size - 1
    for bus in range(node_of_bus.size):
        node = node_of_bus[bus]
        if node >= 0:
            for t in range(WIDTH):
                value = source[bus, columns[min(t, last)]]
                block[node, RE + t] = sign * value.real + keep * block[node, RE + t]
                block[node, IM + t] = sign * value.imag + keep * block[node, IM + t]


@compiled
def _save(
    block: Array, node_of_bus: Array, columns: Array, target: Array, unsettled: Array, ok: Array
) -> None:
    for bus in range(node_of_bus.size):
        node = node_of_bus[bus]
        for t in range(columns.size):
            target[bus, columns[t]] = (
                complex(block[node, RE + t], block[node, IM + t]) if node >= 0 else 0
            )
    for t in range(columns.size):
        ok[columns[t]] = unsettled[t] == 0


@compiled
def _multiply(matrix: Any, x: Array, product: Array) -> None:
    starts, columns, values = matrix
    for row in range(starts.size - 1):
        _clear(product, row)
        for at in range(starts[row], starts[row + 1]):
            _add_product(values[at], x, columns[at], product, row)


@compiled
def _solve(factors: Any, x: Array) -> None:
    """In place, for (1 + lower) diagonal (1 + upper)."""
    (lower_starts, lower_columns, lower), inverse, (upper_starts, upper_columns, upper) = factors
    for row in range(inverse.size):
        for at in range(lower_starts[row], lower_starts[row + 1]):
            _add_product(-lower[at], x, lower_columns[at], x, row)
    for row in range(inverse.size - 1, -1, -1):
        a, b = inverse[row].real, inverse[row].imag
        for t in range(WIDTH):
            p, q = x[row, RE + t], x[row, IM + t]
            x[row, RE + t], x[row, IM + t] = a * p - b * q, a * q + b * p
        for at in range(upper_starts[row], upper_starts[row + 1]):
            _add_product(-upper[at], x, upper_columns[at], x, row)


@compiled
def _settle(moving: Array, change: Array, allowed: Array) -> bool:
    """Stops the intervals that changed little enough, and says whether that is all of them."""
    finished = True
    for t in range(WIDTH):
        if change[t] <= allowed[t]:
            moving[t] = 0.0
        finished = finished and moving[t] == 0
        change[t] = 0.0
    return finished


@compiled
def _next_voltages(
    free: int, s: Array, negative_no_load: Array, v: Array, x: Array, moving: Array, worst: Array
) -> None:
    """From the solved x to new voltages, the squared mismatch, and the next x = conj(s / v)."""
    for node in range(free):
        for t in range(WIDTH):
            a = x[node, RE + t] - negative_no_load[node, RE + t]
            b = x[node, IM + t] - negative_no_load[node, IM + t]
            p, q, inverse = s[node, RE + t], s[node, IM + t], 1 / (a * a + b * b)
            e, f = v[node, RE + t], v[node, IM + t]
            mismatch = (p * p + q * q) * inverse * ((a - e) * (a - e) + (b - f) * (b - f))
            worst[t] = mismatch if mismatch > worst[t] else worst[t]
            v[node, RE + t], v[node, IM + t] = e + moving[t] * (a - e), f + moving[t] * (b - f)
            x[node, RE + t], x[node, IM + t] = (
                (p * a + q * b) * inverse,
                (p * b - q * a) * inverse,
            )


@compiled
def power_flow(
    grid: Any,
    withdrawal: Array,
    held: Array,
    columns: Array,
    space: Array,
    voltage: Array,
    ok: Array,
) -> None:
    free, s, v, negative_no_load, x = grid.free, space[0], space[1], space[2], space[3]
    _load(withdrawal, grid.node_of_bus, columns, -1.0, 1.0, s)
    _load(held, grid.supply_nodes, columns, 1.0, 0.0, v)
    _multiply(grid.ybus, v, negative_no_load)
    _solve(grid.factors, negative_no_load)
    for node in range(free):
        _clear(x, node)
    moving, worst, allowed = np.ones(WIDTH), np.ones(WIDTH), np.full(WIDTH, grid.tolerance_mva**2)
    for _ in range(grid.max_iterations + 1):
        _next_voltages(free, s, negative_no_load, v, x, moving, worst)
        if _settle(moving, worst, allowed):
            break
        _solve(grid.factors, x)

    _multiply(grid.ybus, v, x)
    for node in range(free):
        limit = grid.allowed_mva[node] ** 2
        for t in range(WIDTH):
            p = (
                v[node, RE + t] * x[node, RE + t]
                + v[node, IM + t] * x[node, IM + t]
                - s[node, RE + t]
            )
            q = (
                v[node, IM + t] * x[node, RE + t]
                - v[node, RE + t] * x[node, IM + t]
                - s[node, IM + t]
            )
            moving[t] += 0.0 if p * p + q * q <= limit else 1.0  # a NaN fails
    _save(v, grid.node_of_bus, columns, voltage, moving, ok)


@compiled
def _next_trial(
    free: int, d: Array, turn: float, b: Array, x: Array, trial: Array, moving: Array, change: Array
) -> None:
    for node in range(free):
        for t in range(WIDTH):
            p, q, g, h = (
                trial[node, RE + t],
                trial[node, IM + t],
                x[node, RE + t],
                x[node, IM + t],
            )
            change[t] += (p - g) * (p - g) + (q - h) * (q - h)
            x[node, RE + t], x[node, IM + t] = g + moving[t] * (p - g), h + moving[t] * (q - h)
            e, f = d[node, RE + t], turn * d[node, IM + t]
            trial[node, RE + t] = b[node, RE + t] - (e * p + f * q)
            trial[node, IM + t] = b[node, IM + t] - (f * p - e * q)


@compiled
def _solve_coupled(
    grid: Any, factors: Any, d: Array, turn: float, b: Array, x: Array, trial: Array
) -> Array:
    """A x + d conj(x) = b, with d conjugated if `turn` is -1. Returns what has not settled."""
    for node in range(x.shape[0]):
        _clear(x, node)
        for t in range(WIDTH):
            trial[node, RE + t], trial[node, IM + t] = b[node, RE + t], b[node, IM + t]
    moving, change, allowed = np.ones(WIDTH), np.zeros(WIDTH), np.zeros(WIDTH)
    for iteration in range(grid.max_iterations + 1):
        _solve(factors, trial)
        _next_trial(grid.free, d, turn, b, x, trial, moving, change)
        for t in range(WIDTH if iteration == 0 else 0):  # the first change is the size itself
            allowed[t] = grid.relative_tolerance**2 * change[t]
        if _settle(moving, change, allowed):
            break
    return moving


@compiled
def _operating_point(
    grid: Any, withdrawal: Array, voltage: Array, columns: Array, space: Array
) -> None:
    """Fills the first three blocks with v, s / v^2 and conj(s / v)."""
    v, d, current = space[0], space[1], space[2]
    _load(withdrawal, grid.node_of_bus, columns, -1.0, 1.0, d)
    _load(voltage, grid.node_of_bus, columns, 1.0, 0.0, v)
    for node in range(grid.free):
        for t in range(WIDTH):
            a, b, p, q = v[node, RE + t], v[node, IM + t], d[node, RE + t], d[node, IM + t]
            inverse = 1 / (a * a + b * b)
            e, f = (p * a + q * b) * inverse, (q * a - p * b) * inverse
            current[node, RE + t], current[node, IM + t] = e, -f
            d[node, RE + t], d[node, IM + t] = (e * a + f * b) * inverse, (f * a - e * b) * inverse


@compiled
def _per_withdrawal(grid: Any, space: Array) -> Array:
    """From the gradient in the third block to the derivatives in the fourth."""
    v, m = space[0], space[3]
    moving = _solve_coupled(grid, grid.transposed_factors, space[1], 1.0, space[2], m, space[4])
    for node in range(grid.free):
        for t in range(WIDTH):
            a, b, p, q = v[node, RE + t], v[node, IM + t], m[node, RE + t], m[node, IM + t]
            inverse = -1 / (a * a + b * b)
            m[node, RE + t], m[node, IM + t] = (p * a - q * b) * inverse, (p * b + q * a) * inverse
    return moving


@compiled
def loss_factors(
    grid: Any,
    withdrawal: Array,
    voltage: Array,
    columns: Array,
    space: Array,
    factors: Array,
    ok: Array,
) -> None:
    _operating_point(grid, withdrawal, voltage, columns, space)
    gradient = space[2]
    _multiply(grid.dissipation, space[0], gradient)
    for node in range(grid.free):
        for t in range(WIDTH):
            gradient[node, IM + t] = -gradient[node, IM + t]
    _save(space[3], grid.node_of_bus, columns, factors, _per_withdrawal(grid, space), ok)


@inlined
def _end_currents(ports: Array, nodes: Array, branch: int, v: Array, currents: Array) -> None:
    for end in range(2):
        _clear(currents, end)
        for side in range(2):
            _add_product(ports[branch, end, side], v, nodes[branch, side], currents, end)


@compiled
def amp_mile_rates(
    grid: Any,
    withdrawal: Array,
    voltage: Array,
    cost: Array,
    columns: Array,
    space: Array,
    rates: Array,
    ok: Array,
) -> None:
    v, gradient, growth, ports, nodes = (
        space[0],
        space[2],
        space[3],
        grid.ports,
        grid.nodes_of_branch,
    )
    _operating_point(grid, withdrawal, voltage, columns, space)
    moving = _solve_coupled(grid, grid.factors, space[1], -1.0, space[2], growth, space[4])
    for node in range(gradient.shape[0]):
        _clear(gradient, node)
    current, moved, weight = (
        np.zeros((2, 2 * WIDTH)),
        np.zeros((2, 2 * WIDTH)),
        np.zeros((2, 2 * WIDTH)),
    )
    price, idle_use = np.zeros(WIDTH), grid.idle_use
    for branch in range(ports.shape[0]):
        _end_currents(ports, nodes, branch, v, current)
        _end_currents(ports, nodes, branch, growth, moved)
        for t in range(columns.size):
            price[t] = cost[branch, columns[t]]
        per_from, per_to = 1 / grid.rating_pu[branch, 0], 1 / grid.rating_pu[branch, 1]
        for t in range(WIDTH):
            a, b = current[0, RE + t] * per_from, current[0, IM + t] * per_from
            c, d = current[1, RE + t] * per_to, current[1, IM + t] * per_to
            on_from = 1.0 if a * a + b * b >= c * c + d * d else 0.0
            on_to = 1 - on_from
            use = np.sqrt(on_from * (a * a + b * b) + on_to * (c * c + d * d))
            scale = 1 / use if use >= idle_use else 0.0
            a, b = a * on_from * per_from * scale, b * on_from * per_from * scale
            c, d = c * on_to * per_to * scale, d * on_to * per_to * scale
            ratio = use / (
                a * moved[0, RE + t]
                + b * moved[0, IM + t]
                + c * moved[1, RE + t]
                + d * moved[1, IM + t]
            )
            amount = price[t] * (ratio if (ratio >= 0.5) & (ratio <= 2) else 1.0)
            weight[0, RE + t], weight[0, IM + t] = amount * a, -amount * b
            weight[1, RE + t], weight[1, IM + t] = amount * c, -amount * d
        for end in range(2):
            for side in range(2):
                _add_product(ports[branch, end, side], weight, end, gradient, nodes[branch, side])
    unsettled = _per_withdrawal(grid, space)
    for t in range(WIDTH):
        unsettled[t] += moving[t]
    _save(space[3], grid.node_of_bus, columns, rates, unsettled, ok)


@compiled
def branch_flows(
    grid: Any, voltage: Array, columns: Array, space: Array, flows: Array, ok: Array
) -> None:
    """`flows` is P and Q at the from end, loss, current at the from end, and use."""
    v, current, ports, nodes = space[0], np.zeros((2, 2 * WIDTH)), grid.ports, grid.nodes_of_branch
    _load(voltage, grid.node_of_bus, columns, 1.0, 0.0, v)
    for branch in range(ports.shape[0]):
        _end_currents(ports, nodes, branch, v, current)
        one, other = nodes[branch, 0], nodes[branch, 1]
        for t in range(columns.size):
            a, b, c, d = (
                current[0, RE + t],
                current[0, IM + t],
                current[1, RE + t],
                current[1, IM + t],
            )
            sent, at_from, at = (
                v[one, RE + t] * a + v[one, IM + t] * b,
                np.sqrt(a * a + b * b),
                columns[t],
            )
            flows[0, branch, at] = sent
            flows[1, branch, at] = v[one, IM + t] * a - v[one, RE + t] * b
            flows[2, branch, at] = sent + v[other, RE + t] * c + v[other, IM + t] * d
            flows[3, branch, at] = at_from * grid.base_a[branch]
            flows[4, branch, at] = max(
                at_from / grid.rating_pu[branch, 0],
                np.sqrt(c * c + d * d) / grid.rating_pu[branch, 1],
            )
            ok[at] = True


@compiled
def system_flows(
    grid: Any,
    withdrawal: Array,
    voltage: Array,
    columns: Array,
    space: Array,
    flows: Array,
    ok: Array,
) -> None:
    """`flows` is supply P and Q, and loss."""
    v, s, current, sums = space[0], space[1], space[2], np.zeros((3, WIDTH))
    _load(voltage, grid.node_of_bus, columns, 1.0, 0.0, v)
    _load(withdrawal, grid.node_of_bus, columns, 1.0, 1.0, s)
    _multiply(grid.ybus, v, current)
    for node in range(v.shape[0]):
        supplies = 1.0 if node >= grid.free else 0.0
        for t in range(WIDTH):
            a, b, c, d = (
                v[node, RE + t],
                v[node, IM + t],
                current[node, RE + t],
                current[node, IM + t],
            )
            sums[0, t] += supplies * (a * c + b * d + s[node, RE + t])
            sums[1, t] += supplies * (b * c - a * d + s[node, IM + t])
            sums[2, t] += a * c + b * d
    for t in range(columns.size):
        for row in range(3):
            flows[row, columns[t]] = sums[row, t]
        ok[columns[t]] = True
