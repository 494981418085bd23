import json
import pickle
from dataclasses import replace

import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

from gridsettle.errors import SettlementError
from gridsettle.grid.model.balanced import TapStep
from gridsettle.readers.files import InputFile
from gridsettle.readers.network.formats import read_network
from gridsettle.site.settings import Settings
from tests.grid.test_power_flow import every_feature
from tests.networks import converted

SETTINGS = Settings(name="x", timezone="UTC", currency="EUR")


def read(tmp_path, content):
    path = tmp_path / "net.json"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_network("net.json", [InputFile("net.json", path, SETTINGS, tmp_path)])


def set_cell(table, column, value):
    def change(net):
        net[table].loc[net[table].index[1], column] = value

    return change


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda net: pp.create_dcline(net, 3, 4, 1, 1, 0, 1, 1), "'dcline' is not modelled"),
        (lambda net: pp.create_ssc(net, 3, 0, 5), "'ssc' is not modelled: ssc:0"),
        (
            lambda net: pp.control.ConstControl(net, "trafo", "tap_pos", 0),
            "controller:0 is a ConstControl, which is not run",
        ),
        (lambda net: pp.create_switch(net, 3, 4, "b", z_ohm=0.1), "switch:8 has an impedance"),
        (set_cell("line", "length_km", 0), "line:1 has zero impedance"),
        (set_cell("line", "max_i_ka", float("nan")), "line:1 has no rating"),
        (set_cell("line", "r_ohm_per_km", float("nan")), "line:1 has no r_ohm_per_km"),
        (set_cell("line", "to_bus", 99), "line:1 is on bus 99"),
        (set_cell("trafo", "tap_dependency_table", True), "trafo:1 has no tap_side"),
        (set_cell("trafo", "tap_dependent_impedance", True), "trafo:1 has a tap-dependent"),
        (lambda net: net.update(f_hz=float("nan")), "The network has f_hz = nan"),
        (set_cell("line", "parallel", 0), "line:1 has parallel = 0"),
        (set_cell("switch", "et", "x"), "switch:1 has et = x"),
        (set_cell("trafo", "vn_lv_kv", 0.4), "trafo:1 has a 0.4 kV winding"),
        (lambda net: net.ext_grid.drop(0, inplace=True), "no supply point"),
    ],
)
def test_what_is_not_modelled_is_refused_by_name(tmp_path, change, message):
    net = pn.create_cigre_network_mv()
    change(net)
    with pytest.raises(SettlementError, match=message) as caught:
        read(tmp_path, pp.to_json(net))
    assert caught.value.where == "net.json"


def test_an_unmodelled_element_out_of_service_is_harmless(tmp_path):
    net = pn.create_cigre_network_mv()
    before = converted(net)
    pp.create_ssc(net, 3, 0, 5, in_service=False)
    assert read(tmp_path, pp.to_json(net)) == before


def test_a_network_file_cannot_run_code(tmp_path):
    marker = tmp_path / "ran"

    class Payload:
        def __reduce__(self):
            return marker.touch, ()

    document = json.loads(pp.to_json(pn.create_cigre_network_mv()))
    document["_object"]["name"] = {"_module": "os", "_class": "mkdir", "_object": str(marker)}
    assert len(read(tmp_path, json.dumps(document)).buses) == 15
    with pytest.raises(SettlementError, match="not a network in a supported format"):
        read(tmp_path, pickle.dumps(Payload()))
    assert not marker.exists()


@pytest.mark.parametrize("text", ['{"a": 1}', '{"_object": 3}', '{"bus"', "{" + '"a":{' * 10**5])
def test_other_json_is_refused(tmp_path, text):
    with pytest.raises(SettlementError, match="JSON"):
        read(tmp_path, text)


def test_csv_tables_hold_everything_that_a_pandapower_file_does(tmp_path):
    net = every_feature()
    pp.create_xward(net, 3, 1, 0.3, 0.5, -0.2, 1.5, 8, 1.02)
    pp.create_svc(net, 4, 20, -50, 1.0, 140)
    steps = tuple(TapStep("impedance:0", position, 1 + position / 50) for position in (2.0, 10.0))
    network = replace(converted(net), tap_steps=steps)
    files = []
    for kind, rows in network.to_records().items():
        assert rows, kind
        pd.DataFrame(rows[::-1]).to_csv(tmp_path / kind, index=False)
        files.append(InputFile(f"n/{kind}.csv", tmp_path / kind, SETTINGS, tmp_path))
    assert read_network("n", files) == network
