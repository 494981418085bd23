"""At a fixed peak, a small change in one reading makes a small change in every bill.

One reading is swept over a wide range. The search then closes in on the place where the bills
bend most. Across a step they go on differing however close it gets.
"""

import numpy as np
import pytest

from gridsettle.allocation import recovery
from gridsettle.allocation.method import Options
from gridsettle.allocation.registry import loss_method, network_method
from tests.networks import random_cable_period, solved_period

SEEDS = range(6)
WIDEST_KW = np.linspace(-1500, 1500, 33)
# Four rounds narrow the sweep's steps of 94 kW to 0.07 kW.
ROUNDS = 4
# Of the whole cost, that so small a change may move to or from a bill.
SMALL_SHARE = 2e-4


def swept(network, period, meter, kw):
    """Return the period's first hour again and again, with one meter at each of these powers."""
    kwh = np.repeat(period.kwh[:, :1], kw.size, axis=1)
    kwh[meter] = kw
    kvarh = np.repeat(period.kvarh[:, :1], kw.size, axis=1)
    return solved_period(network, period.point_of_connection, kwh, kvarh)


def worst_neighbours(network, period, meter, amounts_of):
    """Return the two hours between which the amounts, meters by hours, are nearest to a step."""
    kw = WIDEST_KW
    for _ in range(ROUNDS):
        sweep = swept(network, period, meter, kw)
        amounts = amounts_of(sweep)
        bend = np.abs(np.diff(amounts, 2)).max(axis=0).argmax()
        kw = np.linspace(kw[max(bend - 1, 0)], kw[bend + 2], kw.size)
    change = np.abs(np.diff(amounts)).max(axis=0).argmax()
    return sweep.select([change]), sweep.select([change + 1])


def bills(shares):
    return sum(share.amount for share in shares)


def keeps_its_more_loaded_end(sweep):
    """Say which branches do. Where the end changes, so does the slope of the use itself."""
    points = sweep.grid.operating_points(np.arange(sweep.grid.count))
    at_from, at_to = np.split(points.end_use, 2)
    from_leads = at_from > at_to
    return from_leads.all(axis=1) | ~from_leads.any(axis=1)


def largest_amp_mile_change(seed, name, edition):
    """Return the most that a bill moves, as a share of the network's cost."""
    network, period, cost = random_cable_period(seed, intervals=1)
    meter = 1 + seed
    cost = cost * keeps_its_more_loaded_end(swept(network, period, meter, WIDEST_KW))[:, None]
    assert np.count_nonzero(cost) > len(cost) / 2
    method = network_method(name, edition)

    def amounts_of(sweep):
        rates = method.rates(sweep, cost * np.ones(sweep.grid.count))[sweep.point_of_connection]
        return (rates.conj() * (sweep.kwh + 1j * sweep.kvarh)).real

    before, after = (
        bills(recovery.network_shares(hour, method, cost, cost.sum()))
        for hour in worst_neighbours(network, period, meter, amounts_of)
    )
    return np.abs(after - before).max() / cost.sum()


@pytest.mark.parametrize("seed", SEEDS)
def test_amp_mile_bills_have_no_step(seed):
    name = "amp_mile_peak" if seed % 2 else "amp_mile_hourly"
    assert largest_amp_mile_change(seed, name, edition=2) < SMALL_SHARE


def test_the_same_search_finds_the_steps_of_edition_1():
    changes = (largest_amp_mile_change(seed, "amp_mile_peak", edition=1) for seed in SEEDS)
    assert any(change > 10 * SMALL_SHARE for change in changes)


@pytest.mark.parametrize("seed", SEEDS[:4])
def test_zbus_bills_have_no_step(seed):
    network, period, _ = random_cable_period(seed, intervals=1)
    method = loss_method("zbus", 2)

    def amounts_of(sweep):
        hours = (sweep.select([hour]) for hour in range(sweep.grid.count))
        return np.column_stack([method.allocate(hour, Options())[0].amount for hour in hours])

    before, after = worst_neighbours(network, period, 1 + seed, amounts_of)
    change = bills(recovery.loss_shares(after, method)) - bills(
        recovery.loss_shares(before, method)
    )
    assert 0 < np.abs(change).max() < SMALL_SHARE * before.loss_cost
