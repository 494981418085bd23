"""Compiled steps of Newton's method, on blocks of intervals. jacobian.py puts them together.

Each interval has its own Jacobian and its own factors. They share one order of elimination, so
each step is a few vector instructions.

A node's unknowns are packed as angle + j log magnitude, and its equations as P + jQ. An entry of
the Jacobian is then a real 2 by 2 matrix, of which `entries` holds the columns: by angle in row
2 x slot, and by magnitude in the next.

`control` is two arrays of free nodes by WIDTH. `varies` is 0 where a generator holds the magnitude,
and otherwise 1. `shunt_mvar` is what compensators at a limit inject at 1 pu.

numba's cache notices changes to this file alone, so edit it when WIDTH or a helper changes.
"""

import math
from typing import Any

import numpy as np

from gridsettle.grid.compiled.kernel import (
    WIDTH,
    Array,
    compiled,
    get,
    inlined,
    put,
    scaled,
    squared,
)

# Below this, the first two terms of the series for a sine or a cosine are exact to rounding.
SMALL_ANGLE_RAD = 2e-4


@inlined
def _times(entries: Array, slot: int, t: int, x: complex) -> complex:
    """Return the entry in a slot times x."""
    first = get(entries, 2 * slot, t)
    second = get(entries, 2 * slot + 1, t)
    return scaled(first, x.real) + scaled(second, x.imag)


@inlined
def _transposed_times(entries: Array, slot: int, t: int, x: complex) -> complex:
    first = get(entries, 2 * slot, t)
    second = get(entries, 2 * slot + 1, t)
    return complex((first * x.conjugate()).real, (second * x.conjugate()).real)


@inlined
def _set_mutual(
    own: complex, row: int, column: int, voltage: Array, varies: Array, slot: int, entries: Array
) -> None:
    """Set the derivatives of the power that a row's node sends into an admittance."""
    if own == 0:
        for t in range(2 * WIDTH):
            entries[2 * slot, t] = 0.0
        for t in range(2 * WIDTH):
            entries[2 * slot + 1, t] = 0.0
    else:
        for t in range(WIDTH):
            power = get(voltage, row, t) * (own * get(voltage, column, t)).conjugate()
            row_varies = varies[row, t]
            by_magnitude = scaled(complex(power.real, power.imag * row_varies), varies[column, t])
            put(entries, 2 * slot, t, complex(power.imag, -power.real * row_varies))
            put(entries, 2 * slot + 1, t, by_magnitude)


@inlined
def _add_own(
    row: int, voltage: Array, current: Array, control: Any, slot: int, entries: Array
) -> None:
    """Add to a diagonal entry what follows from all the power that its node sends."""
    varies, shunt_mvar = control
    for t in range(WIDTH):
        power = get(voltage, row, t) * get(current, row, t).conjugate()
        mvar = power.imag - 2 * shunt_mvar[row, t] * squared(get(voltage, row, t))
        free = varies[row, t]
        by_angle = get(entries, 2 * slot, t) + complex(-power.imag, power.real * free)
        by_magnitude = complex(power.real * free, mvar * free + (1 - free))
        by_magnitude += get(entries, 2 * slot + 1, t)
        put(entries, 2 * slot, t, by_angle)
        put(entries, 2 * slot + 1, t, by_magnitude)


@inlined
def _invert(entries: Array, slot: int, determinant: Array, row: int) -> None:
    for t in range(WIDTH):
        first = get(entries, 2 * slot, t)
        second = get(entries, 2 * slot + 1, t)
        size = first.real * second.imag - first.imag * second.real
        determinant[row, t] = size
        put(entries, 2 * slot, t, scaled(complex(second.imag, -first.imag), 1 / size))
        put(entries, 2 * slot + 1, t, scaled(complex(-second.real, first.real), 1 / size))


@compiled
def factorise(
    pattern: Any, voltage: Array, current: Array, control: Any, factors: Array, determinant: Array
) -> Array:
    """Set the Jacobians' LU factors, with inverted pivots, and each pivot's determinant.

    `current` is what each free node sends into the admittances. Returns each interval's largest
    squared multiplier. A row is eliminated as soon as it is assembled, while it is in the cache.
    """
    starts, diagonal, columns, admittance = pattern
    varies, _ = control
    slot_of_column = np.empty(diagonal.size, np.uint32)
    multiplier = np.empty((2, 2 * WIDTH))
    largest = np.zeros(WIDTH)
    for row in range(diagonal.size):
        for slot in range(starts[row], starts[row + 1]):
            slot_of_column[columns[slot]] = slot
            _set_mutual(admittance[slot], row, columns[slot], voltage, varies, slot, factors)
        _add_own(row, voltage, current, control, diagonal[row], factors)
        for slot in range(starts[row], diagonal[row]):
            pivot = diagonal[columns[slot]]
            for half in range(2):
                for t in range(WIDTH):
                    inverse = get(factors, 2 * pivot + half, t)
                    put(multiplier, half, t, _times(factors, slot, t, inverse))
            for half in range(2):
                for t in range(WIDTH):
                    value = get(multiplier, half, t)
                    put(factors, 2 * slot + half, t, value)
                    largest[t] = squared(value) if squared(value) > largest[t] else largest[t]
            for above in range(pivot + 1, starts[columns[slot] + 1]):
                target = slot_of_column[columns[above]]
                for half in range(2):
                    changed = 2 * target + half
                    for t in range(WIDTH):
                        term = _times(multiplier, 0, t, get(factors, 2 * above + half, t))
                        put(factors, changed, t, get(factors, changed, t) - term)
        _invert(factors, diagonal[row], determinant, row)
    return largest


@compiled
def solve(pattern: Any, factors: Array, x: Array) -> None:
    """Turn extra P + jQ into the change of angle + j log magnitude, in place."""
    starts, diagonal, columns, _ = pattern
    for row in range(diagonal.size):
        for slot in range(starts[row], diagonal[row]):
            column = columns[slot]
            for t in range(WIDTH):
                put(x, row, t, get(x, row, t) - _times(factors, slot, t, get(x, column, t)))
    for row in range(diagonal.size - 1, -1, -1):
        pivot = diagonal[row]
        for slot in range(pivot + 1, starts[row + 1]):
            column = columns[slot]
            for t in range(WIDTH):
                put(x, row, t, get(x, row, t) - _times(factors, slot, t, get(x, column, t)))
        for t in range(WIDTH):
            put(x, row, t, _times(factors, pivot, t, get(x, row, t)))


@compiled
def solve_transposed(pattern: Any, factors: Array, x: Array) -> None:
    """Turn derivatives by angle and log magnitude into those by P and Q, in place."""
    starts, diagonal, columns, _ = pattern
    for row in range(diagonal.size):
        pivot = diagonal[row]
        for t in range(WIDTH):
            put(x, row, t, _transposed_times(factors, pivot, t, get(x, row, t)))
        for slot in range(pivot + 1, starts[row + 1]):
            column = columns[slot]
            for t in range(WIDTH):
                term = _transposed_times(factors, slot, t, get(x, row, t))
                put(x, column, t, get(x, column, t) - term)
    for row in range(diagonal.size - 1, -1, -1):
        for slot in range(starts[row], diagonal[row]):
            column = columns[slot]
            for t in range(WIDTH):
                term = _transposed_times(factors, slot, t, get(x, row, t))
                put(x, column, t, get(x, column, t) - term)


@compiled
def mismatch(injection: Array, voltage: Array, current: Array, control: Any, x: Array) -> None:
    """Set the P + jQ that each free node injects and does not send into the admittances."""
    varies, shunt_mvar = control
    for row in range(x.shape[0]):
        for t in range(WIDTH):
            own = get(voltage, row, t)
            left = get(injection, row, t) - own * get(current, row, t).conjugate()
            mvar = left.imag + shunt_mvar[row, t] * squared(own)
            put(x, row, t, complex(left.real, mvar * varies[row, t]))


@inlined
def _turn(angle: float) -> complex:
    """Return exp(j angle). Most steps are tiny, and a sine costs more than all the rest of one."""
    if abs(angle) < SMALL_ANGLE_RAD:
        return complex(1 - angle * angle / 2, angle * (1 - angle * angle * (1 / 6)))
    return complex(math.cos(angle), math.sin(angle))


@compiled
def advance(step: Array, share: Array, voltage: Array) -> None:
    """Move the voltages by each interval's share of a step. A share of zero leaves them alone."""
    for row in range(step.shape[0]):
        for t in range(WIDTH):
            if share[t] > 0:
                growth = 1 + share[t] * step[row, WIDTH + t]
                turn = _turn(share[t] * step[row, t])
                put(voltage, row, t, get(voltage, row, t) * scaled(turn, growth))
