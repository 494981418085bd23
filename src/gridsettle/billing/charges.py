"""Unrounded shares as charge lines in cents."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass

import polars as pl

from gridsettle.allocation.shares import Share
from gridsettle.billing.customers import CUSTOMER, by_customers
from gridsettle.billing.money import Money
from gridsettle.data_contracts.base import USUAL_DECIMALS

LINE = ("tariff_id", "component", "account_id", "meter_id", "unit")
LABELS = ("component", "unit")
QUANTITY = pl.Decimal(18, 6)
# Energies have nine decimals, so a sum often lies halfway. The order in which it was added up,
# which follows the cut into pieces, must not decide which way that goes.
ROUNDED_QUANTITY = ((pl.col("quantity") * 1e6).round(3).round() / 1e6).round(6).cast(QUANTITY)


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
    customers = connections.select(CUSTOMER)
    by_component = defaultdict(list)
    for share in shares:
        rows = customers.with_columns(quantity=share.quantity, amount=share.amount)
        by_component[share.component, share.unit].append(rows)
    each_is_alone = not customers.is_duplicated().any()
    frames = []
    for (component, unit), parts in by_component.items():
        rows = pl.concat(parts)
        if len(parts) > 1 or not each_is_alone:
            rows = rows.group_by(CUSTOMER, maintain_order=True).sum()
        labelled = rows.with_columns(
            tariff_id=pl.lit(pot.tariff_id),
            pot=pl.lit(pot.pot),
            component=pl.lit(component),
            unit=pl.lit(unit),
        )
        frames.append(labelled.select("pot", *LINE, "quantity", "amount"))
    return pl.concat(frames)


def rounded_shares(
    shares: pl.DataFrame, pots: Sequence[Pot], billed_before: pl.DataFrame | None = None
) -> list[pl.LazyFrame]:
    """Return each pot's lines in cents that add up to it, and after them those that it takes back.

    A pot that trues up has the whole year's shares, and takes back its lines in `billed_before`.
    They are held in their smallest form, and given their types as they are collected.
    """
    shares = shares.with_columns(pl.col("pot", "tariff_id", *LABELS).cast(pl.Categorical))
    frames = []
    for pot in pots:
        money = pot.money
        own = {"tariff_id": pot.tariff_id, "pot": pot.pot}
        required_cents = pot.billed_cents
        taken_back = []
        if billed_before is not None:
            before = billed_before.lazy().filter(**own)
            billed = before.select(pl.col("amount").sum()).collect().item()
            required_cents += int(billed * money.cents_per_unit)
            credit = -pl.col("amount").cast(money.dtype)
            taken_back.append(before.select(*LINE, quantity=pl.lit(0, QUANTITY), amount=credit))
        rows = shares.filter(**own).drop(own)
        keys = rows.select("component", *CUSTOMER)
        cents = money.apportion_rows(required_cents, rows["amount"].to_numpy(), keys)
        lines = (
            rows.with_columns(amount=cents)
            .lazy()
            .with_columns(
                pl.col(LABELS).cast(pl.String),
                ROUNDED_QUANTITY,
                money.to_decimals(pl.col("amount")),
                tariff_id=pl.lit(pot.tariff_id),
            )
        )
        frames += [lines.select(*LINE, "quantity", "amount"), *taken_back]
    return frames


def listed_parts(lines: Sequence[pl.LazyFrame]) -> Iterator[pl.DataFrame]:
    """Yield the sums of some lines in the order of a bill, for some customers at a time."""
    # A line has one unit, though an earlier month's residual may have fallen back on another.
    key = [name for name in LINE if name != "unit"]
    for frames in by_customers(*lines):
        part = pl.concat(frames)
        if part.select(key).hash_rows().n_unique() < part.height:
            sums = (pl.col("unit").first(), pl.col("quantity", "amount").sum())
            part = part.group_by(key).agg(sums).select(part.columns).cast(part.schema)
        yield worth_listing(part)


def worth_listing(lines: pl.DataFrame) -> pl.DataFrame:
    """Return the lines that have an amount or a quantity, in the order of a bill."""
    listed = lines.filter((pl.col("amount") != 0) | (pl.col("quantity") != 0))
    return listed.sort("account_id", "meter_id", "component", "tariff_id", "unit")
