"""Edition 2's methods on balanced networks: against slow twins, and where edition 1 fails."""

from dataclasses import replace

import numpy as np
import pytest

from gridsettle.allocation import recovery
from gridsettle.allocation.method import Options
from gridsettle.allocation.methods.amp_mile import continuous_use_factor
from gridsettle.allocation.registry import loss_method, network_method
from gridsettle.grid.model.balanced import Bus, Impedance, Line, Network, Regulator, Supply
from tests.allocation import slow_edition_2 as slow
from tests.allocation.test_methods import by_branch
from tests.networks import random_cable_period, solved_period


def steady(network, buses, *kva):
    """One hour, at a price of 50, with a meter on each of these buses."""
    kvah = np.array(kva, complex)[:, None]
    return solved_period(network, buses, kvah.real, kvah.imag)


def zbus_shares(period, edition=2):
    use, shared = recovery.loss_shares(period, loss_method("zbus", edition))
    return use.amount, shared.amount


@pytest.mark.parametrize("seed", range(6))
def test_the_methods_agree_with_their_slow_twins(seed):
    network, period, cost = random_cable_period(seed)
    assert zbus_shares(period)[0] == pytest.approx(slow.zbus(network, period), abs=1e-8)
    for name in ("zcam", "dam", "pam"):
        expected = slow.counterflow(name, network, period, cost)
        assert by_branch(name, period, cost, edition=2) == pytest.approx(expected, abs=1e-6)

    expected, growth = slow.amp_mile(network, period, cost)
    assert (growth < 0.5).any(), "the bound is tried"
    found = by_branch("amp_mile_hourly", period, cost, edition=2)
    assert found == pytest.approx(expected, rel=1e-4, abs=1e-3)


@pytest.mark.parametrize("name", ["amp_mile_peak", "amp_mile_hourly"])
def test_amp_miles_rates_and_sums_are_those_of_its_bills(name):
    network, period, cost = random_cable_period(1, intervals=1)
    expected, _ = slow.amp_mile(network, period, cost)
    method = network_method(name, 2)
    rates = method.rates(period, cost)[period.point_of_connection]
    at_rates = (rates.conj() * period.mva([0])).real[:, 0]
    assert at_rates == pytest.approx(expected.sum(axis=0), rel=1e-4, abs=1e-3)
    together = method.together(period, cost, Options(), np.array([2, 6, 9]))
    assert together == pytest.approx(expected[:, [2, 6, 9]].sum(axis=1), rel=1e-4, abs=1e-3)


def test_the_amp_mile_factor_is_held_at_its_bounds():
    linearised_use = np.array([-1, 0, 0.49, 0.5, 0.8, 2, 2.01, 50])
    factor = continuous_use_factor(np.ones(8), linearised_use)
    assert factor.tolist() == [2, 2, 2, 2, 1.25, 0.5, 0.5, 0.5]


def cable(b_us=2000):
    """At 20 kV it charges with 0.8 Mvar, and its rating is 6.93 MVA."""
    line = Line("cable", "supply", "end", 0.02, 0.01, 200, b_us=b_us)
    return Network((Bus("supply", 20), Bus("end", 20)), (Supply("supply"),), (line,))


CABLE_MVA = 200 * 20 * 3**0.5 / 1000
CABLE_COST = np.array([[1000.0]])


@pytest.mark.parametrize(("kw", "edition_1_factor"), [(799, 1), (801, 2)])
def test_amp_mile_has_no_step_where_a_load_equals_its_cables_charging(kw, edition_1_factor):
    # u goes with hypot(P, 0.8) and A with P^2 / hypot(P, 0.8), so A / u is a half at 0.8 MW.
    period = steady(cable(), [1], kw)
    linearised_amount = 1000 * (kw / 1000) ** 2 / np.hypot(kw / 1000, 0.8) / CABLE_MVA
    for edition, factor in ((1, edition_1_factor), (2, 2)):
        amounts = by_branch("amp_mile_peak", period, CABLE_COST, edition=edition)
        assert amounts[0, 0] == pytest.approx(factor * linearised_amount, rel=0.002)


@pytest.mark.parametrize("name", ["zcam", "dam", "pam"])
def test_charging_does_not_turn_a_pump_into_counter_flow(name):
    period = steady(cable(), [1, 1], 120 + 160j, 0.1)
    # The lamp's 0.1 kW is at a cosine of 0.6 to the pump's 200 kVA.
    component_mva = np.array([0.2, 0.00006])
    shared_over_mva = CABLE_MVA if name == "pam" else component_mva.sum()
    amounts = by_branch(name, period, CABLE_COST, edition=2)[0]
    assert amounts == pytest.approx(1000 * component_mva / shared_over_mva, rel=0.001)
    assert by_branch("zcam", period, CABLE_COST, edition=1)[0] == pytest.approx([0, 1000])


def test_dams_used_part_is_the_branchs_real_use():
    period = steady(cable(), [1, 1], 900, -300)
    # 0.6 MW and 0.8 Mvar of charging make 1 MVA.
    used = 1 / CABLE_MVA
    expected = 1000 * (used * np.array([1, 0]) + (1 - used) * np.array([0.75, 0.25]))
    assert by_branch("dam", period, CABLE_COST, edition=2)[0] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("name", ["zcam", "dam", "pam"])
def test_a_branch_in_which_the_meters_currents_cancel_is_residual(name):
    period = steady(cable(), [1, 1, 1], 100.1 + 30j, 200.2, -300.3 - 30j)
    use, residual = recovery.network_shares(period, network_method(name, 2), CABLE_COST, 1000)
    assert not use.amount.any()
    assert residual.amount.sum() == pytest.approx(1000)


# Two long lines at 400 kV, which charge with 240 Mvar each.
LONG_LINES = Network(
    tuple(Bus(name, 400) for name in "abc"),
    (Supply("a"),),
    (Line("ab", "a", "b", 8, 64, 1500, b_us=1500), Line("bc", "b", "c", 8, 64, 1500, b_us=1500)),
    regulators=(Regulator("plant", "c", 1),),
)


@pytest.mark.parametrize("plant_kvar", [0, 220_000])
def test_zbus_leaves_the_loss_of_charging_to_be_shared(plant_kvar):
    """The plant absorbs about 220 Mvar to hold its voltage, whether its meter says so or not."""
    period = steady(LONG_LINES, [1, 2], 150_000 + 30_000j, -60_000)
    period = replace(period, kvarh=period.kvarh + np.array([[0], [plant_kvar]]))
    voltage = period.grid.voltage_pu[:, 0]
    # Each meter pays for its current times the series currents along its path.
    series_current = -np.diff(voltage) * 400**2 / (8 + 64j)
    resistive_drop = np.cumsum(series_current) * 8 / 400**2
    expected = 50 * (period.mva([0])[:, 0] / voltage[1:] * resistive_drop).real

    use, shared = zbus_shares(period)
    assert use == pytest.approx(expected)
    assert np.abs(use).max() < period.loss_cost / 2 < shared.sum()
    assert np.abs(zbus_shares(period, edition=1)[0]).max() > period.loss_cost / 2


def test_zbus_does_not_charge_for_the_loss_of_an_external_branch():
    network = Network(
        tuple(Bus(name, 110) for name in "abc"),
        (Supply("a"),),
        impedances=(
            Impedance("abroad", "a", "b", 0.03, 0.1, 100, is_external=True),
            Impedance("own", "b", "c", 0.01, 0.1, 100, ratio=1.05),
        ),
    )
    period = steady(network, [1, 2], 10_000, 20_000 + 5_000j)
    current_pu = abs((0.2 + 0.05j) / period.grid.voltage_pu[2, 0])
    loss_mw = 100 * 0.01 * current_pu**2
    assert zbus_shares(period)[0] == pytest.approx([0, 50 * loss_mw], abs=1e-6)
