"""Allocation methods on unbalanced networks: against OpenDSS, and against their balanced selves."""

import numpy as np
import pytest

from gridsettle.allocation import recovery
from gridsettle.allocation.inputs import SolvedPeriod
from gridsettle.allocation.method import Options
from gridsettle.allocation.registry import (
    LOSS_METHODS,
    NETWORK_METHODS,
    REVISED_LOSS_METHODS,
    loss_method,
    network_method,
)
from gridsettle.errors import SettlementError
from gridsettle.grid.model.balanced import Bus, Line, Network, Supply, Transformer
from gridsettle.grid.model.ports import Point
from tests.allocation.editions import in_each_edition
from tests.networks import solved_period
from tests.opendss_peer import VILLAGE, Feeder, Peer, read_model, varied

ON_ANY_NETWORK = sorted(set(NETWORK_METHODS) - {"vpx"})


def period_of(feeder, mva, positions=None, price=None):
    grid = feeder.solve(mva, positions)
    flows = grid.system_flows()
    return SolvedPeriod(
        grid,
        1.0,
        feeder.point_of_meter,
        1000 * mva.real,
        1000 * mva.imag,
        np.full(grid.count, 50.0) if price is None else price,
        flows.supply_mw,
        flows.loss_mw,
        grid.no_load_loss_mw(),
        grid.loss_factors,
    )


@pytest.fixture
def frozen(village, tmp_path):
    """The feeder at its own loads, and OpenDSS with the controls held where they then are."""
    feeder, mva = village
    peer = Peer(VILLAGE, tmp_path)
    peer.step()
    peer.dss("set controlmode=off")
    positions = peer.positions(feeder.network, feeder.rows.device_ids)
    return feeder, mva, peer, period_of(feeder, mva[:, None], positions)


def conductor_use(feeder, peer):
    """For each branch, the current over the rating in each of its conductors, by OpenDSS."""
    peer.step()
    return [
        peer.currents_a(branch.element_id)
        / np.concatenate([[end.rating_a] * len(end.nodes) for end in branch.terminals])
        for branch in feeder.network.branches
    ]


def test_amp_mile_charges_agree_with_finite_differences_in_opendss(frozen):
    feeder, mva, peer, period = frozen

    def use(loads):
        peer.set_loads(loads)
        return np.array([np.abs(branch).max() for branch in conductor_use(feeder, peer)])

    # Scaling one meter's P or Q by a small share gives du/dP x P or du/dQ x Q.
    share = 1e-2
    own_parts = np.concatenate([np.diag(mva.real), 1j * np.diag(mva.imag)])
    parts = np.array([use(mva + share * own) - use(mva - share * own) for own in own_parts])
    parts /= 2 * share
    busy = use(mva) > 1e-6
    cost = np.linspace(100, 900, busy.size)
    factor = use(mva)[busy] / parts.sum(axis=0)[busy]
    assert ((factor > 0.5) & (factor < 2)).all(), "the printed equations apply without a bound"
    expected = parts[:, busy] * cost[busy] * factor

    method = NETWORK_METHODS["amp_mile_hourly"]
    active, reactive = method.allocate(period, cost[:, None], Options())
    found = np.concatenate([active.amount, reactive.amount])
    assert found == pytest.approx(expected.sum(axis=1), rel=1e-4, abs=1e-3)
    by_branch = method.by_branch(period, cost[:, None], Options(), np.arange(mva.size)).toarray()
    by_meter = expected.reshape(2, mva.size, -1).sum(axis=0)
    assert pytest.approx(by_meter, rel=1e-4, abs=1e-3) == by_branch[busy].T


def shares_of(name, feeder, period, branch_id, edition=1):
    """Each meter's share of one branch."""
    cost = (np.array(feeder.rows.branch_ids) == branch_id)[:, None] * 1.0
    method = network_method(name, edition)
    return method.allocate(period, cost, method.options())[0].amount


@pytest.mark.parametrize("edition", [1, 2])
def test_zcam_projects_on_the_most_loaded_conductor(frozen, edition):
    feeder, _, peer, period = frozen
    names = peer.dss.Loads.AllNames()
    street = peer.currents_a("line.street")[:4]
    assert np.abs(street).argmax() == 0
    # On a radial line, phase a carries just what the meters beyond it draw from phase a.
    drawn = {name: peer.currents_a(f"load.{name}")[0] for name in ("shop", "lamp")}
    components = {name: (own * street[0].conjugate()).real for name, own in drawn.items()}
    expected = [components.get(name, 0) / sum(components.values()) for name in names]
    found = shares_of("zcam", feeder, period, "line.street", edition)
    assert found == pytest.approx(expected, abs=1e-6)
    rated = [components.get(name, 0) / abs(street[0]) / 210 for name in names]
    found = shares_of("pam", feeder, period, "line.street", edition)
    assert found == pytest.approx(rated, abs=1e-6)

    # Both halves of the centre-tapped winding add to the current of the spur.
    barn, coop = (peer.currents_a(f"load.{name}")[0] for name in ("barn", "coop"))
    spur = peer.currents_a("line.spur")[0] if edition == 1 else 2 * barn + coop
    components = {"barn": (2 * barn / spur).real, "coop": (coop / spur).real}
    expected = [components.get(name, 0) / sum(components.values()) for name in names]
    found = shares_of("zcam", feeder, period, "line.spur", edition)
    assert found == pytest.approx(expected, abs=1e-5)


def written(tmp_path, script):
    master = tmp_path / "model/master.dss"
    master.parent.mkdir()
    master.write_text(script)
    return master


def test_charging_does_not_choose_the_conductor_on_which_zcam_projects(tmp_path):
    """The pump cancels part of its own phase's charging, so the lamp's phase carries the most."""
    master = written(
        tmp_path,
        "New Circuit.cable basekv=20 bus1=1 r1=0 x1=1e-3 r0=0 x0=1e-3\n"
        "New Line.cable phases=2 bus1=1.1.2 bus2=2.1.2 r1=1 x1=1 r0=1 x0=1 b1=2000 b0=2000\n"
        "Set VoltageBases=(20)\nCalcVoltageBases",
    )
    feeder = Feeder(read_model(master, tmp_path), [Point("2", "an"), Point("2", "bn")])
    period = period_of(feeder, np.array([[0.06 + 0.04j], [0.0001]]))
    assert shares_of("zcam", feeder, period, "line.cable", edition=1) == pytest.approx([0, 1])
    assert shares_of("zcam", feeder, period, "line.cable", edition=2) == pytest.approx([1, 0])


def test_tracing_follows_total_power_through_three_windings(frozen):
    feeder, _, peer, period = frozen
    names = peer.dss.Loads.AllNames()
    shares = dict(
        zip(names, shares_of("tracing", feeder, period, "transformer.station"), strict=True)
    )
    _, secondary_kw, tertiary_kw = peer.side_kw("transformer.station")
    of_tertiary = tertiary_kw / (secondary_kw + tertiary_kw)
    assert shares["mill"] == pytest.approx(of_tertiary * 520 / 660)
    assert shares["kiln"] == pytest.approx(of_tertiary * 140 / 660)
    assert shares["dairy"] == 0
    assert sum(shares.values()) == pytest.approx(1)
    # The wind farm's bus also takes in what the regulators bring, and sends both on.
    brought_kw = -sum(peer.side_kw(f"transformer.boost_{phase}")[1] for phase in "abc")
    commons = shares_of("commons", feeder, period, "line.ridge")
    assert commons[names.index("wind")] == pytest.approx(350 / (350 + brought_kw))


def test_zbus_shares_add_up_to_the_loss_that_the_currents_cause(tmp_path):
    """Without iron loss or charging that is all of it, and none of the source's own."""
    master = written(
        tmp_path,
        VILLAGE.read_text().replace("Set VoltageBases", "Disable Capacitor.bank\nSet VoltageBases")
        + "Disable CapControl.bank\nBatchEdit Transformer..* %noloadloss=0 %imag=0\n"
        + "Edit Line.trunk c1=0 c0=0\nEdit Line.ridge c1=0 c0=0\n",
    )
    peer = Peer(master, tmp_path)
    points, mva = peer.loads()
    loss_mw = peer.step()
    feeder = Feeder(read_model(master, tmp_path), points)
    period = period_of(feeder, mva[:, None], peer.positions(feeder.network, feeder.rows.device_ids))
    (share,) = LOSS_METHODS["zbus"].allocate(period, Options())
    assert share.amount.sum() == pytest.approx(50 * loss_mw, rel=1e-3)


def on_nodes(peer, nodes):
    """Return the matrix from these nodes' voltages to those of the active element's conductors."""
    element = peer.dss.CktElement
    buses = np.repeat([name.split(".")[0] for name in element.BusNames()], element.NumConductors())
    conductors = zip(buses, element.NodeOrder(), strict=True)
    return np.array([[own == node for node in nodes] for own in conductors], float)


def admittance_s(peer, nodes, element_ids):
    """Add up OpenDSS's matrices of some elements."""
    total = np.zeros((len(nodes), len(nodes)), complex)
    for element_id in element_ids:
        peer.dss.Circuit.SetActiveElement(element_id)
        picked = on_nodes(peer, nodes)
        primitive = np.array(peer.dss.CktElement.YPrim()).view(complex).reshape(len(picked), -1)
        total += picked.T @ primitive @ picked
    return total


def test_zbus_of_edition_2_agrees_with_dense_algebra_on_opendss_matrices(tmp_path):
    """The regulators are off neutral, other windings have fixed taps, and a reactor is added."""
    extras = (
        "Edit Transformer.station taps=(0.975, 1.02, 0.99)\n"
        "Edit Transformer.boost_a wdg=1 tap=1.01\n"
        "Edit Line.trunk c1=300 c0=300\nNew Reactor.shunt bus1=hill kv=11 kvar=200 conn=delta\n"
    )
    script = VILLAGE.read_text().replace("Set VoltageBases", f"{extras}Set VoltageBases")
    master = written(tmp_path, script)
    peer = Peer(master, tmp_path)
    points, mva = peer.loads()
    peer.step()
    feeder = Feeder(read_model(master, tmp_path), points)
    positions = peer.positions(feeder.network, feeder.rows.device_ids)
    assert positions.all()
    period = period_of(feeder, mva[:, None], positions)

    loaded_v = peer.voltages_v()
    nodes = list(loaded_v)
    drawn_a = np.array(
        [
            peer.currents_a(f"load.{name}") @ on_nodes(peer, nodes)
            for name in peer.dss.Loads.AllNames()
        ]
    )
    # Without loads or shunts, on the same taps, OpenDSS gives the matrices and the idle voltages.
    peer.dss("set controlmode=off\nbatchedit load..* kw=0 kvar=0")
    peer.dss("disable capacitor.bank\ndisable reactor.shunt")
    peer.dss("batchedit transformer..* %noloadloss=0 %imag=0")
    for line in peer.dss.Lines:
        line.CMatrix([0.0] * line.Phases() ** 2)
    peer.step()
    idle_v = peer.voltages_v()
    drop_v = np.array([idle_v[node] - loaded_v[node] for node in nodes])
    branch_ids = [branch.element_id for branch in feeder.network.branches]
    network_s = admittance_s(peer, nodes, [*branch_ids, "reactor.earth"])
    whole_s = network_s + admittance_s(peer, nodes, ["vsource.source", "vsource.east"])
    own_drop_v = np.linalg.solve(whole_s, drawn_a.T)
    conductance_s = (network_s + network_s.conj().T) / 2
    loss_w = (own_drop_v.conj().T @ conductance_s @ drop_v).real

    (share,) = loss_method("zbus", 2).allocate(period, Options())
    assert share.amount == pytest.approx(50 * loss_w / 1e6, rel=1e-4)


def test_zbus_keeps_the_reactor_that_earths_a_delta_system(tmp_path):
    master = written(
        tmp_path,
        "New Circuit.delta basekv=20 bus1=1 r1=0 x1=1e-3 r0=0 x0=1e-3\n"
        "New Transformer.t buses=(1, 2) conns=(delta, delta) kvs=(20, 20) kvas=(5000, 5000) "
        "xhl=4 %loadloss=0\n"
        "New Reactor.earth bus1=2 z1=(0, 2000) z0=(6, 30)\n"
        "New Line.l bus1=2 bus2=3 r1=2 x1=1 r0=2 x0=1 c1=0 c0=0\n"
        "Set VoltageBases=(20)\nCalcVoltageBases",
    )
    feeder = Feeder(read_model(master, tmp_path), [Point("3", "ag")])
    period = period_of(feeder, np.array([[0.1 + 0j]]))
    (share,) = loss_method("zbus", 2).allocate(period, Options())
    # Its current passes the line's 2 ohms, and a third of it each of the reactor's 6.
    current_a = 100 / (20 / 3**0.5)
    assert share.amount == pytest.approx([50 * current_a**2 * (2 + 2) / 1e6], rel=0.01)


def test_vpx_is_refused_with_its_reason(frozen):
    feeder, _, _, period = frozen
    with pytest.raises(SettlementError, match=r"vpx cannot .* unbalanced .* balanced fault"):
        shares_of("vpx", feeder, period, "line.ridge")


# A cable ring at 20 kV with a phase-shifting transformer to low voltage.
RING = [("a", 1, 2, 2.5, 2.0, 40), ("b", 2, 3, 4.0, 3.0, 0), ("c", 2, 4, 3.0, 2.5, 90)]
RING += [("d", 4, 3, 5.0, 4.0, 20), ("e", 5, 6, 0.02, 0.01, 0)]
BUSES = ["3", "3", "4", "2", "6", "5"]


@pytest.fixture(scope="module")
def twins(tmp_path_factory):
    """The same network and meters, as balanced tables and as an OpenDSS model."""
    balanced = Network(
        tuple(Bus(str(bus), 20 if bus < 5 else 0.4) for bus in range(1, 7)),
        (Supply("1", 1.03),),
        tuple(
            Line(f"line.{name}", str(near), str(far), r, x, 300 if near == 5 else 100, b_us)
            for name, near, far, r, x, b_us in RING
        ),
        (Transformer("transformer.t", "4", "5", 0.4, 20, 0.4, 5, 3, shift_degree=30),),
    )
    script = [
        "Set DefaultBaseFrequency=50",
        "New Circuit.twin basekv=20 pu=1.03 bus1=1 r1=0 x1=1e-6 r0=0 x0=1e-6",
        "New Transformer.t buses=(4, 5) conns=(delta, wye) kvs=(20, 0.4) kvas=(400, 400) xhl=4 "
        "%loadloss=3 ppm=0",
        *(
            f"New Line.{name} bus1={near} bus2={far} r1={r} x1={x} r0={3 * r} x0={3 * x} "
            f"b1={b_us} b0={b_us} normamps={300 if near == 5 else 100}"
            for name, near, far, r, x, b_us in RING
        ),
        "Set VoltageBases=(20, 0.4)",
        "CalcVoltageBases",
    ]
    scratch = tmp_path_factory.mktemp("twins")
    (scratch / "model").mkdir()
    (scratch / "model/master.dss").write_text("\n".join(script))
    phases = ["", "abc", "abcn", "abcg", "", "abc"]
    points = [Point(*point) for point in zip(BUSES, phases, strict=True)]
    feeder = Feeder(read_model(scratch / "model/master.dss", scratch), points)
    mva = varied(np.array([1.2 + 0.4j, -1.5 + 0.1j, 0.5 + 0.2j, 0.3, 0.1 + 0.03j, -0.05]), 30)
    price = np.linspace(-5, 90, 30)
    rows = [int(bus) - 1 for bus in BUSES]
    return (
        solved_period(balanced, rows, 1000 * mva.real, 1000 * mva.imag, price),
        period_of(feeder, mva, price=price),
    )


def assert_same_shares(found, expected):
    assert [share.component for share in found] == [share.component for share in expected]
    for own, other in zip(found, expected, strict=True):
        assert own.amount == pytest.approx(other.amount, abs=1e-3)
        assert own.quantity == pytest.approx(other.quantity)


@pytest.mark.parametrize(("name", "edition"), in_each_edition(LOSS_METHODS, REVISED_LOSS_METHODS))
def test_a_balanced_network_has_the_same_loss_charges_written_either_way(name, edition, twins):
    assert_same_shares(*(recovery.loss_shares(twin, loss_method(name, edition)) for twin in twins))


@pytest.mark.parametrize(("name", "edition"), in_each_edition(ON_ANY_NETWORK))
def test_a_balanced_network_has_the_same_network_charges_written_either_way(name, edition, twins):
    cost = np.linspace(5, 30, 6)[:, None] * np.ones(30)
    method = network_method(name, edition)
    assert_same_shares(*(recovery.network_shares(twin, method, cost, cost.sum()) for twin in twins))
