"""Newton's method in the kernel against the plain scipy code."""

from dataclasses import replace

import numpy as np
import pytest

from gridsettle.grid.model.assembly import build_topology
from gridsettle.grid.model.balanced import Bus, Line, Network, Regulator, Shunt, Supply, Ward
from gridsettle.grid.solve.newton import Jacobian
from gridsettle.grid.solve.power_flow import OperatingPoints
from gridsettle.grid.solve.time_series import solve_series
from gridsettle.grid.solve.voltage_control import AT_MAXIMUM, AT_MINIMUM, WITHIN_LIMITS
from tests.grid.test_kernel import results
from tests.grid.test_transmission_elements import STAR_MVA, sharing
from tests.networks import random_network


def regulated(seed, intervals=45):
    """A mesh with a ward, a shunt that is demand, and regulators that come and go at limits."""
    random = np.random.default_rng(seed)
    network = replace(
        random_network(random, buses=30, loops=4 * seed),
        regulators=(
            Regulator("free", "b07", 1.015),
            Regulator("limited", "b19", 1.015, min_q_mvar=-0.4, max_q_mvar=0.4),
            Regulator("svc", "b26", 1.015, min_q_mvar=-0.1, max_q_mvar=0.1, is_compensator=True),
        ),
        wards=(Ward("w", "b11", 0.2, 0.1),),
        shunts=(Shunt("g", "b12", -0.1, 0.3, is_demand=True),),
    )
    level = random.uniform(-1, 1.5, intervals)
    mva = random.uniform(0, 0.4, (30, intervals)) * level * (1 + 0.3j)
    return [build_topology(network)], np.zeros(intervals, int), mva


def assert_alike(compiled, plain):
    for found, expected in zip(compiled, plain, strict=True):
        assert found == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_the_kernel_agrees_with_scipy_and_needs_no_help_from_it(seed, monkeypatch):
    case = regulated(seed)
    plain = results(*case, use_kernel=False)
    monkeypatch.setattr(Jacobian, "at", None)
    assert_alike(results(*case), plain)
    limited = solve_series(*case)[0].operating_points(np.arange(45)).control.limited
    assert set(limited[1]) == set(limited[2]) == {AT_MINIMUM, WITHIN_LIMITS, AT_MAXIMUM}


def test_a_result_does_not_depend_on_the_other_intervals():
    topologies, index, mva = regulated(1)
    for whole, part in zip(
        results(topologies, index, mva), results(topologies, index[7:], mva[:, 7:]), strict=True
    ):
        assert whole[..., 7:] == pytest.approx(part, abs=1e-11)


@pytest.mark.parametrize("mw", [1e4, np.nan])
def test_an_impossible_interval_fails_alone(mw):
    topologies, index, mva = regulated(1, intervals=3)
    mva[5, 1] = mw
    assert solve_series(topologies, index, mva)[1].tolist() == [True, False, True]


def test_the_sign_of_a_determinant_is_that_of_scipys_factors():
    topologies, index, mva = regulated(2)
    solved = solve_series(topologies, index, mva)[0].operating_points(np.arange(45))
    # Far from any solution, both signs occur.
    turn = np.exp(1j * np.random.default_rng(0).uniform(-1.5, 1.5, mva.shape))
    compiled = replace(solved, voltage_pu=solved.voltage_pu * turn)
    unstable = compiled.unstable_nodes(slice(None))
    assert 0 < unstable.any(axis=0).sum() < 45
    assert np.array_equal(unstable, replace(compiled, use_kernel=False).unstable_nodes(slice(None)))


def test_an_interval_that_needs_pivoting_goes_to_scipy(monkeypatch):
    # Between resistors, and without load, a generator's power does not depend on its angle.
    network = Network(
        tuple(Bus(bus_id, 20) for bus_id in "sgab"),
        (Supply("s"),),
        (
            Line("sa", "s", "a", 1, 2, 100),
            Line("ab", "a", "b", 1, 2, 100),
            Line("sb", "s", "b", 1, 2, 100),
            Line("ag", "a", "g", 1, 0, 100),
        ),
        regulators=(Regulator("g", "g", 1),),
    )
    topology = build_topology(network)
    flat = np.ones((4, 1), complex)
    compiled = OperatingPoints(topology, 0 * flat, flat, use_kernel=True).jacobian(slice(None))
    plain = Jacobian.at(topology, flat, compiled.control)
    extra = np.array([[1 + 2j], [3 - 1j], [-2 + 1j]])
    assert compiled.response(extra) == pytest.approx(plain.response(extra))
    assert compiled.per_injection(extra) == pytest.approx(plain.per_injection(extra))
    case = [topology], np.zeros(1, int), np.array([[0], [-0.1], [0.2], [0.1j]])
    assert_alike(results(*case), results(*case, use_kernel=False))

    monkeypatch.setattr(Jacobian, "at", None)
    with pytest.raises(TypeError, match="not callable"):
        compiled.response(extra)


def test_shared_control_comes_out_as_in_scipy():
    case = [build_topology(sharing(max_q_mvar=1))], np.zeros(1, int), STAR_MVA
    assert_alike(results(*case), results(*case, use_kernel=False))
