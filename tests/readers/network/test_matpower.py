"""MATPOWER's fields, columns and rules. The losses are pandapower's, or worked out beside them."""

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from pandapower.converter.matpower import to_mpc

from gridsettle.errors import SettlementError
from gridsettle.grid.model.assembly import Switching, build_topology
from gridsettle.grid.model.balanced import Supply
from tests.readers.network.transmission_files import (
    Reading,
    loss_mw,
    matpower_case,
    read,
    voltages,
)

MVA = {"2": -20, "3": 60 + 20j}
REFERENCE_OFF = ["1 0 0 99 -99 1.0 100 0 200 0", "2 20 0 99 -99 1.02 100 1 200 0"]


@pytest.fixture
def reading(tmp_path):
    return Reading(tmp_path / "case.m")


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("'2'", '"2"'),
        ("function mpc = three", "function [mpc] = three()"),
        ("mpc.baseMVA", "mpc.name = 'north; it''s 50% built', mpc.baseMVA"),
        ("mpc.baseMVA", "mpc.owners = {\n'A}%';\n'B 2'\n};\nmpc.baseMVA"),
        ("mpc.baseMVA", "mpc.gencost = [2 0 0 2 1 0]; mpc.if.map = [1 2]; mpc.f = 7;\nmpc.baseMVA"),
        ("mpc.baseMVA", "mpc.storage = []; mpc.dcline = [1 2 0 5 5];\nmpc.baseMVA"),
        ("mpc.baseMVA", "%{\n%{\n%}\nmpc.storage = [1];\n%}\n# Octave's\nmpc.baseMVA"),
        ("-360 360;\n];", "-360 ... the limits\n 360;\n];\nreturn\nmpc.baseMVA = 1;"),
    ],
)
def test_what_changes_nothing_is_read(reading, old, new):
    assert old in matpower_case()
    assert loss_mw(reading(matpower_case().replace(old, new)), MVA) == pytest.approx(
        0.641, abs=5e-4
    )


def test_each_field_is_accounted_for(reading):
    reading(matpower_case("mpc.gencost = [2 0 0 2 1 0];", "mpc.note = 'x';"))
    used = {name for name, is_used in reading.used.items() if is_used}
    assert used == {"mpc.baseMVA", "mpc.bus", "mpc.gen", "mpc.branch"}
    assert {"mpc.gencost", "mpc.note", "other columns of mpc.bus"} < reading.used.keys()


@pytest.mark.parametrize(
    ("text", "name"),
    [
        (matpower_case("mpc.switch = [1 2 0 0 1];"), "mpc.switch"),
        (matpower_case("mpc.extra.scale = 2;"), "mpc.extra.scale"),
        (matpower_case("mpc.cells = {'a', 2};"), "mpc.cells"),
        (matpower_case("mpc.dcline = [1 2 1 5 5];"), "mpc.dcline"),
        (matpower_case().replace("-360 360", "0 " * 10 + "0.1"), "mpc.branch column 22"),
    ],
)
def test_what_is_not_known_is_refused_unless_ignored(reading, text, name):
    with pytest.raises(SettlementError, match=rf'# ignore = \["{name}"\]'):
        reading(text)
    assert reading(text, ignore=[name]) == reading(matpower_case())


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("'2'", "'1'", "its version is 1"),
        ("= 100;", "= 0;", "no baseMVA"),
        ("3 1 60", "3 5 60", "row 3 of mpc.bus has a type"),
        ("3 1 60", "3.4 1 60", "row 3 of mpc.bus has no whole bus number"),
        ("2 20 0", "7 20 0", "row 2 of mpc.gen is on no bus"),
        ("0 0 1 -360", "0 0 2 -360", "row 1 of mpc.branch has a status"),
        ("0.04", "NaN", "row 2 of mpc.branch has no finite value"),
        (" 100 1 200 0", "", "mpc.gen has fewer than 8 columns"),
        ("360;\n];", "360;\n] * 2;", "may change the case"),
        ("360;\n];", "360;\n]';", "may change the case"),
        ("360;\n];", "360;\n", "may change the case"),
        ("360;\n];", "360;\n];\nmpc.bus(:, PD) = [];", "may change the case"),
        ("1 3 0 0", "1 2 0 0", "(?s)no reference bus.*# supply_buses"),
    ],
)
def test_a_value_is_never_misread(reading, old, new, message):
    with pytest.raises(SettlementError, match=message):
        reading(matpower_case().replace(old, new))


def test_a_reference_bus_without_a_generator_gives_way_to_a_pv_bus(reading):
    network = reading(matpower_case(gen=REFERENCE_OFF))
    assert loss_mw(network, MVA) == pytest.approx(1.634, abs=5e-4)
    assert "Reference bus 1 has no running generator. Bus 2 supplies" in reading.notes
    assert reading(matpower_case(gen=REFERENCE_OFF), supply_buses=["1"]).supplies == (Supply("1"),)
    assert reading(matpower_case(gen=REFERENCE_OFF[:1])).supplies == (Supply("1"),)


def test_the_last_set_point_of_a_bus_holds(reading):
    generators = ["1 0 0 9 -9 1 100 1", "2 0 0 9 -9 1.02 100 1", "2 0 0 9 -9 1.021 100 1"]
    found, _ = voltages(reading(matpower_case(gen=generators)), MVA)
    assert abs(found["2"]) == pytest.approx(1.021)
    assert "bus 2 differ in Vg" in reading.notes


def test_supply_buses_act(reading):
    assert reading(matpower_case(), supply_buses=["2"]).supplies == (Supply("2", 1.02),)
    with pytest.raises(SettlementError, match="supply_buses names bus 99"):
        reading(matpower_case(), supply_buses=["99"])


def test_gs_is_demand_and_not_loss(reading):
    text = matpower_case(
        bus=["1 3 0 0 0 0 1 1 0 220", "2 2 0 0 550 0 1 1 0 220"],
        gen=["1 0 0 999 -999 1 100 1", "2 570 0 999 -999 1 100 1"],
        branch=["1 2 0.02 0.4 0 100 0 0 0 0 1"],
    )
    # 20 MW is left for the line, which loses 0.02 x 0.2 x 0.2 pu.
    assert loss_mw(reading(text), {"2": -570}) == pytest.approx(0.08, abs=5e-4)


def test_a_tap_acts_on_a_branch_that_has_a_step(reading):
    network = reading(matpower_case("mpc.tap_changer = [2 9 1.25];"))
    assert list(network.tap_changers) == ["branch:2"]
    moved = build_topology(network, Switching(tap_position={"branch:2": 13}))
    fixed = reading(matpower_case().replace("0.10 0.02 100 0 0 0", "0.10 0.02 100 0 0 1.05"))
    assert moved.ybus.toarray() == pytest.approx(build_topology(fixed).ybus.toarray())
    with pytest.raises(SettlementError, match="names no branch's row"):
        reading(matpower_case("mpc.tap_changer = [3 9 1.25];"))


def test_iron_loss_survives_pandapowers_export(tmp_path):
    net = pp.create_empty_network()
    high, low = pp.create_buses(net, 2, [110, 20])
    pp.create_ext_grid(net, high)
    pp.create_transformer(net, high, low, "25 MVA 110/20 kV")
    to_mpc(net, str(tmp_path / "case.mat"), init="flat")
    iron_mw = net.trafo.pfe_kw[0] / 1000
    assert loss_mw(read(tmp_path / "case.mat"), {}) == pytest.approx(iron_mw, rel=1e-3)


def test_a_device_in_a_mat_file_is_refused_by_name(tmp_path):
    net = pn.example_simple()
    pp.create_svc(net, 5, 1, -10, 1, 140)
    to_mpc(net, str(tmp_path / "case.mat"), init="flat")
    with pytest.raises(SettlementError, match=r"mpc\.svc is not known"):
        read(tmp_path / "case.mat")


def test_a_damaged_mat_file_is_refused(tmp_path):
    (tmp_path / "case.mat").write_bytes(b"MATLAB 5.0" + np.random.default_rng(1).bytes(300))
    with pytest.raises(SettlementError, match="not a MATPOWER case"):
        read(tmp_path / "case.mat")
