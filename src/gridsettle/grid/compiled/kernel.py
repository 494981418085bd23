"""Compiled steps on blocks of intervals. blocks.py puts them together.

A block has a row for each node, port or branch end, of WIDTH real and then WIDTH imaginary parts,
so each step of a sparse solve is a few vector instructions. An interval stops changing once it
has settled, so its result depends on no other, nor on how intervals are divided among blocks,
threads or machines.

Loops are written out: slices and array expressions cost seconds to compile, and count references.
numba's cache notices changes to this file alone. So every setting comes as an argument, and a
change to lanes.py must come with an edit of this file, of components.py and of jacobian_kernel.py.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from gridsettle.grid.compiled import lanes
from gridsettle.grid.compiled.lanes import WIDTH as WIDTH

# On one axis, so the compiler knows the distance between the parts and can vectorise.
RE = 0
IM = WIDTH
# Rows of a month lie far apart, so memory is asked for them this many rows early.
LOOK_AHEAD = 6

Array = Any
# A sparse matrix: row starts, columns and values.
Rows = Any
Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
compiled: Decorator = numba.njit(cache=True, nogil=True, error_model="numpy")
inlined: Decorator = numba.njit(inline="always", error_model="numpy")


@inlined
def get(block: Array, row: int, t: int) -> complex:
    return complex(block[row, RE + t], block[row, IM + t])


@inlined
def put(block: Array, row: int, t: int, value: complex) -> None:
    block[row, RE + t] = value.real
    block[row, IM + t] = value.imag


@inlined
def squared(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@inlined
def scaled(value: complex, factor: float) -> complex:
    return complex(value.real * factor, value.imag * factor)


@inlined
def _over_conjugate(value: complex, voltage: complex) -> complex:
    """Return value / conj(voltage), which is zero for a zero value whatever the voltage."""
    inverse = 1 / squared(voltage) if squared(value) != 0 else 0.0
    return scaled(value * voltage, inverse)


@inlined
def _clear(block: Array, row: int) -> None:
    for t in range(2 * WIDTH):
        block[row, t] = 0.0


@inlined
def _add_row(
    total: Any, starts: Array, columns: Array, values: Array, row: int, source: Array
) -> Any:
    """Return `total` plus one row of a matrix times `source`."""
    for entry in range(starts[row], starts[row + 1]):
        total = lanes.add_product(total, values[entry], lanes.read(source, columns[entry]))
    return total


@inlined
def _is_run(intervals: Array) -> bool:
    """Say whether these are WIDTH intervals in a row, which can be moved as vectors."""
    in_a_row = intervals.size == WIDTH
    for t in range(1, intervals.size):
        in_a_row &= intervals[t] == intervals[t - 1] + 1
    return in_a_row


@compiled
def load(matrix: Rows, source: Array, intervals: Array, block: Array) -> None:
    """Fill a block with a real matrix times WIDTH columns of the complex array `source`."""
    starts, columns, values = matrix
    is_run = _is_run(intervals)
    gathered = np.empty((1, WIDTH), np.complex128)
    for row in range(starts.size - 1):
        total = lanes.zeros()
        for entry in range(starts[row], starts[row + 1]):
            if is_run:
                ahead = columns[min(entry + LOOK_AHEAD, columns.size - 1)]
                lanes.prefetch(source, ahead, intervals[0])
                term = lanes.read_complex(source, columns[entry], intervals[0])
            else:
                for t in range(WIDTH):
                    gathered[0, t] = source[columns[entry], intervals[t]]
                term = lanes.read_complex(gathered, 0, 0)
            total = lanes.add_product(total, values[entry], term)
        lanes.write(block, row, total)


@compiled
def save(matrix: Rows, block: Array, intervals: Array, target: Array) -> None:
    """Write a real matrix times a block into some columns of the complex array `target`."""
    starts, columns, values = matrix
    is_run = _is_run(intervals)
    scattered = np.empty((1, WIDTH), np.complex128)
    for row in range(starts.size - 1):
        total = _add_row(lanes.zeros(), starts, columns, values, row, block)
        if is_run:
            lanes.prefetch(target, min(row + LOOK_AHEAD, starts.size - 2), intervals[0])
            lanes.write_complex(target, row, intervals[0], total)
        else:
            lanes.write_complex(scattered, 0, 0, total)
            for t in range(intervals.size):
                target[row, intervals[t]] = scattered[0, t]


@compiled
def multiply(matrix: Rows, source: Array, product: Array) -> None:
    """Set the rows of `product` to a sparse matrix times the block `source`."""
    starts, columns, values = matrix
    for row in range(starts.size - 1):
        lanes.write(product, row, _add_row(lanes.zeros(), starts, columns, values, row, source))


@compiled
def add_varying(rows: Array, columns: Array, values: Array, source: Array, product: Array) -> None:
    """Add the product with entries that differ by interval. `values` is a block."""
    for entry in range(rows.size):
        for t in range(WIDTH):
            term = get(values, entry, t) * get(source, columns[entry], t)
            put(product, rows[entry], t, get(product, rows[entry], t) + term)


@compiled
def over_conjugate(values: Array, voltage: Array, sign: float, turn: float, result: Array) -> None:
    """Set sign x value / conj(voltage), with the values conjugated first if `turn` is -1."""
    for row in range(values.shape[0]):
        for t in range(WIDTH):
            value = complex(sign * values[row, RE + t], sign * turn * values[row, IM + t])
            put(result, row, t, _over_conjugate(value, get(voltage, row, t)))


@compiled
def factorise(borders: Array) -> None:
    """Turn each of a stack of dense matrices into (1 - lower) diagonal (1 - upper), in place.

    The diagonal is kept as its inverse. An explicit inverse of the whole would be simpler, but
    loses digits where a delta winding floats.
    """
    size = borders.shape[1]
    for matrix in borders:
        for pivot in range(size):
            diagonal = matrix[pivot, pivot]
            inverse = scaled(diagonal.conjugate(), 1 / squared(diagonal))
            matrix[pivot, pivot] = inverse
            for row in range(pivot + 1, size):
                matrix[row, pivot] *= -inverse
                for column in range(pivot + 1, size):
                    matrix[row, column] += matrix[row, pivot] * matrix[pivot, column]
            for column in range(pivot + 1, size):
                matrix[pivot, column] *= -inverse


@compiled
def _solve_border(factors: Array, x: Array) -> None:
    """Solve in place. `factors` is a block of what `factorise` gives, row after row."""
    size = x.shape[0]
    for row in range(size):
        for column in range(row):
            for t in range(WIDTH):
                term = get(factors, row * size + column, t) * get(x, column, t)
                put(x, row, t, get(x, row, t) + term)
    for row in range(size - 1, -1, -1):
        for t in range(WIDTH):
            put(x, row, t, get(factors, row * size + row, t) * get(x, row, t))
        for column in range(row + 1, size):
            for t in range(WIDTH):
                term = get(factors, row * size + column, t) * get(x, column, t)
                put(x, row, t, get(x, row, t) + term)


@compiled
def solve(factors: Any, border_factors: Array, inject: Rows, source: Array, x: Array) -> None:
    """Set x = Y^-1 (inject @ source) at the free nodes, and zero after them."""
    lower, inverse_diagonal, upper = factors
    interior = inverse_diagonal.size
    free = lower[0].size - 1
    inject_starts, inject_columns, inject_values = inject
    starts, columns, values = lower
    for row in range(free):
        total = _add_row(lanes.zeros(), inject_starts, inject_columns, inject_values, row, source)
        lanes.write(x, row, _add_row(total, starts, columns, values, row, x))
    for row in range(free, x.shape[0]):
        _clear(x, row)
    _solve_border(border_factors, x[interior:free])
    starts, columns, values = upper
    for row in range(interior - 1, -1, -1):
        total = lanes.add_product(lanes.zeros(), inverse_diagonal[row], lanes.read(x, row))
        lanes.write(x, row, _add_row(total, starts, columns, values, row, x))


@compiled
def load_currents(withdrawal: Array, voltage: Array, moving: Array, current: Array) -> None:
    """Set the current -conj(s / u) that each port injects, in the intervals still moving."""
    for port in range(current.shape[0]):
        for t in range(WIDTH):
            power = complex(-withdrawal[port, RE + t], withdrawal[port, IM + t])
            new = _over_conjugate(power, get(voltage, port, t))
            current[port, RE + t] = new.real if moving[t] else current[port, RE + t]
            current[port, IM + t] = new.imag if moving[t] else current[port, IM + t]


@compiled
def coupled_currents(coupling: Array, value: Array, moving: Array, current: Array) -> None:
    """Set the current coupling x conj(value) of each port, in the intervals still moving."""
    for port in range(current.shape[0]):
        for t in range(WIDTH):
            new = get(coupling, port, t) * get(value, port, t).conjugate()
            current[port, RE + t] = new.real if moving[t] else current[port, RE + t]
            current[port, IM + t] = new.imag if moving[t] else current[port, IM + t]


@compiled
def update_ports(
    ports: Any, start: Array, x: Array, current: Array, least: float, most: float, value: Array
) -> Array:
    """Set value = start + C x, and return each interval's largest squared, weighted change.

    A port's weight is the square of its current, kept from `least` to `most`. One without
    current does not count.
    """
    phase_node, return_node = ports
    worst = np.zeros(WIDTH)
    for port in range(phase_node.size):
        phase = phase_node[port]
        back = return_node[port]
        for t in range(WIDTH):
            new = get(start, port, t) + (get(x, phase, t) - get(x, back, t))
            drawn = squared(get(current, port, t))
            weight = min(max(drawn, least), most) if drawn != 0 else 0.0
            change = weight * squared(new - get(value, port, t))
            worst[t] = change if change > worst[t] else worst[t]
            put(value, port, t, new)
    return worst


@compiled
def largest_squared(block: Array, weight: Array) -> Array:
    """Return each interval's largest weight x |value|^2. A NaN counts as infinite."""
    worst = np.zeros(WIDTH)
    for row in range(weight.size):
        for t in range(WIDTH):
            size = weight[row] * squared(get(block, row, t))
            size = size if size == size else np.inf
            worst[t] = size if size > worst[t] else worst[t]
    return worst


@compiled
def active_power(voltage: Array, current: Array) -> Array:
    """Return each interval's sum of Re(v conj(i)) over the rows of `current`."""
    total = np.zeros(WIDTH)
    for row in range(current.shape[0]):
        for t in range(WIDTH):
            total[t] += (get(voltage, row, t) * get(current, row, t).conjugate()).real
    return total


@compiled
def branch_flows(ends: Any, voltage: Array, current: Array, intervals: Array, flows: Array) -> None:
    """Write P and Q into the from side, loss, highest current at the from side, and use.

    `flows` is those five by branches by all intervals.
    """
    starts, end_rows, _ = ends.by_branch
    sums = np.zeros((5, WIDTH))
    for branch in range(starts.size - 1):
        sums[:] = 0.0
        for entry in range(starts[branch], starts[branch + 1]):
            end = end_rows[entry]
            node = ends.node[end]
            at_from = ends.at_from[end]
            amperes = at_from * ends.base_a[end]
            per_rating = ends.per_rating[end]
            for t in range(WIDTH):
                power = get(voltage, node, t) * get(current, end, t).conjugate()
                size = np.sqrt(squared(get(current, end, t)))
                sums[0, t] += at_from * power.real
                sums[1, t] += at_from * power.imag
                sums[2, t] += power.real
                sums[3, t] = max(sums[3, t], size * amperes)
                sums[4, t] = max(sums[4, t], size * per_rating)
        for quantity in range(5):
            for t in range(intervals.size):
                flows[quantity, branch, intervals[t]] = sums[quantity, t]


@compiled
def use_per_current(ends: Any, current: Array, idle_use: float, use: Array) -> None:
    """Find each branch's use u, and turn the ends' currents into the w of du = Re(w dI).

    Only the first of a busy branch's most loaded ends has a weight. `use` is branches by WIDTH.
    """
    starts, end_rows, _ = ends.by_branch
    leading = np.zeros(WIDTH)
    for branch in range(starts.size - 1):
        for t in range(WIDTH):
            use[branch, t] = -1.0
        for entry in range(starts[branch], starts[branch + 1]):
            end = end_rows[entry]
            per_rating = ends.per_rating[end]
            for t in range(WIDTH):
                own = np.sqrt(squared(get(current, end, t))) * per_rating
                leading[t] = float(entry) if own > use[branch, t] else leading[t]
                use[branch, t] = max(use[branch, t], own)
        for entry in range(starts[branch], starts[branch + 1]):
            end = end_rows[entry]
            per_rating = ends.per_rating[end]
            for t in range(WIDTH):
                counts = (leading[t] == float(entry)) & (use[branch, t] >= idle_use)
                scale = per_rating * per_rating / use[branch, t] if counts else 0.0
                put(current, end, t, scaled(get(current, end, t).conjugate(), scale))
        for t in range(WIDTH):
            use[branch, t] = max(use[branch, t], 0.0)


@compiled
def sum_along(branch_of_end: Array, weights: Array, current: Array, total: Array) -> None:
    """Set the sum of Re(w I) over each branch's ends. `total` is branches by WIDTH."""
    total[:] = 0.0
    for end in range(branch_of_end.size):
        branch = branch_of_end[end]
        for t in range(WIDTH):
            total[branch, t] += (get(weights, end, t) * get(current, end, t)).real


@compiled
def scale_by_branch(branch_of_end: Array, factor: Array, block: Array) -> None:
    """Multiply each end's row by its branch's `factor`, which is branches by WIDTH."""
    for end in range(branch_of_end.size):
        branch = branch_of_end[end]
        for t in range(WIDTH):
            put(block, end, t, scaled(get(block, end, t), factor[branch, t]))
