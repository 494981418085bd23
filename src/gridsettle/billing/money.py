"""Whole cents from floats, with no cent made or lost."""

import math
from collections.abc import Sequence
from decimal import Decimal
from itertools import groupby

CENTS_PER_UNIT = 100
# Amounts count to a millionth of a cent, so that float noise decides no tie.
GRAINS_PER_CENT = 10**6


def _grains(amount: float) -> int:
    """Return an amount in millionths of a cent, without losing digits of a large one."""
    whole, fraction = divmod(amount, 1)
    return int(whole) * CENTS_PER_UNIT * GRAINS_PER_CENT + round(
        fraction * CENTS_PER_UNIT * GRAINS_PER_CENT
    )


def to_cents(amount: float) -> int:
    """Return an amount in whole cents. Half a cent rounds away from zero."""
    grains = _grains(amount)
    cents = (abs(grains) + GRAINS_PER_CENT // 2) // GRAINS_PER_CENT
    return cents if grains >= 0 else -cents


def to_decimal(cents: int) -> Decimal:
    """Return cents as an exact amount with two decimals."""
    return Decimal(cents).scaleb(-2)


def apportion(cents: int, amounts: Sequence[float], keys: Sequence[tuple[str, ...]]) -> list[int]:
    """Hand out `cents` by largest remainder, one level of the keys at a time; ties go by key.

    With keys of (component, account, meter), how an account's energy is divided among its
    meters cannot move the total of any account or component. Keys must be distinct.
    """
    if not abs(math.fsum(amounts) * CENTS_PER_UNIT - cents) < 1:
        raise ArithmeticError(f"Shares of {math.fsum(amounts)} cannot make {to_decimal(cents)}.")
    result = [0] * len(amounts)

    def divide(total: int, lines: list[int], level: int) -> None:
        """Split `total` among `lines`, which are sorted and agree in their keys before `level`."""
        if len(lines) == 1:
            result[lines[0]] = total
            return
        groups = [list(group) for _, group in groupby(lines, key=lambda line: keys[line][level])]
        exact = [_grains(math.fsum(amounts[line] for line in group)) for group in groups]
        floors = [grains // GRAINS_PER_CENT for grains in exact]
        remainders = [grains % GRAINS_PER_CENT for grains in exact]
        by_remainder = sorted(range(len(groups)), key=lambda index: -remainders[index])
        each, extra = divmod(total - sum(floors), len(groups))
        for rank, index in enumerate(by_remainder):
            odd_cent = 1 if rank < extra else 0
            divide(floors[index] + each + odd_cent, groups[index], level + 1)

    if amounts:
        divide(cents, sorted(range(len(amounts)), key=keys.__getitem__), 0)
    return result
