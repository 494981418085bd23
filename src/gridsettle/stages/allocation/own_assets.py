"""Charge the assets that serve one meter alone to that meter."""

from dataclasses import replace

import numpy as np
import polars as pl

from gridsettle.allocation.shares import Share
from gridsettle.data_contracts.components import names_in
from gridsettle.errors import SettlementError
from gridsettle.metering.connections import active
from gridsettle.stages.allocation.billed_pools import BilledPool, Lines, Pool


def to_own_meters(pool: Pool) -> BilledPool:
    """Charge a meter's own assets, interval by interval, to whoever then holds the meter."""
    pot = pool.pot
    solved = pool.window.current.solved
    connections = solved.connections
    held = _held_steps(pool.steps, connections)
    _require_holders(pool, held)
    is_charged = pl.col("cost") > 0
    sums = held.group_by("user_index").agg(
        amount=(pl.col("cost") * pl.col("held")).sort().sum(),
        held=pl.col("held").filter(is_charged).sum(),
    )
    amount, hours = np.zeros((2, connections.height))
    amount[sums["user_index"]] = sums["amount"]
    hours[sums["user_index"]] = sums["held"] * solved.period.interval_hours
    to_whole_cents = pot.money.to_amount(pot.cost_cents) / (amount.sum() or 1)
    (component,) = names_in(pot.pot)
    share = Share(component, amount * to_whole_cents, hours, "h")
    return replace(BilledPool.of(pool, pot, [Lines([share], connections)]), rests_on=[])


def _held_steps(steps: pl.DataFrame, connections: pl.DataFrame) -> pl.DataFrame:
    """Return each step with each connection that holds its meter, for `held` of its intervals."""
    holders = connections.select("user_index", element_id="meter_id", since="first", until="stop")
    held = pl.min_horizontal("stop", "until") - pl.max_horizontal("first", "since")
    pairs = steps.with_row_index("step").join(holders, on="element_id")
    return pairs.with_columns(held=held).filter(pl.col("held") > 0)


def _require_holders(pool: Pool, held: pl.DataFrame) -> None:
    """Refuse an asset that costs something while nobody holds its meter."""
    covered = held.group_by("step").agg(pl.col("held").sum())
    unheld = (
        pool.steps.with_row_index("step")
        .join(covered, on="step", how="left", maintain_order="left")
        .filter(pl.col("cost") > 0, pl.col("held").fill_null(0) < pl.col("stop") - pl.col("first"))
    )
    for step in unheld.iter_rows(named=True):
        period = pool.window.current.solved.period
        holders = held.filter(step=step["step"]).select(first="since", stop="until")
        is_held = active(holders, period.count)[:, step["first"] : step["stop"]].any(axis=0)
        raise SettlementError(
            f"Meter {step['element_id']} has an {pool.pot.pot} asset, and no account at "
            f"{period.label(step['first'] + is_held.argmin())}.",
            "Correct the asset's meter_id or dates.",
            "assets.csv",
        )
