"""Shared voltage control, compensators, unmetered demand, taps and unstable solutions."""

import math
from dataclasses import replace

import numpy as np
import pytest

from gridsettle.allocation.recovery import loss_shares, network_shares
from gridsettle.allocation.registry import (
    LOSS_METHODS,
    NETWORK_METHODS,
    REVISED_LOSS_METHODS,
    REVISED_NETWORK_METHODS,
)
from gridsettle.errors import SettlementError
from gridsettle.grid.model.assembly import Switching, build_topology
from gridsettle.grid.model.balanced import (
    Bus,
    Impedance,
    Line,
    Network,
    Regulator,
    Shunt,
    Supply,
    TapStep,
    Transformer,
    Ward,
)
from gridsettle.grid.model.validation import validate
from gridsettle.grid.solve import power_flow
from gridsettle.grid.solve.power_flow import OperatingPoints
from gridsettle.grid.solve.time_series import solve_series
from tests.networks import solved, solved_period


def buses(*ids):
    return tuple(Bus(bus_id, 20) for bus_id in ids)


def column(*mva):
    return np.array(mva, complex)[:, None]


# A load at l, fed from the supply s, with a spur to each of a and b.
STAR = Network(
    buses("s", "l", "a", "b"),
    (Supply("s"),),
    (
        Line("sl", "s", "l", 1, 4, 600),
        Line("la", "l", "a", 0.5, 2, 600),
        Line("lb", "l", "b", 0.8, 1, 600),
    ),
)
STAR_MVA = column(0, 12 + 4j, -2, -1 + 0.5j)


def sharing(**limits_of_a):
    """Let a and b hold l at 1 pu, with three parts to one."""
    first = Regulator("a", "a", 1, "l", share=3, **limits_of_a)
    return replace(STAR, regulators=(first, Regulator("b", "b", 1, "l")))


def output_mvar(grid, mva):
    """What a and b inject, from the flows on their spurs and their own withdrawals."""
    into_far_ends = grid.operating_points(np.array([0])).side_power_mva[-2:, 0]
    return into_far_ends.imag + mva[2:, 0].imag


def test_regulators_of_one_bus_inject_by_their_shares():
    grid = solved(sharing(), STAR_MVA)
    first, second = output_mvar(grid, STAR_MVA)
    assert abs(grid.voltage_pu[1, 0]) == pytest.approx(1)
    assert first == pytest.approx(3 * second)


@pytest.mark.parametrize("limit", [{"max_q_mvar": 1}, {"min_q_mvar": 9}])
def test_the_others_take_over_from_one_at_its_limit(limit):
    grid = solved(sharing(**limit), STAR_MVA)
    assert abs(grid.voltage_pu[1, 0]) == pytest.approx(1)
    assert output_mvar(grid, STAR_MVA)[0] == pytest.approx(*limit.values())


def test_a_regulator_leaves_its_limit_once_another_reaches_the_opposite_one():
    # In equal shares each would give over 3 Mvar. Once b must give 6, a needs less than its 2.
    first = Regulator("a", "a", 1, "l", max_q_mvar=2)
    network = replace(STAR, regulators=(first, Regulator("b", "b", 1, "l", min_q_mvar=6)))
    grid = solved(network, STAR_MVA)
    first_mvar, second_mvar = output_mvar(grid, STAR_MVA)
    assert abs(grid.voltage_pu[1, 0]) == pytest.approx(1)
    assert first_mvar < 1.9
    assert second_mvar == pytest.approx(6)


def test_two_voltages_for_one_bus_are_refused():
    regulators = (Regulator("a", "a", 1, "l"), Regulator("b", "b", 1.01, "l"))
    with pytest.raises(SettlementError, match="b conflicts with a, which holds that bus at"):
        build_topology(replace(STAR, regulators=regulators))


COMPENSATOR = Regulator("svc", "a", 1.05, max_q_mvar=2, is_compensator=True)
UNMETERED = replace(
    STAR,
    buses=(*STAR.buses, Bus("x", 20)),
    wards=(Ward("w", "b", 2, 1),),
    shunts=(Shunt("g", "a", -1, 3, is_demand=True),),
    impedances=(Impedance("x", "l", "x", 0.5, 2, 1e6, is_external=True),),
    regulators=(Regulator("x", "x", 1.02),),
)
NEGATIVE = replace(STAR, lines=(*STAR.lines, Line("ab", "a", "b", -0.3, 3, 600)))
NETWORKS = {
    "shared": sharing(),
    "shared at a limit": sharing(max_q_mvar=1),
    "compensator at its limit": replace(STAR, regulators=(COMPENSATOR,)),
    "ward": replace(STAR, wards=UNMETERED.wards),
    "unmetered": UNMETERED,
    "negative resistance": NEGATIVE,
}


@pytest.mark.parametrize("name", NETWORKS)
def test_sensitivities_agree_with_finite_differences(name):
    network = NETWORKS[name]
    mva = np.vstack([STAR_MVA, np.zeros((len(network.buses) - 4, 1))])
    step_mva = 1e-3
    nudges = step_mva * np.kron([1, 1j], np.eye(len(mva)))
    above = solved(network, mva + nudges)
    below = solved(network, mva - nudges)
    cost = np.arange(1.0, len(network.branches) + 1)

    def slopes(quantity):
        by_p, by_q = np.split((quantity(above) - quantity(below)) / (2 * step_mva), 2)
        return pytest.approx(by_p + 1j * by_q, abs=1e-6)

    def unscaled(use, linearised):
        return np.ones_like(use)

    grid = solved(network, mva)
    assert grid.loss_factors()[:, 0] == slopes(lambda grid: grid.system_flows().loss_mw)
    rates = grid.use_rates(cost[:, None], unscaled)[:, 0]
    assert rates == slopes(lambda grid: cost @ grid.branch_flows().use)
    by_branch = grid.use_amounts(cost[:, None], unscaled, mva)
    assert by_branch.sum() == pytest.approx((rates.conj() @ mva[:, 0]).real)


@pytest.mark.parametrize("name", ["unmetered", "negative resistance"])
def test_every_method_gives_bills_of_the_size_of_the_cost(name):
    network = NETWORKS[name]
    kvah = 1000 * STAR_MVA[1:] * [1, 0.6]
    kvah[2] *= -1
    period = solved_period(network, [1, 2, 3], kvah.real, kvah.imag)
    cost = np.array([[100.0 * isinstance(branch, Line)] * 2 for branch in network.branches])
    for method_name, method in [*LOSS_METHODS.items(), *REVISED_LOSS_METHODS.items()]:
        amounts = sum(share.amount for share in loss_shares(period, method))
        assert 0 < amounts[0] < 3 * period.loss_cost, method_name
        assert np.abs(amounts).sum() < 4 * period.loss_cost, method_name
    for method_name, method in [*NETWORK_METHODS.items(), *REVISED_NETWORK_METHODS.items()]:
        shares = network_shares(period, method, cost, cost.sum())
        assert np.abs(sum(share.amount for share in shares)).sum() < 2 * cost.sum(), method_name


def smelter(mw=550):
    """A generator beside a resistive load, at the end of a long line."""
    return Network(
        (Bus("1", 220), Bus("2", 220)),
        (Supply("1"),),
        impedances=(Impedance("line", "1", "2", 0.02, 0.4, 100),),
        shunts=(Shunt("2", "2", 0, mw, is_demand=True),),
        regulators=(Regulator("gen", "2", 1),),
    )


def test_the_start_includes_the_shunts():
    # 20 MW is 0.2 pu of current, which loses 0.04 x 0.02 pu.
    flows = solved(smelter(), column(0, -570)).system_flows()
    assert flows.loss_mw[0] == pytest.approx(0.08, abs=1e-4)
    assert flows.supply_mw[0] == pytest.approx(-19.92, abs=1e-4)


def test_a_supply_bus_alone_feeds_its_unmetered_demand():
    network = Network(buses("s"), (Supply("s"),), shunts=(Shunt("g", "s", 0, 2, is_demand=True),))
    grid = solved(network, column(1))
    assert grid.system_flows().supply_mw == pytest.approx(3)
    assert grid.loss_factors() == 0


def test_a_solution_past_the_angle_limit_is_not_accepted(monkeypatch):
    start = column(np.exp(3j), 1)
    monkeypatch.setattr(power_flow, "_first_guess", lambda *_: start.copy())
    monkeypatch.setattr(power_flow, "_flat_start", lambda *_: start.copy())
    grid, accepted = solve_series([build_topology(smelter())], np.zeros(1, int), column(0, -570))
    assert grid.operating_points(np.array([0])).converged[0]
    assert not accepted[0]


def test_the_low_voltage_solution_is_unstable_on_each_feeder():
    # Through one per unit of resistance v (1 - v) = p, so 0.21 MW has the roots 0.7 and 0.3.
    lines = tuple(Line(far, "s", far, 400, 0, 100) for far in "ab")
    topology = build_topology(Network(buses("a", "b", "s"), (Supply("s"),), lines))
    voltage = np.array([[0.7, 0.3, 0.3], [0.7, 0.7, 0.3], [1, 1, 1]], complex)
    points = OperatingPoints(topology, np.tile(column(0.21, 0.21, 0), 3), voltage)
    assert points.converged.all()
    assert points.unstable_nodes(slice(None)).tolist() == (voltage[:2].real < 0.5).tolist()


def test_two_generators_out_of_step_do_not_hide_each_other():
    network = replace(STAR, regulators=tuple(Regulator(bus, bus, 1) for bus in "lab"))
    voltage = np.exp(1j * column(0, 2.9, 2.9, 0))
    points = OperatingPoints(build_topology(network), np.zeros((4, 1), complex), voltage)
    assert points.unstable_nodes(slice(None))[1:].all()


def test_a_generator_behind_a_series_capacitor_is_stable():
    network = replace(smelter(), impedances=(Impedance("line", "1", "2", 0, -0.4, 100),))
    angle = np.angle(solved(network, column(0, -570)).voltage_pu[1, 0])
    assert angle == pytest.approx(-math.asin(0.2 * 0.4))


@pytest.mark.parametrize("kind", ["impedances", "transformers"])
def test_a_leg_without_impedance_passes_the_voltage_on(kind):
    leg = {
        "impedances": Impedance("t:1", "s", "l", 0, 2e-17, 30, ratio=1.05, part_of="t"),
        "transformers": Transformer("t:1", "s", "l", 30, 21, 20, 0, 0, part_of="t"),
    }[kind]
    network = replace(STAR, lines=STAR.lines[1:], **{kind: (leg,)})
    validate(network)
    grid = solved(network, STAR_MVA)
    assert grid.voltage_pu[1, 0] == pytest.approx(1 / 1.05, abs=1e-6)
    assert grid.branch_flows().loss_mw[-1, 0] == pytest.approx(0, abs=1e-7)
    with pytest.raises(SettlementError, match="t:1 has zero impedance"):
        validate(replace(network, **{kind: (replace(leg, part_of=None),)}))


def test_a_tap_position_acts_on_an_impedance():
    def idle_pu(branch, steps, **taps):
        network = Network(buses("s", "l"), (Supply("s"),), impedances=(branch,), tap_steps=steps)
        topology = build_topology(network, Switching(tap_position=taps))
        return solve_series([topology], np.zeros(1, int), column(0, 0))[0].voltage_pu[1, 0]

    even = Impedance("t", "s", "l", 0, 0.1, 30, ratio=1.01, tap_neutral=9, tap_step_percent=2)
    assert idle_pu(even, ()) == pytest.approx(1 / 1.01)
    assert idle_pu(even, (), t=6) == pytest.approx(1 / 0.94)
    assert idle_pu(even, (TapStep("t", 6, 1.25, 90),), t=6) == pytest.approx(-0.8j)


def test_a_model_without_the_newer_elements_keeps_its_records():
    records = replace(smelter(), shunts=(Shunt("2", "2", 1),)).to_records()
    assert not {"wards", "tap_steps"} & records.keys()
    assert list(records["shunts"][0]) == ["shunt_id", "bus_id", "q_mvar", "p_mw"]
    assert list(records["regulators"][0])[-1] == "max_q_mvar"
    assert list(records["impedances"][0])[-1] == "in_service"
