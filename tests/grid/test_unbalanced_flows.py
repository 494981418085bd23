"""Unbalanced power flows, controls and sensitivities against OpenDSS."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

from gridsettle.allocation.methods.amp_mile import use_factor
from gridsettle.grid.model.ports import node_pairs, standard_phases
from gridsettle.grid.solve import kernel_choice
from gridsettle.grid.solve.bus_voltages import BusVoltages
from tests.opendss_peer import VILLAGE, Feeder, Peer, read_model, varied
from tests.sites import REPOSITORY

pytestmark = pytest.mark.usefixtures("everything_compiled")

FEEDERS = REPOSITORY.parent / "shared" / "feeders"
PUBLIC = [
    "ieee13/IEEE13Nodeckt.dss",
    "ieee34/ieee34Mod1.dss",
    "ieee37/ieee37.dss",
    "ieee123/IEEE123Master.dss",
    "european_lv/Master.dss",
    "epri_ckt5/Master_ckt5.dss",
    "ieee8500/Master-unbal.dss",
]


def edited_village(folder, *commands):
    master = shutil.copytree(VILLAGE.parent, folder / "model") / VILLAGE.name
    master.write_text("\n".join([VILLAGE.read_text(), *commands]))
    return master


def assert_agrees_when_frozen(feeder, peer, mva):
    loss_mw = peer.step()
    grid = feeder.solve(mva[:, None], peer.positions(feeder.network, feeder.rows.device_ids))
    assert feeder.voltage_errors_pu(grid, peer).max() < 1e-6
    assert grid.system_flows().loss_mw[0] == pytest.approx(loss_mw, rel=1e-4)
    return grid


def assert_agrees_under_control(feeder, peer, mva):
    """Returns the positions, and those of OpenDSS."""
    grid = feeder.solve(mva)
    peer.follow(mva)
    losses, positions = [], []
    for _ in range(mva.shape[1]):
        losses.append(peer.step())
        positions.append(peer.positions(feeder.network, feeder.rows.device_ids))
    assert grid.system_flows().loss_mw.sum() == pytest.approx(sum(losses), rel=5e-3)
    return grid.positions, np.array(positions).T


@pytest.mark.parametrize("name", PUBLIC)
def test_public_feeders_agree_with_opendss(name, tmp_path):
    if not (FEEDERS / name).exists():
        pytest.skip("the public feeders are not beside the checkout")
    peer = Peer(FEEDERS / name, tmp_path)
    points, mva = peer.loads()
    feeder = Feeder(read_model(FEEDERS / name, tmp_path), points)
    assert_agrees_when_frozen(feeder, peer, mva)
    hours = 744 if feeder.topology.nodes < 500 else 12
    assert_agrees_under_control(feeder, Peer(FEEDERS / name, tmp_path), varied(mva, hours))


def test_every_branch_carries_what_it_does_in_opendss(village, tmp_path):
    feeder, mva = village
    peer = Peer(VILLAGE, tmp_path)
    flows = assert_agrees_when_frozen(feeder, peer, mva).branch_flows()
    for row, branch_id in enumerate(feeder.rows.branch_ids):
        side_kw = peer.side_kw(branch_id)
        at_from = np.split(np.abs(peer.currents_a(branch_id)), side_kw.size)[0]
        assert 1000 * flows.from_mw[row, 0] == pytest.approx(side_kw[0], abs=1e-3)
        assert 1000 * flows.loss_mw[row, 0] == pytest.approx(side_kw.sum(), abs=1e-3)
        assert flows.from_current_a[row, 0] == pytest.approx(at_from.max(), abs=1e-3)
    use = dict(zip(feeder.rows.branch_ids, flows.use[:, 0], strict=True))
    assert use["line.street"] == pytest.approx(np.abs(peer.currents_a("line.street")).max() / 210)
    rated_a = np.repeat([250 / 3**0.5 / 11, 250 / 3**0.5 / 0.4], 4)
    expected = np.abs(peer.currents_a("transformer.green")) / rated_a
    assert use["transformer.green"] == pytest.approx(expected.max())


@pytest.mark.parametrize(
    "commands",
    [
        ["Close Line.tie 2"],
        ["Close Line.tie 2", "Open Line.trunk 2 2"],
        ["Close Line.tie 2", "Disable Line.ridge", "Disable CapControl.bank"],
        ["Edit Transformer.green taps=(0.975, 1)", "Edit Transformer.boost_a wdg=2 rneut=0.5"],
        [
            "New Reactor.rod phases=1 bus1=pole.4 r=9 x=0",
            "Edit Load.lamp bus1=pole.1.0 kw=1.5 kvar=0",
        ],
    ],
    ids=["a loop of two sources", "a phase open", "back-fed", "taps", "an earthed neutral"],
)
def test_other_states_agree_with_opendss(commands, tmp_path):
    master = edited_village(tmp_path, *commands)
    peer = Peer(master, tmp_path)
    points, mva = peer.loads()
    assert_agrees_when_frozen(Feeder(read_model(master, tmp_path), points), peer, mva)


@pytest.mark.parametrize(
    "commands",
    [
        [],
        [
            "Edit CapControl.bank type=voltage ptratio=53 onsetting=119.6 offsetting=121.8",
            "Edit RegControl.boost_a vlimit=123.4 maxtapchange=1",
        ],
        [
            "Edit Capacitor.bank numsteps=3 kvar=(100, 100, 100)",
            "Edit CapControl.bank type=current ctratio=1 ctphase=max onsetting=45 offsetting=33",
        ],
        ["Edit Capacitor.bank conn=delta"],
    ],
    ids=["kvar", "voltage", "current, in steps", "delta"],
)
def test_controls_move_as_in_opendss_through_a_month(commands, tmp_path):
    master = edited_village(tmp_path, *commands)
    peer = Peer(master, tmp_path)
    points, mva = peer.loads()
    feeder = Feeder(read_model(master, tmp_path), points)
    found, expected = assert_agrees_under_control(feeder, peer, varied(mva, 744))
    assert np.ptp(expected, axis=1).all(), "every device moves"
    # A measurement within the solvers' tolerance of a threshold may go either way.
    assert (found == expected).mean() > 0.99


def test_an_unearthed_bank_that_is_off_is_as_if_it_were_not_there(village, tmp_path):
    feeder, mva = village
    master = edited_village(tmp_path, "Edit Capacitor.bank bus2=green.5.5.5")
    unearthed = Feeder(read_model(master, tmp_path), feeder.points)
    off = np.zeros(4)
    expected = feeder.solve(mva[:, None], off).system_flows().loss_mw
    assert unearthed.solve(mva[:, None], off).system_flows().loss_mw == pytest.approx(expected)
    assert_agrees_when_frozen(unearthed, Peer(master, tmp_path), mva)


def test_a_transformer_that_scada_opens_is_dead_on_every_winding(village):
    feeder, _ = village
    opened = Feeder(feeder.network, feeder.points, closed=(("transformer.station", False),))
    live = opened.topology.ports.energised[: len(opened.rows.bus_ids)]
    assert np.array(opened.rows.bus_ids)[live].tolist() == ["dairy", "east", "grid"]


def test_a_clock_switches_a_capacitor_across_midnight(village):
    feeder, mva = village
    (control,) = feeder.network.capacitor_controls
    timed = replace(control, follows="time", on_setting=21, off_setting=2)
    feeder = Feeder(replace(feeder.network, capacitor_controls=(timed,)), feeder.points)
    steps_on = feeder.solve(varied(mva, 24)).positions[0]
    assert np.flatnonzero(steps_on).tolist() == [0, 1, 21, 22, 23]


def test_a_control_that_cannot_rest_is_reported(village):
    feeder, mva = village
    (control,) = feeder.network.capacitor_controls
    narrow = replace(control, on_setting=330, off_setting=320)
    feeder = Feeder(replace(feeder.network, capacitor_controls=(narrow,)), feeder.points)
    hunting = feeder.controls(feeder.at_points(mva[:, None] * [0.2, 0.7])).hunting
    assert hunting[0].tolist() == [False, True]


def test_loss_factors_agree_with_finite_differences_in_opendss(village, tmp_path):
    feeder, mva = village
    peer = Peer(VILLAGE, tmp_path)
    grid = assert_agrees_when_frozen(feeder, peer, mva)
    peer.dss("set controlmode=off tolerance=1e-11")
    factors = grid.loss_factors()[feeder.point_of_meter, 0]
    for meter, factor in enumerate(factors):
        step = abs(mva[meter]) / 100
        slopes = []
        for direction in (1, 1j):
            losses = []
            for sign in (1, -1):
                peer.set_loads(mva + sign * step * direction * (np.arange(mva.size) == meter))
                losses.append(peer.step())
            slopes.append((losses[0] - losses[1]) / (2 * step))
        assert factor == pytest.approx(complex(*slopes), rel=1e-3, abs=1e-5)


@pytest.mark.parametrize("scale", [1, 4], ids=["as rated", "overloaded"])
def test_the_controls_move_alike_without_the_kernel(village, scale, monkeypatch):
    feeder, mva = village
    withdrawal_mva = feeder.at_points(scale * varied(mva, 96))
    compiled = feeder.controls(withdrawal_mva)
    monkeypatch.setattr(kernel_choice, "LEAST_VOLTAGES", np.inf)
    plain = feeder.controls(withdrawal_mva)
    assert np.ptp(plain.positions, axis=1).any()
    assert np.array_equal(plain.positions, compiled.positions)
    assert np.array_equal(plain.hunting, compiled.hunting)


def test_the_kernel_agrees_with_scipy_and_with_itself_on_other_blocks(village):
    feeder, mva = village
    mva = varied(mva, 40)
    positions = feeder.solve(mva).positions

    def results(intervals, **options):
        grid = feeder.solve(mva[:, intervals], positions[:, intervals], **options)
        cost = np.ones((len(feeder.rows.branch_ids), grid.count))
        loaded = feeder.point_of_meter
        return [
            grid.voltage_pu,
            grid.loss_factors(),
            grid.use_rates(cost, use_factor)[loaded],
            grid.use_amounts(cost, use_factor, grid.withdrawal_mva.real),
            grid.no_load_loss_mw(),
            *vars(grid.branch_flows()).values(),
            *vars(grid.system_flows()).values(),
        ]

    everything = slice(None)
    for compiled, plain, shifted in zip(
        results(everything),
        results(everything, use_kernel=False),
        results(slice(7, None)),
        strict=True,
    ):
        assert compiled == pytest.approx(plain, rel=1e-6, abs=1e-7)
        assert np.array_equal(compiled[..., 7:], shifted)


def test_a_bus_has_the_sequence_voltages_of_opendss(village, tmp_path):
    feeder, mva = village
    peer = Peer(VILLAGE, tmp_path)
    voltages = BusVoltages(assert_agrees_when_frozen(feeder, peer, mva), feeder.rows)
    vm_pu = np.abs(voltages.phasor_pu(slice(None))[:, 0])
    unbalance = voltages.unbalance_percent(slice(None))[:, 0]
    row = feeder.rows.row_of_bus
    for bus_id, kv in (("mill", 3.3), ("pole", 0.4), ("top", 11)):
        peer.dss.Circuit.SetActiveBus(bus_id)
        volts = np.array(peer.dss.Bus.Voltages()).view(complex)[:3]
        _, positive, negative = np.abs(np.fft.ifft(volts))
        assert vm_pu[row[bus_id]] == pytest.approx(positive / (kv * 1000 / 3**0.5))
        assert unbalance[row[bus_id]] == pytest.approx(100 * negative / positive, rel=1e-4)
    volts = peer.voltages_v()
    across_v = abs(volts["house", 2] - volts["house", 4])
    assert vm_pu[row["house"]] == pytest.approx(across_v / (400 / 3**0.5))
    assert np.isnan(unbalance[row["house"]])


@pytest.mark.parametrize(
    ("text", "bus_nodes", "pairs"),
    [
        ("a", (1, 2, 3, 4), [(1, 4)]),
        ("B-N", (2,), [(2, 0)]),
        ("cg", (3, 4), [(3, 0)]),
        ("ba", (1, 2, 4), [(1, 2)]),
        ("A B N", (1, 2, 4), [(1, 4), (2, 4)]),
        ("abc", (1, 2, 3, 4), [(1, 2), (2, 3), (3, 1)]),
        (None, (1, 3, 4), [(1, 4), (3, 4)]),
    ],
)
def test_phases_name_their_ports(text, bus_nodes, pairs):
    assert node_pairs(standard_phases(text), bus_nodes) == pairs


@pytest.mark.parametrize("text", ["3", "n", "aa", "ang", "L1", "-"])
def test_other_text_names_no_phases(text):
    assert standard_phases(text) is None
