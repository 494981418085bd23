"""The compiled kernel against the plain scipy code."""

from dataclasses import replace

import numba
import numpy as np
import pytest

from gridsettle.allocation.methods.amp_mile import use_factor
from gridsettle.grid.model.assembly import build_topology
from gridsettle.grid.solve import power_flow, sensitivities
from gridsettle.grid.solve.time_series import solve_series
from tests.grid.test_power_flow import every_feature
from tests.networks import converted, random_network, withdrawals


def case(seed, intervals=75):
    """Two topologies that take turns, and a count that fills no block."""
    random = np.random.default_rng(seed)
    if seed:
        network = random_network(random, buses=40, loops=seed)
        base = random.uniform(-0.1, 0.2, (40, 1)) * (1 + 0.3j)
    else:
        network = replace(converted(net := every_feature()), regulators=())
        base = withdrawals(net, network)
    other = replace(network, lines=(replace(network.lines[0], r_ohm=3), *network.lines[1:]))
    mva = base * random.uniform(0, 1, (len(base), intervals))
    mva[:, 0] = 0
    return [build_topology(network), build_topology(other)], random.integers(2, size=intervals), mva


def results(topologies, index, mva, **options):
    grid, converged = solve_series(topologies, index, mva, **options)
    assert converged.all()
    cost = np.linspace(1, 9, topologies[0].ends.branches)[:, None] * np.ones(index.size)
    flows = *vars(grid.branch_flows()).values(), *vars(grid.system_flows()).values()
    flows += grid.no_load_loss_mw(), grid.use_amounts(cost, use_factor, mva.real)
    return [grid.voltage_pu, grid.loss_factors(), grid.use_rates(cost, use_factor), *flows]


@pytest.mark.parametrize("seed", range(4))
def test_the_kernel_agrees_with_scipy_and_needs_no_help_from_it(seed, monkeypatch):
    plain = results(*case(seed), use_kernel=False)
    monkeypatch.setattr(sensitivities, "per_withdrawal", None)
    monkeypatch.setattr(power_flow, "solve", None)
    for found, expected in zip(results(*case(seed)), plain, strict=True):
        assert found == pytest.approx(expected, abs=1e-7)


def test_results_depend_on_neither_threads_nor_neighbours(monkeypatch):
    topologies, index, mva = case(2, intervals=200)
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 1)
    single = results(topologies, index, mva)
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 5)
    for one, several, shifted in zip(
        single,
        results(topologies, index, mva),
        results(topologies, index[7:], mva[:, 7:]),
        strict=True,
    ):
        assert np.array_equal(one, several) and np.array_equal(one[..., 7:], shifted)
