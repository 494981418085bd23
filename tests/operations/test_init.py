"""A new site around a network model."""

import re
import shutil
import zipfile
from datetime import date

import pandapower as pp
import pandapower.networks as pn
import pypowsybl
import pytest

from gridsettle.data_contracts.registry import Meters
from gridsettle.errors import SettlementError
from gridsettle.operations.init import init_from_network
from gridsettle.readers.files import InputFile
from gridsettle.readers.network.opendss.metered import phases_of
from gridsettle.readers.tabular.records import read_records
from gridsettle.site.folder import Site
from tests.sites import FILES, NETWORK, Folder, prices, readings, tariff

DAY = f"{date.today().year}-01-01"
FEEDER = """New Circuit.test basekv=11 bus1=grid
New Line.A grid town length=2 units=km
New Transformer.T buses=[town lv.1.2.3.4] conns=[delta wye] kvs=[11 0.4]
New Reactor.earth lv.4 phases=1 r=5 x=0
New Transformer.split phases=1 windings=3 buses=[town.2 h.1.0 h.0.2] kvs=[6.35 0.12 0.12]
New Load.Mill bus1=town conn=delta
New Load.house phases=1 bus1=lv.2.4
New Load.oven phases=1 bus1=h.1.2
New Load.lights phases=2 bus1=h
New Load.floating bus1=town.1.2.3.4
New Load.lost phases=1 bus1=h.3
New Load.gone bus1=town enabled=no
New PVSystem.roof phases=1 bus1=lv.3
New Generator.hydro bus1=town
New Storage.battery bus1=lv.1.2.3.4
"""
CASE = """function mpc = feeder
mpc.baseMVA = 10;
mpc.bus = [1 3 0 0 0 0 1 1 0 20; 2 1 0.9 0 0 0 1 1 0 20; 3 2 0 0 0 0 1 1 0 20];
mpc.gen = [1 0 0 9 -9 1 100 1; 3 1 0 9 -9 1 100 0; 3 1 0 9 -9 1 100 1];
mpc.branch = [1 2 0.1 0.1 0 0 0 0 0 0 1; 2 3 0.1 0.1 0 5 0 0 0 0 1];
"""
RAW = """0, 100.00, 33, 0, 0, 50.00


1,'A',110.0,3,1,1,1,1.0,0.0
2,'B',110.0,1,1,1,1,1.0,0.0
0 / END OF BUS DATA
2,'1',1,1,1,5.0,1.0,0,0,0,0,1,1
0 / END OF LOAD DATA
0 / END OF FIXED SHUNT DATA
1,'1',0,0,99,-99,1.0,0,100,0,1,0,0,1,1,100,99,-99,1,1.0
0 / END OF GENERATOR DATA
1,2,'1',0.01,0.1,0,50,0,0,0,0,0,0,1,1,0,1,1.0
0 / END OF BRANCH DATA
0 / END OF TRANSFORMER DATA
Q
"""


@pytest.fixture
def site(tmp_path):
    return Folder(tmp_path / "new" / "site")


@pytest.fixture
def models(tmp_path):
    return Folder(tmp_path / "models")


def meters(site, *columns, name="meters.csv"):
    """The drafted rows, as a settlement reads them."""
    file = InputFile(name, site.root / name, Site.at(site.root).settings(), site.root.parent)
    return read_records(file, Meters).select(columns or ("meter_id", "bus_id", "kind")).rows()


def text(site, name):
    return (site.root / name).read_text()


def test_an_opendss_master_brings_its_folder_and_is_declared(site, models):
    master = models.write("Summer.dss", "Redirect parts/feeder.dss")
    models.write("winter.dss", "Redirect parts/feeder.dss")
    models.write("parts/feeder.dss", FEEDER)
    output = site.ok("init", "--network", master)
    assert text(site, f"network/{DAY}/parts/feeder.dss") == FEEDER
    assert [layout.master for layout in Site.at(site.root).settings().sources] == ["Summer.dss"]
    assert meters(site, "meter_id", "bus_id", "kind", "phases") == [
        ("generator.hydro", "town", "generator", "abcn"),
        ("load.floating", "town", "load", "?1.2.3.4"),
        ("load.house", "lv", "load", "bn"),
        ("load.lights", "h", "load", "abn"),
        ("load.lost", "h", "load", "cn"),
        ("load.mill", "town", "load", "abc"),
        ("load.oven", "h", "load", "ab"),
        ("pvsystem.roof", "lv", "generator", "cg"),
        ("storage.battery", "lv", "storage", "abcn"),
    ]
    assert text(site, "costs.csv") == (
        "branch_id,annual_cost,kind,from_bus,to_bus,length_km\n"
        "line.a,,line,grid,town,2.0\n"
        "transformer.split,,transformer,town,h,\n"
        "transformer.t,,transformer,town,lv,\n"
    )
    for said in (
        "connection of load.floating cannot be written",
        "load.lost is on a bus or phase",
        "given no meter: load.gone",
        f"{DAY}, which must not be after the first month",
    ):
        assert said in output


@pytest.mark.parametrize(
    ("nodes", "phases", "is_delta", "bus_nodes", "expected"),
    [
        ([0, 2], 1, False, (1, 2), "bn"),
        ([4, 1], 1, False, (1, 4), "an"),
        ([3, 1], 1, True, (1, 2, 3), "ac"),
        ([1, 0], 1, True, (1, 2, 3), "an"),
        ([3, 1, 2, 0], 3, False, (1, 2, 3, 4), "abcg"),
        ([1, 2, 3], 2, True, (1, 2, 3), None),
        ([1, 2, 3], 2, False, (1, 2, 3), None),
        ([1, 1], 1, False, (1,), None),
        ([5, 0], 1, False, (1, 5), None),
        ([4, 0], 1, False, (1, 4), None),
    ],
)
def test_connections_are_written_as_phases(nodes, phases, is_delta, bus_nodes, expected):
    assert phases_of(nodes, phases, is_delta, bus_nodes) == expected


def test_ids_that_look_like_formulas_go_into_workbooks_as_text(site, tmp_path):
    import openpyxl

    with zipfile.ZipFile(tmp_path / "model.zip", "w") as archive:
        archive.writestr(
            "top/master.dss", "New Circuit.c bus1=a\nNew Line.l a +1+1\nNew Load.l bus1=+1+1"
        )
    init_from_network(site.root, tmp_path / "model.zip")
    assert (site.root / f"network/{DAY}.zip").exists()
    assert not (site.root / "meters.csv").exists()
    assert meters(site, name="meters.xlsx") == [("load.l", "+1+1", "load")]
    cell = openpyxl.load_workbook(site.root / "costs.xlsx").active["E2"]
    assert (cell.value, cell.data_type) == ("+1+1", "s")


def test_a_pandapower_site_is_refused_until_its_costs_are_filled_in(site, models):
    net = pp.create_empty_network()
    high, middle, low, far = (pp.create_bus(net, kv) for kv in (110, 20, 10, 20))
    pp.create_ext_grid(net, high)
    pp.create_transformer3w(net, high, middle, low, "63/25/38 MVA 110/20/10 kV")
    pp.create_line(net, middle, far, 1.5, "NA2XS2Y 1x240 RM/25 12/20 kV")
    pp.create_load(net, far, 1)
    pp.create_load(net, low, 1)
    pp.create_load(net, low, 1, in_service=False)
    pp.create_sgen(net, far, 1)
    init_from_network(site.root, models.write("net.json", pp.to_json(net)))
    ids = {"007": "load:0", "shop": "load:1", "pv": "sgen:0"}
    assert meters(site) == [
        ("load:0", "3", "load"),
        ("load:1", "2", "load"),
        ("sgen:0", "3", "generator"),
    ]
    assert text(site, "costs.csv").splitlines()[1:] == [
        "line:0,,line,1,3,1.5",
        "trafo3w:0,,transformer,,,",
    ]

    (site.root / f"network/{DAY}.json").rename(site.root / "network/2016-01-01.json")
    site.write(f"tariffs/{DAY[:4]}.toml", tariff())
    energy = readings(zone="UTC")
    site.write("inbox/meter/1.parquet", energy.with_columns(energy["meter_id"].replace(ids)))
    site.write("inbox/prices/1.parquet", prices(zone="UTC"))
    assert "annual_cost of line:0 is blank" in site.refusal()
    site.write("costs.csv", re.sub(r":0,,", ":0,1000,", text(site, "costs.csv")))
    site.settle()
    assert site.value("SELECT count(DISTINCT account_id) FROM billing.charges") == 3


def test_a_matpower_case_is_drafted_even_without_ratings(site, models):
    said = " ".join(init_from_network(site.root, models.write("case.m", CASE)))
    assert meters(site) == [("load:2", "2", "load"), ("gen:3", "3", "generator")]
    assert "supply, and given no meter: gen:1" in said
    assert "1 branches have no rating" in said
    assert not Site.at(site.root).settings().sources


def test_a_raw_file_gives_its_loads(site, models):
    init_from_network(site.root, models.write("case.raw", RAW))
    assert meters(site, "bus_id", "kind") == [("2", "load")]


def test_a_setting_that_the_model_needs_is_declared_on_the_command_line(site, tmp_path):
    model = tmp_path / "model.zip"
    pypowsybl.network.create_ieee14().save(str(model), "CGMES")
    assert re.search(r"(?s)supply_buses.*--declare", str(site.cli("init", "--network", model)[0]))
    generators = pypowsybl.network.load(str(model)).get_generators(all_attributes=True)
    slack = generators.bus_breaker_bus_id.iloc[0]
    site.ok("init", "--network", model, "--declare", f'supply_buses = ["{slack}"]')
    assert Site.at(site.root).settings().sources[0].supply_buses == (slack,)
    # The IEEE 14-bus case has 11 loads, and 4 generators beside its slack.
    assert sorted(meters(site, "kind")) == [("generator",)] * 4 + [("load",)] * 11


def test_tables_have_no_loads_so_their_buses_are_listed(site, models):
    for name, content in FILES.items():
        models.write(name, content)
    said = " ".join(init_from_network(site.root, models.root / NETWORK))
    assert "no loads or generators" in said
    assert text(site, "meters.csv") == "meter_id,account_id,bus_id,kind\n,,1,\n,,2,\n,,3,\n,,4,\n"


def test_a_refused_model_leaves_no_site(site, models):
    master = models.write("master.dss", FEEDER + "New Fault.f bus1=town")
    with pytest.raises(SettlementError, match=r"models/master\.dss, line 16.*fault\.f"):
        init_from_network(site.root, master)
    with pytest.raises(SettlementError, match="There is no file or folder"):
        init_from_network(site.root, models.root / "absent")
    with pytest.raises(SettlementError, match="--declare"):
        init_from_network(site.root, master, ["colour = 1"])
    assert not site.root.parent.exists()


def test_a_link_out_of_the_models_folder_is_not_followed(site, models, tmp_path):
    master = models.write("master.dss", "Redirect linked.dss")
    (tmp_path / "outside.dss").write_text(FEEDER)
    (models.root / "linked.dss").symlink_to(tmp_path / "outside.dss")
    with pytest.raises(SettlementError, match="not a plain file inside"):
        init_from_network(site.root, master)


def test_a_failure_while_writing_leaves_no_site(site, models, monkeypatch):
    def full_disk(*paths):
        raise OSError("No space left on device")

    model = models.write("net.json", pp.to_json(pn.case9()))
    monkeypatch.setattr(shutil, "copyfile", full_disk)
    with pytest.raises(OSError, match="No space"):
        init_from_network(site.root, model)
    assert not site.root.parent.exists()
