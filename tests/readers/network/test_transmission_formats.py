import re

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pypowsybl
import pytest
from pandapower.converter.matpower import to_mpc

from gridsettle.errors import SettlementError
from gridsettle.readers.network.pandapower_json import read_pandapower
from tests.networks import solved, withdrawals
from tests.readers.network.transmission_files import opened, phasor, read, voltages
from tests.sites import sample


@pytest.mark.parametrize("case", [pn.case14, pn.case118, pn.case1354pegase])
def test_reactive_limits_agree_with_pandapower(tmp_path, case):
    net = case()
    (tmp_path / "net.json").write_text(pp.to_json(net))
    network = read_pandapower(opened(tmp_path / "net.json", tmp_path, reactive_limits=True))
    grid = solved(network, withdrawals(net, network))
    pp.runpp(net, numba=False, enforce_q_lims=True, init="dc")
    expected = net.res_bus.vm_pu.loc[[int(bus.bus_id) for bus in network.buses]].to_numpy()
    assert np.abs(grid.voltage_pu[:, 0]) == pytest.approx(expected, abs=1e-6)


def test_a_matpower_mat_file_solves_as_in_pandapower(tmp_path):
    net = pn.case118()
    net.trafo[["i0_percent", "pfe_kw"]] = 0.0
    pp.runpp(net, numba=False, init="dc")
    case = to_mpc(net, str(tmp_path / "case.mat"), init="flat")["mpc"]
    mva = {f"{row[0]:.0f}": complex(row[2], row[3]) for row in case["bus"]}
    for bus, mw in case["gen"][1:, :2]:
        mva[f"{bus:.0f}"] -= mw
    found, _ = voltages(read(tmp_path / "case.mat"), mva)
    expected = phasor(net.res_bus.vm_pu, net.res_bus.va_degree)
    assert [found[str(at + 1)] for at in range(118)] == pytest.approx(expected.tolist(), abs=1e-6)


CASE = """function mpc = feeder
% mpc.bus = [ 9 9 9 ];
mpc.version = '2';
mpc.baseMVA = 10;
mpc.bus = [ %% kW
  1 3 0 0 0 0 1 1 0 20 1 1.1 0.9;  2, 1, 900, 0, 0, 0, 1, 1, 0, 20, 1, 1.1, 0.9
];
mpc.gen = [1 0 0 Inf -Inf 1 100 1 10 0];
mpc.branch = [ %% ohms
  1 2 40 0 0 5 0 0 0 0 1 -360 360;
];
[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
    VA, BASE_KV] = idx_bus;
Vbase = mpc.bus(1, BASE_KV) * 1e3;
Sbase = mpc.baseMVA * 1e6;
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (Vbase^2 / Sbase);
mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;
"""


def test_a_matpower_case_in_ohms_is_converted(tmp_path):
    (tmp_path / "case.m").write_text(CASE)
    # 900 kW through 40 ohms at 20 kV: v (1 - v) = 0.09.
    assert voltages(read(tmp_path / "case.m"), {"2": 0.9})[0]["2"] == pytest.approx(0.9)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("Vbase^2 / Sbase", "Vbase^2 / Sbase / 2", "is not understood"),
        ("* 1e3;", "* 1e2;", "is not understood"),
        ("mpc.bus(:, [PD, QD]) =", "mpc.bus(:, [GS, BS]) =", "is not understood"),
        ("Sbase =", "disp(1); Sbase =", "'disp\\(1\\)' may change the case"),
        ("1 2 40 0 0 5", "1 2 40 0 0 0", "default_rating_mva"),
        ("1 2 40", "1 2 80/2", "not a MATPOWER case"),
        ("Sbase =", "mpc.dcline = [1 2 1];\nSbase =", "'dcline' is not modelled"),
    ],
)
def test_a_matpower_case_is_never_misread(tmp_path, old, new, message):
    (tmp_path / "case.m").write_text(CASE.replace(old, new))
    with pytest.raises(SettlementError, match=message):
        read(tmp_path / "case.m")


def test_the_raw_sample_solves_to_the_voltages_it_holds(tmp_path):
    path = sample("networks/IEEE_30_bus.raw")
    sections = re.split(r"(?m)^0 /.*\n", path.read_text().split("\n", 3)[3])
    buses, loads, _, generators = (
        [line.split(",") for line in part.splitlines()] for part in sections[:4]
    )
    mva = {row[0].strip(): complex(float(row[5]), float(row[6])) for row in loads}
    mva["2"] -= float(generators[1][2])
    found, _ = voltages(read(path, tmp_path, default_rating_mva=100), mva)
    # Bus 2 is at its reactive limit, below its set point.
    assert found == {
        row[0].strip(): pytest.approx(phasor(float(row[7]), float(row[8])), abs=2e-5)
        for row in buses
    }


RAW = """0, 100.00, 33, 0, 0, 50.00


1,'A',110.0,3,1,1,1,1.0,0.0
2,'B',20.0,1,1,1,1,1.0,0.0
0 / END OF BUS DATA
0 / END OF LOAD DATA
0 / END OF FIXED SHUNT DATA
1,'1',0,0,99,-99,1.0,0,100,0,1,0,0,1,1,100,99,-99,1,1.0
0 / END OF GENERATOR DATA
0 / END OF BRANCH DATA
1,2,0,'1',1,1,2,25000.0,0.001,2,'T',1,1,1.0
0.01,0.3,100.0
1.0,0.0,0.0,40.0,0,0,0,0,1.1,0.9,1.1,0.9,33,0,0,0
1.0,0.0
0 / END OF TRANSFORMER DATA
Q
"""


def test_iron_loss_survives_a_raw_file(tmp_path):
    (tmp_path / "case.raw").write_text(RAW)
    assert voltages(read(tmp_path / "case.raw"), {})[1].loss_mw == pytest.approx([0.025])


def powsybl_case(source, slack):
    """PowSyBl's own load flow: its voltages, and the withdrawals that gave them."""
    options = {
        "slackBusSelectionMode": "NAME",
        "slackBusesIds": source.get_bus_breaker_view_buses().bus_id[slack],
        "newtonRaphsonConvEpsPerEq": "1e-10",
    }
    parameters = pypowsybl.loadflow.Parameters(
        distributed_slack=False,
        read_slack_bus=False,
        write_slack_bus=False,
        provider_parameters=options,
    )
    assert pypowsybl.loadflow.run_ac(source, parameters)[0].status.name == "CONVERGED"
    mva = {}
    for row in source.get_loads(all_attributes=True).itertuples():
        mva[row.bus_breaker_bus_id] = mva.get(row.bus_breaker_bus_id, 0) + complex(row.p0, row.q0)
    for row in source.get_generators(all_attributes=True).itertuples():
        mva[row.bus_breaker_bus_id] = mva.get(row.bus_breaker_bus_id, 0) - complex(
            row.target_p, 0 if row.voltage_regulator_on else row.target_q
        )
    for row in source.get_boundary_lines().itertuples():
        mva[row.pairing_key] = complex(row.p0, row.q0)
    buses = source.get_bus_breaker_view_buses()
    nominal = source.get_voltage_levels().nominal_v[buses.voltage_level_id].to_numpy()
    return mva, phasor(buses.v_mag / nominal, buses.v_angle).to_dict()


@pytest.mark.parametrize("name", ["ieee14", "micro_grid_be_network"])
def test_cgmes_solves_as_in_powsybl(tmp_path, name):
    """The MicroGrid has iron loss, three windings, a phase shifter, borders and remote control."""
    # Without its references to a boundary set, the export stands alone.
    example = getattr(pypowsybl.network, f"create_{name}")().save_to_string("XIIDM")
    plain = re.sub(r"(?s)<iidm:property [^>]*/>|<iidm:extension .*?</iidm:extension>", "", example)
    pypowsybl.network.load_from_string("plain.xiidm", plain).save(
        str(tmp_path / "model.zip"), "CGMES"
    )
    source = pypowsybl.network.load(str(tmp_path / "model.zip"))
    generators = source.get_generators(all_attributes=True).query("voltage_regulator_on")
    slack = generators.bus_breaker_bus_id[
        generators.bus_breaker_bus_id == generators.regulated_bus_breaker_bus_id
    ].iloc[0]
    with pytest.raises(SettlementError, match="supply_buses"):
        read(tmp_path / "model.zip")
    network = read(tmp_path / "model.zip", supply_buses=[slack], default_rating_mva=100)
    mva, expected = powsybl_case(source, slack)
    found, flows = voltages(network, mva)
    turn = found[slack] / expected[slack]
    assert {bus: found[bus] / turn for bus in expected} == pytest.approx(expected, abs=1e-6)
    assert any(branch.g_from_pu for branch in network.impedances) == (name != "ieee14")
    assert flows.loss_mw[0] > 0
