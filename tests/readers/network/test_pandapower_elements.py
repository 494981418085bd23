"""pandapower's options, columns and rarer elements, against its own power flow."""

import copy
import json

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from pandapower.control import BinarySearchControl, ConstControl, DiscreteTapControl

from gridsettle.errors import SettlementError
from gridsettle.grid.model.assembly import Switching, build_topology
from gridsettle.grid.solve.time_series import solve_series
from gridsettle.readers.files import InputFile
from gridsettle.readers.network.formats import read_network, read_with_injections
from gridsettle.site.settings import Settings
from tests.networks import solved, withdrawals

BRANCH_TABLES = ("line", "trafo", "trafo3w", "impedance")
# An empty network takes a third of a second to make.
EMPTY = pp.create_empty_network()


def feeder(**tap):
    """110 kV, a transformer, and a cable from bus 1 to the load at bus 2."""
    net = copy.deepcopy(EMPTY)
    pp.create_buses(net, 3, [110, 20, 20])
    pp.create_ext_grid(net, 0)
    pp.create_transformer_from_parameters(net, 0, 1, 25, 110, 20, 0.4, 12, 20, 0.1, **tap)
    cable(net, 1, 2)
    pp.create_load(net, 2, 5, 1)
    return net


def cable(net, from_bus, to_bus, **more):
    return pp.create_line_from_parameters(net, from_bus, to_bus, 5, 0.2, 0.12, 250, 0.4, **more)


def three_winding(net, **more):
    low = pp.create_bus(net, 10)
    pp.create_load(net, low, 4, 1)
    values = {"vk_hv_percent": 10, "vk_mv_percent": 11, "vk_lv_percent": 12}
    values |= {f"vkr_{side}_percent": 0.3 for side in ("hv", "mv", "lv")}
    values |= {"pfe_kw": 30, "i0_percent": 0.1, **more}
    pp.create_transformer3w_from_parameters(net, 0, 1, low, 110, 20, 10, 30, 30, 30, **values)


@pytest.fixture
def opened(tmp_path):
    def open_file(net, **declared):
        path = tmp_path / "net.json"
        path.write_text(net if isinstance(net, str) else pp.to_json(net))
        sources = [{"pattern": "*", **declared}]
        settings = Settings(name="x", timezone="UTC", currency="EUR", sources=sources)
        return InputFile("net.json", path, settings, tmp_path)

    return open_file


def read(file):
    return read_network(file.name, [file])


def assert_solves_as_pandapower(network, net, **options):
    """Compare the voltages, the supply, and the loss, which only branches have."""
    grid = solved(network, withdrawals(net, network))
    pp.runpp(net, numba=False, tolerance_mva=1e-9, **options)
    assert_results_agree(grid, network, net)
    return grid


def assert_results_agree(grid, network, net):
    for row, bus in enumerate(network.buses):
        if bus.bus_id.isdecimal():
            vm_pu = np.nan_to_num(net.res_bus.vm_pu[int(bus.bus_id)])
            assert abs(grid.voltage_pu[row, 0]) == pytest.approx(vm_pu, abs=1e-6)
    flows = grid.system_flows()
    loss_mw = sum(net[f"res_{table}"].pl_mw.sum() for table in BRANCH_TABLES)
    assert flows.loss_mw[0] == pytest.approx(loss_mw, rel=1e-6)
    assert grid.branch_flows().loss_mw.sum() == pytest.approx(loss_mw, rel=1e-6)
    assert flows.supply_mw[0] == pytest.approx(net.res_ext_grid.p_mw.sum(), rel=1e-6)


def warm_line(net):
    net.line["temperature_degree_celsius"] = 80.0
    net.line["alpha"] = 0.0039
    pp.set_user_pf_options(net, consider_line_temperature=True)


def limited_generator(net):
    pp.create_gen(net, 2, 1, 1.03, min_q_mvar=-1, max_q_mvar=1)
    pp.set_user_pf_options(net, enforce_q_lims=True)


def without_angles(net):
    pp.create_transformer_from_parameters(net, 0, 2, 25, 110, 20, 0.4, 12, 20, 0.1, 30)
    pp.set_user_pf_options(net, calculate_voltage_angles=False)


def iron_loss_on_the_low_side(net):
    three_winding(net)
    pp.set_user_pf_options(net, trafo3w_losses="lv")


def wards(net):
    pp.create_ward(net, 2, 1, 0.3, 0.5, -0.2)
    pp.create_ward(net, 0, 2, 0, 1, 0)


def uneven_buses(net):
    net.bus.loc[2, "vn_kv"] = 21
    pp.create_load(net, far := pp.create_bus(net, 21), 1)
    cable(net, 2, far)


def idle_line_without_values(net):
    pp.create_line_from_parameters(net, 1, 2, 1, 0, 0, 0, np.nan, in_service=False)


def negative_resistance(net):
    pp.create_line_from_parameters(net, 1, 2, 5, -0.05, 0.4, 0, 0.4)


def tap_table(net, side="lv"):
    net.trafo[["tap_side", "tap_pos", "tap_changer_type"]] = [side, 2, "Tabular"]
    net.trafo[["tap_dependency_table", "id_characteristic_table"]] = [True, 0]
    net["trafo_characteristic_table"] = pd.DataFrame(
        {
            "id_characteristic": 0,
            "step": [1, 2, 3],
            "voltage_ratio": [0.98, 1.01, 1.05],
            "angle_deg": [0, 1.5, 2],
            "vk_percent": [11, 12.5, 14],
            "vkr_percent": [0.3, 0.45, 0.6],
        }
    )
    pp.create_transformer_from_parameters(net, 0, 2, 25, 110, 20, 0.4, 12, 20, 0.1)


def shunt_table(net):
    pp.create_shunt(net, 2, -9, step=2, step_dependency_table=True, id_characteristic_table=4)
    net["shunt_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 4, "step": [1, 2], "q_mvar": [-1, -1.5], "p_mw": 0.0}
    )


CHANGES = {
    "line temperature": warm_line,
    "reactive limits": limited_generator,
    "no angles": without_angles,
    "iron loss side": iron_loss_on_the_low_side,
    "wards": wards,
    "extended ward": lambda net: pp.create_xward(net, 2, 1, 0.3, 0.5, -0.2, 1.5, 8, 1.02),
    "compensator": lambda net: pp.create_svc(net, 2, 20, -50, 1.0, 140),
    "fixed compensator": lambda net: pp.create_svc(net, 2, 20, -50, 1, 125, controllable=False),
    "shunt that is a load": lambda net: pp.create_shunt(net, 2, 0, p_mw=3),
    "20 and 21 kV": uneven_buses,
    "idle line": idle_line_without_values,
    "open switch": lambda net: pp.create_switch(net, 1, 2, "b", closed=False, z_ohm=0.01),
    "negative resistance": negative_resistance,
    "tap table": tap_table,
    "shunt table": shunt_table,
    "load profile": lambda net: ConstControl(net, "load", "p_mw", 0),
}


@pytest.mark.parametrize("name", CHANGES)
def test_it_solves_as_in_pandapower(opened, name):
    net = feeder()
    CHANGES[name](net)
    assert_solves_as_pandapower(read(opened(net)), net)


def test_case145_has_its_shunts_as_demand_and_the_stable_solution(opened):
    net = pn.case145()
    file = opened(net)
    assert_solves_as_pandapower(read(file), net)
    assert "counts as demand" in file.notes[0]
    assert "negative resistance" in file.notes[1]


def test_a_measured_position_takes_its_step_from_the_table(opened):
    net = feeder()
    tap_table(net, "hv")
    network = read(opened(net))
    topology = build_topology(network, Switching(tap_position={"trafo:0": 3}))
    grid, _ = solve_series([topology], np.zeros(1, int), withdrawals(net, network))
    net.trafo.loc[0, "tap_pos"] = 3
    pp.runpp(net, numba=False, tolerance_mva=1e-9)
    assert_results_agree(grid, network, net)


def test_a_compensator_at_its_limit_is_a_shunt_at_its_last_angle(opened):
    net = feeder()
    pp.create_svc(net, 2, 20, -200, 1.05, 140, max_angle_degree=160)
    network = read(opened(net, reactive_limits=True))
    net.svc[["controllable", "thyristor_firing_angle_degree"]] = [False, 160.0]
    assert_solves_as_pandapower(network, net)


def test_a_station_controller_shares_a_remote_bus(opened):
    net = feeder()
    for bus in pp.create_buses(net, 2, 20):
        cable(net, 2, bus)
        pp.create_sgen(net, bus, 1)
    outputs = ("sgen", "q_mvar", [0, 1], [True, True], [0.7, 0.3])
    BinarySearchControl(net, True, *outputs, "res_bus", "vm_pu", [2], 1.0, "V_ctrl", tol=1e-10)
    assert_solves_as_pandapower(read(opened(net)), net, run_control=True)


def test_a_three_winding_tap_of_pandapower_2_acts(opened):
    net = feeder()
    tap = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": -2, "tap_step_percent": 1.5}
    three_winding(net, **tap)
    net.version = net.format_version = "2.14.0"
    network = read(opened(net))
    net.trafo3w["tap_changer_type"] = "Ratio"
    assert_solves_as_pandapower(network, net)


def test_a_tap_controller_is_noted_and_not_run(opened):
    tap = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -9, "tap_max": 9}
    net = feeder(**tap, tap_step_percent=1.5, tap_changer_type="Ratio")
    DiscreteTapControl(net, 0, 1.02, 1.04)
    file = opened(net)
    assert_solves_as_pandapower(read(file), net)
    assert file.notes[0].startswith("Controllers are not run: controller:0")

    pp.set_user_pf_options(net, run_control=True)
    with pytest.raises(SettlementError, match="controller:0 is a DiscreteTapControl"):
        read(opened(net))


@pytest.mark.parametrize(
    ("option", "value"),
    [("trafo_model", "pi"), ("distributed_slack", True), ("tdpf", True), ("derating", 0.9)],
)
def test_an_option_that_is_not_modelled_is_refused_until_it_is_ignored(opened, option, value):
    net = feeder()
    pp.set_user_pf_options(net, numba=False, **{option: value})
    with pytest.raises(SettlementError, match=f'(?s){option} = {value}.*ignore = ."{option}"'):
        read(opened(net))
    assert read(opened(net, ignore=[option])) == read(opened(feeder()))


def test_a_foreign_column_or_table_is_named(opened):
    net = feeder()
    net.line["r_winter_ohm"] = 0.1
    net.line["owner"] = "town"
    net["heaters"] = pd.DataFrame({"bus": [2], "p_mw": [1.0]})
    file = opened(net)
    read(file)
    assert file.notes == [
        "Not read, as in pandapower's own power flow: line.r_winter_ohm, heaters."
    ]
    used = {entry.name for entry in file.account.entries if entry.used}
    assert used == {"bus", "ext_grid", "line", "trafo"}

    net.format_version = "4.0.0"
    with pytest.raises(SettlementError, match=r'ignore = \["line.r_winter_ohm", "heaters"\]'):
        read(opened(net))


def test_supply_buses_move_the_supply(opened):
    net = feeder()
    net.ext_grid.drop(0, inplace=True)
    pp.create_gen(net, 0, 2, 1.01, slack=True)
    pp.create_gen(net, 1, 0, 1.02)
    file = opened(net, supply_buses=["1"])
    network, injections = read_with_injections(file.name, [file])
    assert [meter.element_id for meter in injections.found] == ["load:0", "gen:0"]

    net.gen.loc[0, "slack"] = False
    net.gen.drop(1, inplace=True)
    pp.create_ext_grid(net, 1, 1.02)
    assert_solves_as_pandapower(network, net)


def test_supply_buses_that_cannot_be_are_refused(opened):
    net = feeder(shift_degree=150)
    with pytest.raises(SettlementError, match="supply_buses names bus 99"):
        read(opened(net, supply_buses=["99"]))
    with pytest.raises(SettlementError, match="adds bus 2 to other supply points"):
        read(opened(net, supply_buses=["0", "2"]))


def test_the_default_rating_is_given_to_a_line(opened):
    net = feeder()
    net.line["max_i_ka"] = np.nan
    (line,) = read(opened(net, default_rating_mva=10)).lines
    assert line.rating_a == pytest.approx(288.675, abs=1e-3)


def test_a_file_of_pandapower_1_gets_a_true_message(opened):
    bare = {"bus": {"vn_kv": {"0": 20.0}}, "dtypes": {}}
    renamed = feeder()
    renamed.load = renamed.load.rename(columns={"p_mw": "p_kw"})
    stated = feeder()
    stated.version = stated.format_version = 1.6
    for net in (json.dumps(bare), renamed, stated):
        with pytest.raises(SettlementError, match=r"written by pandapower 1\.x"):
            read(opened(net))
