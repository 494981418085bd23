"""What each owner of the network's assets gets of the pots that recover their cost."""

import polars as pl

from gridsettle.billing.money import Money

AMOUNTS = ("cost", "adjustment", "collected")


def owner_revenue(balances: pl.DataFrame, owner_costs: pl.DataFrame, money: Money) -> pl.DataFrame:
    """Split each pot's `AMOUNTS` among its owners, in proportion to their costs and to the cent.

    `balances` is the reconciliation. `owner_costs` has pot, owner and an unrounded cost, with a row
    for each pot that is to be split.
    """
    frames = []
    for (pot,), rows in owner_costs.sort("pot", "owner").group_by("pot", maintain_order=True):
        balance = balances.row(by_predicate=pl.col("pot") == pot, named=True)
        owners = rows.group_by("pot", "owner", maintain_order=True).agg(pl.col("cost").sum())
        # A pot that costs nothing this month may still true up or refund. It has one owner then.
        costs = owners["cost"].to_numpy()
        part = costs / costs.sum() if costs.sum() else (owners["owner"].is_null()).to_numpy()
        keys = owners.select(pl.col("owner").fill_null(""))
        for name in AMOUNTS:
            cents = int(balance[name] * money.cents_per_unit)
            split = money.apportion_rows(cents, part * money.to_amount(cents), keys)
            owners = owners.with_columns(money.to_decimals(pl.lit(pl.Series(split))).alias(name))
        frames.append(owners)
    split_pots = pl.concat(frames)
    return split_pots.filter(pl.any_horizontal(pl.col(AMOUNTS) != 0))
