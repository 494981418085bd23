"""Allocation methods against finite differences, and their invariants on random networks."""

from itertools import cycle

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridsettle.allocation import recovery
from gridsettle.allocation.inputs import peak_index
from gridsettle.allocation.method import Options
from gridsettle.allocation.methods.amp_mile import use_factor
from gridsettle.allocation.methods.marginal import reconciliation_factor
from gridsettle.allocation.registry import (
    LATEST_EDITION,
    LOSS_METHODS,
    NETWORK_METHODS,
    REVISED_LOSS_METHODS,
    REVISED_NETWORK_METHODS,
    loss_method,
    network_method,
)
from gridsettle.billing.charges import Pot, share_rows
from gridsettle.billing.money import Money
from gridsettle.data_contracts.components import names_in
from tests.billing.lines import charge_lines
from tests.grid.test_power_flow import GRIDS, grid_named
from tests.networks import (
    converted,
    random_period,
    solved,
    solved_period,
    with_connections,
    withdrawals,
)


class PrintedAmpMile:
    """Vignolo's equations as printed, with every du/dP and du/dQ by central differences.

    They have no bound on u / A, the factor by which a branch's linearised parts add up to its use.
    """

    def __init__(self, network, mva):
        buses = np.flatnonzero(mva[:, 0])
        step = np.abs(mva).max() * 1e-5
        nudges = np.zeros((len(mva), 2, len(buses)), complex)
        nudges[buses, 0, range(len(buses))] = step
        nudges[buses, 1, range(len(buses))] = step * 1j
        nudges = nudges.reshape(len(mva), -1)
        up, down = (solved(network, mva + sign * nudges).branch_flows().use for sign in (1, -1))
        slopes = ((up - down) / (2 * step)).reshape(len(up), 2, -1)
        # Branches, by active and reactive, by buses.
        self.parts = slopes * np.array([mva[buses, 0].real, mva[buses, 0].imag])
        use = solved(network, mva).branch_flows().use[:, 0]
        with np.errstate(divide="ignore", invalid="ignore"):
            self.factor = np.where(use > 1e-6, use / self.parts.sum(axis=(1, 2)), np.nan)
        self.is_nearly_linear = (self.factor > 0.6) & (self.factor < 1.9)
        self.period = solved_period(network, buses, mva[buses].real * 1000, mva[buses].imag * 1000)

    @classmethod
    def of_grid(cls, name, load):
        net = grid_named(name)
        network = converted(net)
        return cls(network, withdrawals(net, network) * load)

    def assert_billed(self, costed, factor):
        """Give the `costed` branches a cost, and require the product to scale it by `factor`."""
        assert costed.any()
        cost = np.linspace(100, 900, len(costed)) * costed
        expected = np.einsum("l,lkb->kb", np.where(costed, factor, 0) * cost, self.parts)
        shares = NETWORK_METHODS["amp_mile_hourly"].allocate(self.period, cost[:, None], Options())
        assert np.array([share.amount for share in shares]) == pytest.approx(
            expected, rel=1e-4, abs=1e-5 * np.abs(expected).max()
        )


@pytest.mark.parametrize("name", [name for name in GRIDS if "PEGASE" not in name])
def test_amp_mile_is_the_printed_equations_where_use_is_nearly_linear(name):
    printed = PrintedAmpMile.of_grid(name, 1)
    printed.assert_billed(printed.is_nearly_linear, printed.factor)


@pytest.mark.parametrize(
    ("name", "load"), [("SimBench MV", 0.03), ("mv_oberrhein", 0.03), ("every feature", 1)]
)
def test_amp_mile_departs_from_the_printed_equations_on_idle_branches(name, load):
    """There the printed factor is huge or negative, and the linearised parts are billed as is."""
    printed = PrintedAmpMile.of_grid(name, load)
    is_idle = (printed.factor < 0) | (printed.factor > 2.5)
    assert (np.abs(printed.factor[is_idle]) > 10).any()
    printed.assert_billed(is_idle | printed.is_nearly_linear, np.where(is_idle, 1, printed.factor))


def test_the_amp_mile_factor_is_kept_from_a_half_to_two():
    use = np.array([0.49, 0.5, 1.3, 2, 2.01, 1, 1])
    linearised_use = np.array([1, 1, 1, 1, 1, -1, 0.0])
    assert use_factor(use, linearised_use).tolist() == [1, 0.5, 1.3, 2, 1, 1, 1]


def test_reconciled_losses_are_the_thesis_rule_without_shunts():
    _, period, _ = random_period(1, charging=False)
    active, reactive, shared = recovery.loss_shares(period, LOSS_METHODS["reconciled"])
    loss_cost = (period.price_per_mwh * (period.supply_mw - period.kwh.sum(axis=0) / 1000)).sum()
    assert active.amount.sum() + reactive.amount.sum() == pytest.approx(loss_cost)
    assert shared.amount == pytest.approx(0, abs=1e-6)


def test_iron_loss_at_light_load_is_shared_and_not_scaled_up():
    net = grid_named("SimBench MV")
    network = converted(net)
    mva = np.abs(withdrawals(net, network)) * np.array([0.02, 0])
    period = solved_period(network, np.arange(len(mva)), mva * 1000, mva * 0)
    assert period.loss_mw[0] / period.linearised_loss_mw[0] > 10
    losses_mw = period.loss_mw, period.no_load_loss_mw, period.linearised_loss_mw
    factor = reconciliation_factor(*losses_mw)
    assert factor == pytest.approx([0.5, 0.5], abs=0.1)
    assert (
        recovery.loss_shares(period, LOSS_METHODS["reconciled"])[-1].amount.sum()
        > 0.9 * period.loss_cost
    )


def test_postage_stamps_count_withdrawals_only():
    network, _, cost = random_period(2, intervals=2)
    kwh = np.array([[100.0, 500], [300, -100], [-50, -50]])
    period = solved_period(network, [1, 2, 3], kwh, 0 * kwh)
    by_energy, by_peak = (
        recovery.network_shares(period, NETWORK_METHODS[name], cost, 900)[0]
        for name in ("postage_energy", "postage_peak")
    )
    assert by_energy.amount == pytest.approx([600, 300, 0])
    peak = period.peak
    assert by_peak.amount == pytest.approx([[225, 675, 0], [900, 0, 0]][peak])
    assert (by_peak.unit, peak) == ("kW", period.supply_mw.argmax())


def test_the_peak_is_the_earliest_of_a_tie():
    assert peak_index(np.array([1, 5, 5 + 1e-12, -9])) == 1


def billed(period, cost, methods, connections):
    """Cents by account and component."""
    loss_name, network_name, edition = methods
    losses = recovery.loss_shares(period, loss_method(loss_name, edition))
    loss_pot = Pot(
        "t",
        "losses",
        Money().to_cents(
            recovery.total(losses) if LOSS_METHODS[loss_name].yields_surplus else period.loss_cost
        ),
    )
    network_pot = Pot("t", "network", Money().to_cents(cost.sum()))
    network = recovery.network_shares(
        period, network_method(network_name, edition), cost, network_pot.cost_cents / 100
    )
    connections = pl.DataFrame(connections, ["account_id", "meter_id"], orient="row")
    shares = pl.concat(
        [share_rows(losses, connections, loss_pot), share_rows(network, connections, network_pot)]
    )
    lines = charge_lines(shares, [loss_pot, network_pot])
    for pot in (loss_pot, network_pot):
        collecting = lines.filter(pl.col("component").is_in(names_in(pot.pot)))
        assert collecting["amount"].sum() * 100 == pot.cost_cents
    return (
        lines.group_by("account_id", "component").agg(pl.col("amount").sum()).sort(pl.all()).rows()
    )


def pairs(losses, networks, edition):
    """Put every method in some pair, so that a new one is tried whatever examples are drawn."""
    names = {*zip(cycle(losses), networks), *zip(losses, cycle(networks))}
    return [(*pair, edition) for pair in sorted(names)]


PAIRS = pairs(LOSS_METHODS, NETWORK_METHODS, 1)
PAIRS += pairs(REVISED_LOSS_METHODS, REVISED_NETWORK_METHODS, LATEST_EDITION)


@pytest.mark.parametrize("methods", PAIRS, ids=lambda pair: "{} and {} of edition {}".format(*pair))
@settings(max_examples=5)
@given(seed=st.integers(0, 10**6), loops=st.integers(0, 3), part=st.floats(0.05, 0.95))
def test_cost_is_recovered_and_no_total_moves_with_order_or_a_split_meter(
    seed, loops, methods, part
):
    _, period, cost = random_period(seed, loops=loops)
    connections = [
        (f"a{connection % 6}", f"m{connection}") for connection in range(len(period.kwh))
    ]
    totals = billed(period, cost, methods, connections)

    order = np.random.default_rng(seed).permutation(len(connections))
    assert (
        billed(with_connections(period, order), cost, methods, [connections[at] for at in order])
        == totals
    )

    scale = np.ones(len(connections) + 1)
    scale[[order[0], -1]] = part, 1 - part
    split = with_connections(period, [*range(len(connections)), order[0]], scale)
    assert (
        billed(split, cost, methods, [*connections, (connections[order[0]][0], "extra")]) == totals
    )


@given(st.lists(st.floats(-1e7, 1e7), min_size=1, max_size=30))
def test_every_line_is_within_a_cent_and_they_add_up(amounts):
    keys = [(str(at % 2), str(at % 5), str(at)) for at in range(len(amounts))]
    total = Money().to_cents(sum(amounts))
    cents = Money().apportion(total, amounts, keys)
    assert sum(cents) == total
    assert np.abs(np.array(cents) - 100 * np.array(amounts)).max() <= 1


def test_cents_go_by_largest_remainder_and_ties_by_id():
    assert Money().apportion(100, [0.334, 0.335, 0.331], [("a",), ("b",), ("c",)]) == [33, 34, 33]
    assert Money().apportion(100, [1 / 3] * 3, [("c",), ("a",), ("b",)]) == [33, 34, 33]
    assert [Money().to_cents(amount) for amount in (1.005, -1.005, 2.675, 0.004)] == [
        101,
        -101,
        268,
        0,
    ]


def test_rounding_cannot_hide_a_shortfall():
    with pytest.raises(ArithmeticError):
        Money().apportion(102, [0.5, 0.5], [("a",), ("b",)])
