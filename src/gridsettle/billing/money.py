"""Whole cents from floats, with no cent made or lost.

A cent is the smallest unit that a site bills in: a whole yen, or a thousandth of a dinar.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
import polars as pl
from numpy.typing import NDArray

from gridsettle.data_contracts.base import DECIMAL_DIGITS, USUAL_DECIMALS, money_type
from gridsettle.grid.arrays import Flags, Floats, Indices

Cents = NDArray[np.int64]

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

    def to_decimals(self, cents: pl.Expr) -> pl.Expr:
        """Return a column of cents as exact amounts."""
        return (cents.cast(pl.Decimal(scale=0)) * self.to_decimal(1)).cast(self.dtype)

    def apportion(
        self, cents: int, amounts: Sequence[float], keys: Sequence[tuple[str, ...]]
    ) -> list[int]:
        """Hand out `cents` among a few amounts, as `apportion_rows` does."""
        key_columns = pl.DataFrame(keys, orient="row")
        return self.apportion_rows(cents, np.array(amounts, float), key_columns).tolist()

    def apportion_rows(self, cents: int, amounts: Floats, keys: pl.DataFrame) -> Cents:
        """Hand out `cents` by largest remainder, one column of `keys` at a time; ties go by key.

        With keys of (component, account, meter), how an account's energy is divided among its
        meters cannot move the total of any account or component. Keys must be distinct.
        """
        exact_total = math.fsum(amounts.data)
        if not abs(exact_total * self.cents_per_unit - cents) < 1:
            raise ArithmeticError(f"Shares of {exact_total} cannot make {self.to_decimal(cents)}.")
        result = np.zeros(len(amounts), np.int64)
        if not len(amounts):
            return result
        ranks = [_ranks(column) for column in keys]
        order = np.lexsort(ranks[::-1])
        in_order = amounts[order]
        # In that order, the lines that share their keys so far follow one another as a group.
        starts_group = np.arange(len(amounts)) == 0
        group_cents = np.array([cents], np.int64)
        for rank in ranks:
            starts_parent = starts_group
            starts_group = starts_parent | (np.diff(rank[order], prepend=-1) != 0)
            sums = _exact_sums(in_order, np.flatnonzero(starts_group))
            group_cents = self._divide(group_cents, sums, starts_parent[starts_group])
        if not starts_group.all():
            raise ValueError("Two lines have the same key.")
        result[order] = group_cents
        return result

    def _divide(self, totals: Cents, amounts: Floats, is_first: Flags) -> Cents:
        """Split each total among a run of amounts, whose start is marked in `is_first`."""
        floors, remainders = self._cents_and_grains(amounts)
        firsts = np.flatnonzero(is_first)
        run = np.cumsum(is_first) - 1
        counts = np.diff(firsts, append=len(amounts))
        each, extra = np.divmod(totals - np.add.reduceat(floors, firsts), counts)
        by_remainder = np.argsort(run * GRAINS_PER_CENT - remainders, kind="stable")
        rank = np.empty_like(run)
        rank[by_remainder] = np.arange(len(amounts)) - firsts[run]
        return floors + each[run] + (rank < extra[run])

    def _cents_and_grains(self, amounts: Floats) -> tuple[Cents, Cents]:
        """Return amounts as whole cents, rounded down, and the grains that are left."""
        if np.abs(amounts).max() * self.cents_per_unit >= 10**DECIMAL_DIGITS:
            raise OverflowError(f"A share has more than {DECIMAL_DIGITS} digits.")
        whole, fraction = np.divmod(amounts, 1)
        grains = np.rint(fraction * self.cents_per_unit * GRAINS_PER_CENT).astype(np.int64)
        cents, remainders = np.divmod(grains, GRAINS_PER_CENT)
        return whole.astype(np.int64) * self.cents_per_unit + cents, remainders

    def _grains(self, amount: float) -> int:
        """Return an amount in millionths of a cent, without losing digits of a large one."""
        whole, fraction = divmod(amount, 1)
        whole_grains = int(whole) * self.cents_per_unit * GRAINS_PER_CENT
        return whole_grains + round(fraction * self.cents_per_unit * GRAINS_PER_CENT)


def _ranks(texts: pl.Series) -> NDArray[np.int32]:
    """Return each text's place among the distinct ones, to sort by in little memory."""
    in_order = pl.Enum(texts.unique().cast(pl.String).sort())
    return texts.cast(in_order).to_physical().to_numpy().astype(np.int32)


def _exact_sums(amounts: Floats, starts: Indices) -> Floats:
    """Sum each run of amounts with one rounding, so that their order does not matter."""
    sums = np.add.reduceat(amounts, starts)
    stops = np.append(starts[1:], len(amounts))
    # A sum of two has had only one rounding.
    is_long = stops - starts > 2
    values = amounts.data
    runs = zip(starts[is_long].data, stops[is_long].data, strict=True)
    sums[is_long] = np.fromiter((math.fsum(values[start:stop]) for start, stop in runs), float)
    return sums
