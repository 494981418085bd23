"""Each method against its slow twin, and Etchebehere and Lima's (2021) properties."""

from dataclasses import replace

import numpy as np
import pytest

from gridsettle.allocation import recovery
from gridsettle.allocation.methods.tracing import generation_to_load
from gridsettle.allocation.registry import (
    LOSS_METHODS,
    NETWORK_METHODS,
    loss_method,
    network_method,
)
from gridsettle.grid.model.balanced import Bus, Line, Network, Regulator, Supply, Transformer
from tests.allocation import slow_methods as slow
from tests.allocation.editions import in_each_edition
from tests.networks import random_period, solved_period

SEEDS = [(seed, seed % 4) for seed in range(8)]


def by_branch(name, period, cost, edition=1, **options):
    """Checks on the way that billing, which takes a shorter road, gives the same sums."""
    method = network_method(name, edition)
    everyone = np.arange(len(period.kwh))
    options = method.options(**options)
    amounts = method.by_branch(period, cost, options, everyone).toarray()
    assert sum(share.amount for share in method.allocate(period, cost, options)) == pytest.approx(
        amounts.sum(axis=0), abs=1e-6
    )
    some = everyone[[-1, 0]]
    assert method.by_branch(period, cost, options, some).toarray() == pytest.approx(
        amounts[:, some], abs=1e-9
    )
    return amounts


@pytest.mark.parametrize(("seed", "loops"), SEEDS)
def test_methods_agree_with_their_slow_twins(seed, loops):
    network, period, cost = random_period(seed, loops=loops, buses=16)
    for name in ("zcam", "dam", "pam"):
        assert by_branch(name, period, cost) == pytest.approx(
            slow.counterflow(name, network, period, cost), abs=1e-6
        )
    for share, percent in ((0, 100), (0.3, 50)):
        found = by_branch("tracing", period, cost, generator_share=share, top_hours_percent=percent)
        assert found == pytest.approx(slow.tracing(network, period, cost, share, percent), abs=1e-6)
    found = by_branch("vpx", period, cost, top_hours_percent=50)
    assert found == pytest.approx(slow.vpx(network, period, cost, 50), rel=1e-4, abs=1e-3)
    both = by_branch("vpx", period, cost, top_hours_percent=50, generator_share=0.3)
    of_generators = slow.vpx(network, period, cost, 50, side=-1)
    assert of_generators.any()
    assert both == pytest.approx(0.7 * found + 0.3 * of_generators, rel=1e-4, abs=1e-3)
    by_branch("amp_mile_hourly", period, cost), by_branch("commons", period, cost)


def test_vpx_with_half_on_generators_and_twice_the_costs_bills_loads_as_before():
    _, period, cost = random_period(3, loops=1)
    only_loads = (period.kwh >= 0).all(axis=1)
    before = by_branch("vpx", period, cost)
    shared = by_branch("vpx", period, 2 * cost, generator_share=0.5)
    assert before[:, only_loads].any()
    assert shared[:, only_loads] == pytest.approx(before[:, only_loads])
    assert shared[:, ~only_loads].sum() > before[:, ~only_loads].sum()


@pytest.mark.parametrize(("seed", "loops"), SEEDS[:4])
def test_loss_methods_and_sources_agree_with_their_slow_twins(seed, loops):
    network, period, _ = random_period(seed, loops=loops, charging=False)
    resistance, flows = (
        slow.impedance(slow.series_admittance(network)).real,
        period.grid.branch_flows(),
    )
    zbus, traced, supplied = 0, 0, 0
    for at, price in enumerate(period.price_per_mwh):
        current = slow.user_currents(period, at)
        zbus += (
            price
            * (
                current.conj()
                * (
                    resistance[np.ix_(period.point_of_connection, period.point_of_connection)]
                    @ current
                )
            ).real
        )
        traced += price * flows.loss_mw[:, at] @ slow.traced_shares(network, period, at, 1)
        supplied += np.maximum(period.kwh[:, at], 0)
    use, shared = recovery.loss_shares(period, LOSS_METHODS["zbus"])
    assert (use.amount, shared.amount.sum()) == (pytest.approx(zbus), pytest.approx(0, abs=1e-6))
    assert recovery.loss_shares(period, LOSS_METHODS["tracing"])[0].amount == pytest.approx(traced)
    assert (generation_to_load(period).sum(axis=1) <= supplied + 1e-6).all()


# A feeder s - a - b - c, with a load at each bus and a generator at its end.
FEEDER = Network(
    tuple(Bus(name, 20) for name in "sabc"),
    (Supply("s"),),
    tuple(Line(one + other, one, other, 0.5, 0.4, 200) for one, other in ("sa", "ab", "bc")),
)
COST = np.full((3, 1), 100.0)


def feeder(generator_kw, network=FEEDER):
    kwh = np.array([[1000.0], [1000], [500], [-generator_kw]])
    return solved_period(network, [1, 2, 3, 3], kwh, 0.2 * kwh)


def test_without_counter_flow_zcam_equals_dam():
    assert by_branch("zcam", feeder(0), COST) == pytest.approx(by_branch("dam", feeder(0), COST))
    assert by_branch("zcam", feeder(0), COST)[0] == pytest.approx([40, 40, 20, 0], abs=0.1)


def test_a_generator_that_only_relieves_pays_under_dam_alone():
    paid = {name: by_branch(name, feeder(300), COST)[:, 3] for name in ("zcam", "pam", "dam")}
    assert not paid["zcam"].any() and not paid["pam"].any() and paid["dam"].all()


@pytest.mark.parametrize("name", ["zcam", "pam"])
def test_a_generator_that_reverses_a_branch_pays_for_that_branch_alone(name):
    amounts = by_branch(name, feeder(900), COST)
    assert (amounts[:, 3] > 0).tolist() == [False, False, True]
    assert not amounts[2, :3].any()


def test_pams_rest_goes_by_current_at_the_peak_with_generators():
    use, rest = recovery.network_shares(feeder(900), NETWORK_METHODS["pam"], COST, 300)
    assert rest.amount == pytest.approx(
        (300 - use.amount.sum()) * np.array([10, 10, 5, 9]) / 34, rel=0.01
    )


def test_a_generator_that_lowers_losses_is_paid_under_zbus():
    assert recovery.loss_shares(feeder(300), LOSS_METHODS["zbus"])[0].amount[3] < 0


def test_who_supplied_whom():
    # Bus c has only the generator, and sends what its own load leaves on to b.
    supplied = generation_to_load(feeder(900)).toarray()
    assert supplied[:, 3] == pytest.approx([0, 400, 500, 0], abs=0.5)
    assert not supplied[:, :3].any()


LOCATIONAL = in_each_edition(
    name for name, method in NETWORK_METHODS.items() if method.by_branch and not method.at_peak
)


@pytest.mark.parametrize(("name", "edition"), LOCATIONAL)
def test_a_transformers_phase_shift_changes_nothing_on_a_tree(name, edition):
    def with_shift(degrees):
        middle = Transformer("ab", "a", "b", 10, 20, 20, 4, 0.5, shift_degree=degrees)
        period = feeder(900, replace(FEEDER, lines=FEEDER.lines[::2], transformers=(middle,)))
        loss_use, _ = recovery.loss_shares(period, loss_method("zbus", edition))
        return by_branch(name, period, COST, edition), loss_use.amount

    for shifted, plain in zip(with_shift(150), with_shift(0), strict=True):
        assert shifted == pytest.approx(plain, abs=1e-6) and plain.any()


@pytest.mark.parametrize(("name", "edition"), LOCATIONAL)
def test_islands_are_settled_as_if_each_were_alone(name, edition):
    def renamed(element, *fields):
        return replace(element, **{field: getattr(element, field).upper() for field in fields})

    control = (Regulator("g", "c", 0.999),)
    both = Network(
        FEEDER.buses + tuple(renamed(bus, "bus_id") for bus in FEEDER.buses),
        (Supply("s"), Supply("S")),
        FEEDER.lines
        + tuple(renamed(line, "branch_id", "from_bus", "to_bus") for line in FEEDER.lines),
        regulators=control,
    )
    apart = feeder(900, replace(FEEDER, regulators=control)), feeder(3000)
    kwh = np.vstack([period.kwh for period in apart])
    period = solved_period(both, [1, 2, 3, 3, 5, 6, 7, 7], kwh, 0.2 * kwh)
    amounts = by_branch(name, period, np.vstack([COST, COST]), edition)
    assert amounts[:3, :4] == pytest.approx(by_branch(name, apart[0], COST, edition), abs=1e-5)
    assert amounts[3:, 4:] == pytest.approx(by_branch(name, apart[1], COST, edition), abs=1e-5)
    assert amounts[:3, 4:] == pytest.approx(0, abs=1e-9)
