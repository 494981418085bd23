"""Whole cents from floats, with no cent made or lost.

A cent is the smallest unit that a site bills in: a whole yen, or a thousandth of a dinar.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import groupby

import polars as pl

from gridsettle.data_contracts.base import USUAL_DECIMALS, money_type

# Amounts count to a millionth of a cent, so that float noise decides no tie.
GRAINS_PER_CENT = 10**6


def iso_decimals(currency: str) -> int:
    """Return a currency's decimals by ISO 4217, or two if the standard gives it none."""
    from iso4217 import Currency  # it parses its table on import, which most commands are spared

    try:
        decimals = Currency(currency).exponent
    except ValueError:
        return USUAL_DECIMALS
    return USUAL_DECIMALS if decimals is None else decimals


def total_of(amounts: pl.Series) -> Decimal:
    """Return the sum of a column of money. It has the column's decimals, also if it is zero."""
    assert isinstance(amounts.dtype, pl.Decimal)
    return Decimal(amounts.sum()).quantize(Money(amounts.dtype.scale).to_decimal(1))


@dataclass(frozen=True)
class Money:
    """The arithmetic of amounts that are billed with so many decimals."""

    decimals: int = USUAL_DECIMALS

    @property
    def cents_per_unit(self) -> int:
        return 10**self.decimals

    @property
    def dtype(self) -> pl.Decimal:
        """The type of a column of amounts."""
        return money_type(self.decimals)

    def to_cents(self, amount: float) -> int:
        """Return an amount in whole cents. Half a cent rounds away from zero."""
        grains = self._grains(amount)
        cents = (abs(grains) + GRAINS_PER_CENT // 2) // GRAINS_PER_CENT
        return cents if grains >= 0 else -cents

    def to_amount(self, cents: int) -> float:
        """Return cents as an amount to compute with."""
        return cents / self.cents_per_unit

    def to_decimal(self, cents: int) -> Decimal:
        """Return cents as an exact amount."""
        return Decimal(cents).scaleb(-self.decimals)

    def apportion(
        self, cents: int, amounts: Sequence[float], keys: Sequence[tuple[str, ...]]
    ) -> list[int]:
        """Hand out `cents` by largest remainder, one level of the keys at a time; ties go by key.

        With keys of (component, account, meter), how an account's energy is divided among its
        meters cannot move the total of any account or component. Keys must be distinct.
        """
        exact_total = math.fsum(amounts)
        if not abs(exact_total * self.cents_per_unit - cents) < 1:
            raise ArithmeticError(f"Shares of {exact_total} cannot make {self.to_decimal(cents)}.")
        result = [0] * len(amounts)

        def divide(total: int, lines: list[int], level: int) -> None:
            """Split `total` among `lines`, which are sorted and share their keys before `level`."""
            if len(lines) == 1:
                result[lines[0]] = total
                return
            groups = [list(group) for _, group in groupby(lines, lambda line: keys[line][level])]
            exact = [self._grains(math.fsum(amounts[line] for line in group)) for group in groups]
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

    def _grains(self, amount: float) -> int:
        """Return an amount in millionths of a cent, without losing digits of a large one."""
        whole, fraction = divmod(amount, 1)
        whole_grains = int(whole) * self.cents_per_unit * GRAINS_PER_CENT
        return whole_grains + round(fraction * self.cents_per_unit * GRAINS_PER_CENT)
