"""Estimate how much money the latest edition would move between accounts.

It is an estimate because a large network is judged on a sample of its intervals, and a year's
window on the month's own peaks.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import count

import numpy as np
import polars as pl

from gridsettle.allocation import recovery
from gridsettle.allocation.registry import LATEST_EDITION, REVISED_LOSS_METHODS, loss_method
from gridsettle.stages.allocation.billed_pools import BilledPool, Pool
from gridsettle.stages.allocation.fallbacks import sharing_for
from gridsettle.stages.allocation.pool_billing import by_method
from gridsettle.stages.allocation.portions import Portion, site_sums
from gridsettle.stages.allocation.questions import loss_cost, loss_question
from gridsettle.stages.allocation.stretches import Stretch

# Voltages or readings in a sample: a fraction of a second under any method.
SAMPLE_VALUES = 1_000_000
FEWEST_SAMPLES = 24
# A step with no factor in common with this visits every time of day, and every day of the week.
INTERVALS_IN_WEEK = 7 * 96


def moved_by_latest_edition(pools: Sequence[BilledPool]) -> float:
    """Return what some accounts would pay more, and others less."""
    changes: list[pl.DataFrame] = []
    for billed in pools:
        if billed.pool.tariff.edition < LATEST_EDITION:
            changes += _network_changes(billed)
            if billed.pot.pot == "network":  # which each tariff version has once
                changes += _loss_changes(billed.pool)
    if not changes:
        return 0
    by_account = pl.concat(changes).group_by("account_id").agg(pl.col("amount").sort().sum())
    return math.fsum(by_account["amount"].abs()) / 2


def _step(stretch: Stretch) -> int:
    """Return how many intervals apart those of a sample are."""
    power_flow = stretch.solved.power_flow
    intervals = stretch.intervals.stop - stretch.intervals.start
    rows = max(stretch.solved.connections.height, power_flow.bus_count, power_flow.terminal_count)
    least = math.ceil(intervals / max(SAMPLE_VALUES // rows, FEWEST_SAMPLES))
    return next(step for step in count(least) if math.gcd(step, INTERVALS_IN_WEEK) == 1)


def _signed(rows: pl.DataFrame, sign: float) -> pl.DataFrame:
    return rows.select("account_id", pl.col("amount") * sign)


def _network_changes(billed: BilledPool) -> Iterator[pl.DataFrame]:
    """Yield account_id and amount: a pool's new shares, and the negative of its present ones."""
    if not billed.assessment:
        return
    present = replace(billed.pool, window=billed.pool.window.month_alone)
    latest = replace(present, tariff=present.tariff.in_edition(LATEST_EDITION))
    if latest.method is present.method and latest.peak_rule == present.peak_rule:
        return
    every = 1 if present.method.at_peak else _step(present.window.current)
    is_as_billed = every == 1 and not billed.pool.window.earlier
    before = billed if is_as_billed else by_method(present, every)
    yield from (_signed(rows, -1) for rows in before.shares)
    yield from (_signed(rows, 1) for rows in by_method(latest, every).shares)


def _loss_changes(pool: Pool) -> Iterator[pl.DataFrame]:
    """Yield the same for the losses under a pool's tariff version."""
    tariff = pool.tariff
    if tariff.losses.method not in REVISED_LOSS_METHODS:
        return
    present = loss_method(tariff.losses.method, tariff.edition)
    latest = loss_method(tariff.losses.method, LATEST_EDITION)
    stretch = pool.window.current
    intervals = np.arange(stretch.intervals.start, stretch.intervals.stop)
    sample = intervals[:: _step(stretch)]
    portion = Portion(stretch.solved, sample)
    options = tariff.losses.options
    found = site_sums([loss_question(portion, method, options) for method in (present, latest)])
    sharing = sharing_for(tariff.losses.residual, stretch.hours_held, pool.pot.money)
    for method, sums, sign in zip((present, latest), found, (-1, 1), strict=True):
        on_terms = replace(method, sharing=sharing)
        for share in recovery.with_shared_loss(sums, on_terms, loss_cost(portion)):
            rows = stretch.solved.connections.with_columns(amount=share.amount)
            yield _signed(rows, sign * intervals.size / sample.size)
