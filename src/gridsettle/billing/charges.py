"""Unrounded shares as charge lines in cents."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass

import polars as pl

from gridsettle.allocation.shares import Share
from gridsettle.billing.money import Money
from gridsettle.data_contracts.base import USUAL_DECIMALS

LINE = ("tariff_id", "component", "account_id", "meter_id", "unit")
QUANTITY = pl.Decimal(18, 6)


@dataclass(frozen=True)
class Pot:
    """A cost that one tariff version's lines must recover.

    Where prices were set in advance, the lines instead come to `priced_cents`.
    """

    tariff_id: str
    pot: str
    cost_cents: int
    adjustment_cents: int = 0
    priced_cents: int | None = None
    decimals: int = USUAL_DECIMALS

    @property
    def money(self) -> Money:
        """What its cents are."""
        return Money(self.decimals)

    @property
    def required_cents(self) -> int:
        """The cost, with any loss surplus added or taken off."""
        return self.cost_cents + self.adjustment_cents

    @property
    def billed_cents(self) -> int:
        """What the lines must add up to."""
        return self.required_cents if self.priced_cents is None else self.priced_cents


def pot_rows(pots: Iterable[Pot]) -> pl.DataFrame:
    """Return a row for each pot, with a column for each of its fields."""
    return pl.DataFrame([asdict(pot) for pot in pots], infer_schema_length=None)


def share_rows(shares: Sequence[Share], connections: pl.DataFrame, pot: Pot) -> pl.DataFrame:
    """Return shares as a row for each component, meter and account, whatever buses it was on."""
    frames = (
        connections.select("account_id", "meter_id").with_columns(
            tariff_id=pl.lit(pot.tariff_id),
            pot=pl.lit(pot.pot),
            component=pl.lit(share.component),
            unit=pl.lit(share.unit),
            quantity=share.quantity,
            amount=share.amount,
        )
        for share in shares
    )
    return pl.concat(frames).group_by("pot", *LINE, maintain_order=True).sum()


def charge_lines(
    shares: pl.DataFrame, pots: Sequence[Pot], billed_before: pl.DataFrame | None = None
) -> pl.DataFrame:
    """Round each pot's shares to lines in cents that add up to it.

    A pot that trues up has the whole year's shares, and its lines in `billed_before` are taken off
    them.
    """
    frames = []
    taken_back = []
    for pot in pots:
        rows = shares.filter(tariff_id=pot.tariff_id, pot=pot.pot).drop("pot")
        money = pot.money
        required_cents = pot.billed_cents
        if billed_before is not None:
            before = billed_before.filter(tariff_id=pot.tariff_id, pot=pot.pot)
            required_cents += int(before["amount"].sum() * money.cents_per_unit)
            credit = -pl.col("amount").cast(money.dtype)
            taken_back.append(before.select(*LINE, quantity=pl.lit(0, QUANTITY), amount=credit))
        keys = rows.select("component", "account_id", "meter_id").rows()
        cents = money.apportion(required_cents, rows["amount"].to_list(), keys)
        amount = pl.Series([money.to_decimal(line) for line in cents], dtype=money.dtype)
        frames.append(rows.select(*LINE, pl.col("quantity").round(6).cast(QUANTITY), amount=amount))
    # A line has one unit, though an earlier month's residual may have fallen back on another.
    key = [name for name in LINE if name != "unit"]
    lines = pl.concat([*frames, *taken_back]).group_by(key)
    return worth_listing(lines.agg(pl.col("unit").first(), pl.col("quantity", "amount").sum()))


def worth_listing(lines: pl.DataFrame) -> pl.DataFrame:
    """Return the lines that have an amount or a quantity, in the order of a bill."""
    listed = lines.filter((pl.col("amount") != 0) | (pl.col("quantity") != 0))
    return listed.sort("account_id", "meter_id", "component", "tariff_id", "unit")
