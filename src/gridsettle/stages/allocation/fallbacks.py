"""Residuals that nobody could bear in the tariff's way."""

from collections.abc import Iterable

from gridsettle.allocation.residuals import Basis, Sharing
from gridsettle.allocation.shares import Share
from gridsettle.billing.charges import Pot
from gridsettle.billing.money import Money
from gridsettle.grid.arrays import Floats

REASONS = {
    "all": "no meter withdraws in intervals that count, so it is shared by injection there",
    "time": "no meter has any energy in intervals that count, so it is shared by the time for "
    "which each was held",
}


def sharing_for(basis: Basis | None, hours_held: Floats, money: Money) -> Sharing:
    """Return the terms of a residual, of which under half a cent needs no fallback."""
    return Sharing(basis, hours_held, negligible=money.to_amount(1) / 2)


def fallback_notes(shares: Iterable[Share], pot: Pot) -> list[str]:
    """Return a sentence for each of a pot's shares that needed a fallback."""
    return [
        f"Tariff {pot.tariff_id}, {share.component} of {share.amount.sum():,.{pot.decimals}f}: "
        f"{REASONS[share.fallback]}."
        for share in shares
        if share.fallback
    ]
