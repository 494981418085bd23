"""The power flow against pandapower's Newton-Raphson."""

import copy
from functools import cache

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
import simbench
from scipy.sparse import linalg

from gridsettle.allocation.methods.amp_mile import use_factor
from gridsettle.grid.model.assembly import build_topology
from gridsettle.grid.model.balanced import Bus, Line, Network, Supply
from gridsettle.grid.solve import power_flow
from gridsettle.grid.solve.time_series import solve_series
from tests.networks import converted, solved, withdrawals


def every_feature():
    net = pp.create_empty_network(f_hz=60)
    hv, mv, a, b, c, d, dead, off = (pp.create_bus(net, kv) for kv in (110, *[20] * 7))
    other, lv, spare = pp.create_bus(net, 110), pp.create_bus(net, 0.4), pp.create_bus(net, 20)
    net.bus.loc[off, "in_service"] = False
    pp.create_ext_grid(net, hv, 1.02)
    pp.create_ext_grid(net, other, 1.01, va_degree=-1)
    pp.create_ext_grid(net, dead, in_service=False)

    def trafo(high, low, kv=(112, 20.5), mva=25, **more):
        return pp.create_transformer_from_parameters(
            net,
            high,
            low,
            mva,
            *kv,
            0.4,
            12,
            mva * 1.2,
            0.3,
            shift_degree=150,
            tap_neutral=1,
            **more,
        )

    trafo(
        hv,
        mv,
        tap_side="hv",
        tap_pos=-2,
        tap_step_percent=1.5,
        tap_changer_type="Ratio",
        parallel=2,
        df=0.8,
    )
    trafo(
        other,
        d,
        tap_side="lv",
        tap_pos=3,
        tap_step_percent=1,
        tap_step_degree=40,
        tap_changer_type="Symmetrical",
    )
    trafo(other, d, tap_side="hv", tap_pos=2, tap_step_degree=0.5, tap_changer_type="Ideal")
    trafo(other, d, tap_side="lv", tap_pos=0, tap_step_percent=1, tap_changer_type="Ideal")
    trafo(c, lv, (20, 0.4), 0.63, tap_side="hv", tap_pos=3, tap_step_percent=2.5)
    pp.create_switch(net, spare, trafo(hv, spare), "t", closed=False)

    def line(one, other, **more):
        return pp.create_line_from_parameters(net, one, other, 4, 0.2, 0.12, 250, 0.3, **more)

    (
        line(mv, a, parallel=2, df=0.9),
        line(mv, a),
        line(b, c, g_us_per_km=3),
        line(c, d),
        line(a, off),
    )
    line(mv, c, in_service=False)
    pp.create_switch(net, mv, line(mv, d), "l", closed=False)
    pp.create_switch(net, dead, line(c, dead), "l", closed=False)
    pp.create_switch(net, a, b, "b")
    pp.create_switch(net, mv, d, "b", closed=False)
    pp.create_impedance(net, a, d, 0.02, 0.05, 10, gf_pu=1e-4, bf_pu=2e-3, gt_pu=2e-4, bt_pu=1e-3)
    pp.create_gen(net, b, 0, 1.03)
    for at_star, side in ((False, "mv"), (True, "hv"), (True, "lv")):
        middle, low = pp.create_bus(net, 30), pp.create_bus(net, 10)
        three = pp.create_transformer3w_from_parameters(
            net,
            hv,
            middle,
            low,
            110,
            31,
            10.5,
            40,
            25,
            15,
            10,
            6,
            18,
            0.3,
            0.3,
            0.4,
            35,
            0.5,
            0,
            150,
            tap_side=side,
            tap_neutral=0,
            tap_pos=2,
            tap_step_percent=1.2,
            tap_step_degree=0,
            tap_changer_type="Ratio",
            tap_at_star_point=at_star,
        )
        pp.create_load(net, middle, 9, 2)
        pp.create_switch(net, low, three, "t3", closed=at_star)
        pp.create_load(net, low, 4 * at_star, at_star)
    pp.create_shunt(net, c, q_mvar=-0.5, p_mw=0.002, vn_kv=21, step=2, max_step=3)
    for bus, mw in ((hv, 1), (a, 3), (b, 2), (c, -1.5), (d, 4), (lv, 0.3)):
        pp.create_load(net, bus, mw, mw * 0.3)
    return net


GRIDS = {
    "SimBench LV": lambda: simbench.get_simbench_net("1-LV-semiurb4--1-sw"),
    "SimBench MV": lambda: simbench.get_simbench_net("1-MV-rural--2-sw"),
    "SimBench HV": lambda: simbench.get_simbench_net("1-HV-mixed--0-sw"),
    "mv_oberrhein": pn.mv_oberrhein,
    "CIGRE MV": lambda: pn.create_cigre_network_mv(with_der="all"),
    "every feature": every_feature,
    "IEEE 14": pn.case14,
    "IEEE 30": pn.case_ieee30,
    "IEEE 118": pn.case118,
    "PEGASE 1354": pn.case1354pegase,
}


@cache
def grid_named(name):
    return GRIDS[name]()


def run_pandapower(net):
    pp.runpp(
        net, numba=False, tolerance_mva=1e-9 * net.sn_mva, calculate_voltage_angles=True, init="dc"
    )
    branches = (
        net[f"res_{table}"].pl_mw.sum() for table in ("line", "trafo", "trafo3w", "impedance")
    )
    return sum(branches) + net.res_shunt.p_mw.sum()


@pytest.mark.parametrize("name", GRIDS)
def test_voltages_losses_and_loading_agree_with_pandapower(name):
    net = copy.deepcopy(grid_named(name))
    network = converted(net)
    grid = solved(network, withdrawals(net, network))
    loss_mw = run_pandapower(net)

    rows = [at for at, bus in enumerate(network.buses) if bus.bus_id.isdecimal()]
    buses = net.res_bus.loc[[int(network.buses[at].bus_id) for at in rows]].fillna(0)
    expected = (buses.vm_pu * np.exp(1j * np.radians(buses.va_degree))).to_numpy()
    assert np.abs(grid.voltage_pu[rows, 0] - expected).max() < 1e-6
    system, branches = grid.system_flows(), grid.branch_flows()
    assert system.loss_mw[0] == pytest.approx(loss_mw, rel=1e-4)
    assert system.supply_mw[0] == pytest.approx(net.res_ext_grid.p_mw.sum(), abs=1e-6)
    for row, branch in enumerate(network.branches):
        table, index, *leg = branch.branch_id.split(":")
        if leg or table == "impedance":
            continue
        result = net[f"res_{table}"].fillna(0).loc[int(index)]
        assert 100 * branches.use[row, 0] == pytest.approx(result.loading_percent, abs=1e-4)
        assert branches.loss_mw[row, 0] == pytest.approx(result.pl_mw, abs=1e-7)


@pytest.mark.parametrize("name", GRIDS)
def test_loss_factors_agree_with_finite_differences_in_pandapower(name):
    net = copy.deepcopy(grid_named(name))
    network = converted(net)
    factors = solved(network, withdrawals(net, network)).loss_factors()[:, 0]
    step = net.load.p_mw.abs().mean() / 500
    for bus in net.load.bus.iloc[[len(net.load) // 2, -1]]:
        probe = pp.create_load(net, bus, 0)
        row = [one.bus_id for one in network.buses].index(str(bus))
        for column, found in (("p_mw", factors[row].real), ("q_mvar", factors[row].imag)):
            losses = []
            for size in (step, -step, 0):
                net.load.loc[probe, column] = size
                losses.append(run_pandapower(net))
            assert found == pytest.approx((losses[0] - losses[1]) / (2 * step), rel=1e-4, abs=1e-6)


RESISTOR = Network((Bus("a", 1), Bus("b", 1)), (Supply("a"),), (Line("l", "a", "b", 1, 0, 100),))


def test_newton_takes_over_near_voltage_collapse():
    # Through one per unit of resistance v (1 - v) = p, so the loss is 1 - v - p.
    mw = np.array([0.1, 0.2499])
    grid = solved(RESISTOR, np.array([[0, 0], mw], complex))
    root = np.sqrt(1 - 4 * mw)
    assert grid.voltage_pu[1] == pytest.approx((1 + root) / 2, abs=1e-9)
    assert grid.loss_factors()[1].real == pytest.approx(1 / root - 1, rel=1e-6)


@pytest.mark.parametrize("mw", [0.26, 1.0, 1e9, np.nan])
def test_an_impossible_interval_fails_alone(mw):
    mva = np.array([[0, 0, 0], [0.1, mw, 0.2]], complex)
    _, converged = solve_series([build_topology(RESISTOR)], np.zeros(3, int), mva)
    assert converged.tolist() == [True, False, True]


def test_a_wrong_solution_is_not_accepted():
    topology = build_topology(RESISTOR)
    points = power_flow.OperatingPoints(
        topology, np.array([[0.09], [0j]]), np.array([[0.9 + 1e-7], [1 + 0j]])
    )
    assert not points.converged[0]


def test_each_topology_is_factorised_once(monkeypatch):
    calls = []
    monkeypatch.setattr(
        linalg, "splu", lambda *a, real=linalg.splu, **k: calls.append(1) or real(*a, **k)
    )
    mva = np.array([np.zeros(500), np.linspace(0, 0.1, 500)], complex)
    grid, _ = solve_series(
        [build_topology(RESISTOR), build_topology(RESISTOR)], np.arange(500) % 2, mva
    )
    grid.loss_factors(), grid.use_rates(np.ones((1, 500)), use_factor), grid.system_flows()
    assert len(calls) == 2


def test_a_long_feeder_needs_no_dense_matrix():
    count = 30_000  # dense, its admittances alone would be 14 GB
    network = Network(
        tuple(Bus(str(at), 20) for at in range(count)),
        (Supply("0"),),
        tuple(Line(f"l{at}", str((at - 1) // 2), str(at), 0.1, 0.1, 100) for at in range(1, count)),
    )
    grid = solved(network, np.full((count, 2), 1e-4 + 0j))
    flows = grid.system_flows()
    assert flows.supply_mw == pytest.approx(3 + flows.loss_mw)
    assert (grid.loss_factors().real[1:] > 0).all()


def test_a_start_that_fails_is_followed_by_a_flat_one(monkeypatch):
    net = pn.case9()
    pp.runpp(net, tolerance_mva=1e-10)
    network = converted(net)
    mva = np.zeros((len(network.buses), 1), complex)
    mva[net.load.bus, 0] = net.load.p_mw + 1j * net.load.q_mvar
    mva[net.gen.bus, 0] = -net.gen.p_mw

    def nowhere(topology, withdrawal_mva, held_pu):
        return np.vstack([np.full((topology.free, 1), np.nan + 0j), held_pu])

    monkeypatch.setattr(power_flow, "_first_guess", nowhere)
    vm_pu = np.abs(solved(network, mva).voltage_pu[:, 0])
    assert vm_pu == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-9)
