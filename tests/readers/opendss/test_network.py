"""Models through the engine. Expected values are by hand, or from OpenDSS's own solution."""

import math
from dataclasses import fields, is_dataclass

import numpy as np
import pytest

from gridsettle.errors import SettlementError
from gridsettle.grid.model.unbalanced import TapChanger, Terminal
from gridsettle.grid.model.unbalanced_records import from_bytes, to_bytes
from gridsettle.readers.network.opendss import engine as compiler
from gridsettle.readers.network.opendss import worker
from tests.readers.opendss.models import (
    CIRCUIT,
    LINE,
    NAME,
    Model,
    engine,
    no_load_voltages,
    node_voltages,
    refusal,
)
from tests.sites import SAMPLES

CONNECTED = """
New Circuit.test basekv=11 pu=1.03 angle=20 bus1=Grid z1=[0.1 1] z2=[0.3 2] z0=[0.5 3]
New Vsource.back bus1=far basekv=11 angle=15 sequence=negative mvasc3=20 mvasc1=20
New Vsource.single bus1=alone.2 phases=1 basekv=0.23 angle=-120 r1=0.1 x1=0.1 r0=0.1 x0=0.1
New Vsource.pair bus1=two.1.2 phases=2 basekv=0.24 r1=0.1 x1=0.1 r0=0.1 x0=0.1
New Line.A grid town r1=0.3 x1=0.4 r0=0.9 x0=1.2 c1=300 c0=200 length=2 units=km normamps=200
New Line.b town.3.1.2 far.3.1.2 length=5280 units=ft
New Line.spur town.2 farm.2 phases=1
New Transformer.dyn buses=[town lv.1.2.3.4] conns=[delta wye] kvs=[11 0.4] kvas=[400 400]
~ xhl=4 %loadloss=1 %noloadloss=0.2 %imag=1 taps=[1.025 1] ppm=0
New Reactor.earth lv.4 phases=1 r=5 x=0
New Transformer.split phases=1 windings=3 buses=[farm.2 house.1.0 house.0.2]
~ kvs=[6.35 0.12 0.12] kvas=[25 25 25] xhl=2 xht=2 xlt=1.4 taps=[1 1.05 1.025]
New Reactor.series town mill r=0.1 x=2 normamps=150
New Capacitor.shunt mill kv=11 numsteps=2 kvar=[150 150]
New Capacitor.delta mill kv=11 kvar=100 conn=delta
New Capacitor.series mill end kv=11 kvar=9000
MakeBusList
SetBusXY town 3 4
"""
SWITCHED = f"""{CIRCUIT}{LINE}
New Line.opened town b1
New Line.one_phase town b2
New Line.state town b3
New Line.action town b4
New Line.fused town b5
New Line.reclosed town b6
New Line.relayed town b7
New Line.tie town beyond r1=1 x1=0 r0=1 x0=0 c1=0 c0=0 enabled=no
New Transformer.beyond buses=[beyond low] kvs=[11 0.42]
New Transformer.odd buses=[town odd] kvs=[11 0.69]
New Transformer.coil phases=1 buses=[town.1.2 coil.1.2] kvs=[11 0.24] conns=[delta delta]
New Transformer.live buses=[town live] kvs=[11 0.42]
New Transformer.reg phases=1 buses=[town.1 up.1] kvs=[6.35 6.35]
New RegControl.reg transformer=reg winding=2 vreg=130 ptratio=53
New RegControl.off transformer=live enabled=no reversible=yes
New Capacitor.bank town kv=11 numsteps=3 kvar=[100 100 100] states=[1 1 0]
New Capacitor.delta town kv=11 conn=delta numsteps=3 kvar=[100 100 100]
New Capacitor.off town kv=11 states=[0]
New CapControl.off capacitor=off element=line.a type=kvar
New Vsource.spare bus1=town basekv=11 enabled=no
New Load.one bus1=town kw=900 daily=undefined
New Load.two like=one
New PVSystem.roof bus1=town
Open Line.opened 2
Open Line.one_phase 1 3
New SwtControl.state line.state state=open
New SwtControl.action line.action 2 action=open
New Fuse.f line.fused fusecurve=own state=[closed open closed]
New Recloser.r line.reclosed state=open
New Relay.r line.a switchedobj=line.relayed action=open
Set VoltageBases=[11 0.4 0.208]
CalcVoltageBases
Solve
"""


@pytest.fixture(scope="module")
def connected(tmp_path_factory):
    return Model(tmp_path_factory.mktemp("connected"), CONNECTED).read()


@pytest.fixture(scope="module")
def switched_model(tmp_path_factory):
    return Model(tmp_path_factory.mktemp("switched"), SWITCHED)


@pytest.fixture(scope="module")
def switched(switched_model):
    return switched_model.read()


def test_the_matrices_and_sources_give_the_engines_voltages(connected):
    expected = node_voltages(engine(CONNECTED + "Solve"))
    assert no_load_voltages(connected) == pytest.approx(expected, rel=1e-8, abs=1e-6)


def test_ids_are_in_lower_case_and_in_order(connected):
    assert [source.source_id for source in connected.sources] == [
        "vsource.back",
        "vsource.pair",
        "vsource.single",
        "vsource.source",
    ]
    assert [branch.branch_id for branch in connected.branches] == [
        "capacitor.series",
        "line.a",
        "line.b",
        "line.spur",
        "reactor.series",
        "transformer.dyn",
        "transformer.split",
    ]
    assert [(bus.bus_id, bus.x, bus.y) for bus in connected.buses if bus.x] == [("town", 3, 4)]


def test_terminals_have_nodes_and_nameplate_ratings(connected):
    element = connected.element_of
    assert element["line.a"].terminals[0] == Terminal("grid", (1, 2, 3), 200)
    assert element["line.b"].terminals[1].nodes == (3, 1, 2)
    assert [end.nodes for end in element["reactor.earth"].terminals] == [(4,), (0,)]
    ratings = [end.rating_a for end in element["transformer.dyn"].terminals]
    assert ratings == pytest.approx([400 / math.sqrt(3) / 11, 400 / math.sqrt(3) / 0.4])
    ratings = [end.rating_a for end in element["transformer.split"].terminals]
    assert ratings == pytest.approx([25 / 6.35, 25 / 0.12, 25 / 0.12])
    lengths = [element[name].length_km for name in ("line.a", "line.b", "line.spur")]
    assert lengths == [2, pytest.approx(1.609344), None]


def test_series_admittances_leave_out_shunts_and_taps(connected):
    element = connected.element_of
    balanced = np.exp(-2j * np.pi / 3 * np.arange(3))
    current = element["line.a"].series_admittance_s @ np.r_[balanced, 0, 0, 0]
    assert current == pytest.approx(np.r_[balanced, -balanced] / (2 * (0.3 + 0.4j)))

    transformer = element["transformer.dyn"]
    rated_v = np.r_[11_000 * balanced, 0, 400 * balanced * np.exp(-1j * np.pi / 6), 0] / np.sqrt(3)
    assert transformer.series_admittance_s @ rated_v == pytest.approx(np.zeros(8), abs=1e-8)
    shorted_v = np.r_[rated_v[:4], np.zeros(4)]
    power_va = shorted_v @ np.conj(transformer.series_admittance_s @ shorted_v)
    assert power_va == pytest.approx(400e3 / (0.01 - 0.04j))

    split_v = [6350, 0, 120, 0, 0, -120]
    current = element["transformer.split"].series_admittance_s @ split_v
    assert current == pytest.approx(np.zeros(6), abs=1e-3)

    assert not element["capacitor.shunt"].series_admittance_s.any()
    for name in ("capacitor.series", "reactor.series", "reactor.earth"):
        assert np.array_equal(element[name].series_admittance_s, element[name].admittance_s)


def test_without_voltage_bases_the_ratings_give_the_levels(connected):
    assert {bus.bus_id: bus.nominal_kv for bus in connected.buses} == {
        **dict.fromkeys(["grid", "town", "far", "farm", "mill", "end"], 11),
        "lv": 0.4,
        "house": 0.208,
        "two": 0.208,
        "alone": 0.398,
    }


def test_a_listed_base_is_used_where_it_fits(switched, switched_model):
    nominal_kv = {bus.bus_id: bus.nominal_kv for bus in switched.buses}
    assert [nominal_kv[bus] for bus in ("b1", "beyond", "up")] == [11, 11, 11]
    assert [nominal_kv[bus] for bus in ("live", "low", "odd", "coil")] == [0.4, 0.4, 0.69, 0.208]
    assert any("odd (0.69 kV)" in note for note in switched_model.notes)


def test_every_way_of_opening_a_switch_is_recorded(switched):
    opened = {
        element.element_id: [end.open_conductors for end in element.terminals]
        for element in switched.elements
        if any(end.open_conductors for end in element.terminals)
    }
    everything = (0, 1, 2)
    assert opened == {
        "line.opened": [(), everything],
        "line.one_phase": [(2,), ()],
        "line.state": [everything, ()],
        "line.action": [(), everything],
        "line.fused": [(1,), ()],
        "line.reclosed": [everything, ()],
        "line.relayed": [everything, ()],
    }
    closed_s = engine(CIRCUIT + "New Line.closed grid b\nSolve\nSelect Line.closed").CktElement
    expected_s = np.array(closed_s.YPrim()).view(complex).reshape(6, 6)
    for name in opened:
        assert switched.element_of[name].admittance_s == pytest.approx(expected_s)


def test_a_disabled_line_is_kept_and_a_disabled_source_or_control_is_not(switched):
    tie = switched.element_of["line.tie"]
    assert not tie.in_service
    assert tie.admittance_s[0, 3] == pytest.approx(-1)
    assert len(switched.sources) == 1
    assert [control.control_id for control in switched.regulator_controls] == ["regcontrol.reg"]


def test_taps_and_steps_are_the_scripts_own(connected, switched):
    step = pytest.approx(0.00625)
    assert connected.element_of["transformer.dyn"].tap_changer == TapChanger(0, step, 4, -16, 16)
    assert switched.element_of["transformer.reg"].tap_changer == TapChanger(1, step, 0, -16, 16)
    bank = switched.element_of["capacitor.bank"]
    assert (bank.steps, bank.steps_on) == (3, 2)
    assert bank.admittance_s[0, 0] == pytest.approx(300e3j / 11e3**2)
    delta_s = switched.element_of["capacitor.delta"].admittance_s
    assert delta_s[0, 0] - delta_s[0, 1] == pytest.approx(300e3j / 11e3**2)
    assert switched.element_of["capacitor.off"].steps_on == 0


def test_loads_and_generation_are_counted_in_a_note(switched, switched_model):
    assert any("(load: 2, pvsystem: 1)" in note for note in switched_model.notes)


def test_supply_buses_must_be_those_of_the_sources(tmp_path):
    (source,) = Model(tmp_path, CIRCUIT + LINE).read().sources
    assert Model(tmp_path, CIRCUIT + LINE, supply_buses=[source.bus_id.upper()]).read().sources
    moved = Model(tmp_path, CIRCUIT + LINE, supply_buses=["town"])
    assert "supply_buses in site.toml names bus town" in refusal(moved.read)


def test_a_line_without_a_rating_needs_a_default(tmp_path):
    text = CIRCUIT + LINE + "~ normamps=0\nNew Reactor.r town mill r=1 x=1"
    assert "line.a has no rating" in refusal(Model(tmp_path, text).read)
    model = Model(tmp_path, text, default_rating_mva=11 * math.sqrt(3))
    assert model.read().element_of["line.a"].terminals[1].rating_a == pytest.approx(1000)
    assert any("reactor.r is rated under 10 A" in note for note in model.notes)


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("New Line.b town b linecode=absent", "line 3: OpenDSS says:"),
        ("New Line.b town b r1=0 x1=0 r0=0 x0=0", 'Line "b"'),
        ("New Vsource.v bus1=town bus2=b", "line 3: vsource.v is not connected between a bus and"),
        ("Vsource.source.frequency=50", "line 1: vsource.source is run at 50 Hz"),
        ("New Capacitor.c town numsteps=2 kvar=[100 200]", "steps of capacitor.c are not equal"),
        ("New Capacitor.c town numsteps=2 cuf=[1 2]", "steps of capacitor.c are not equal"),
        ("Vsource.source.pu=nan", "vsource.source has pu=nan"),
        ("~ length=-1", "line 2: line.a has length=-1"),
        ("Set CktModel=positive", "positive-sequence"),
    ],
)
def test_what_cannot_be_modelled_is_refused(tmp_path, text, problem):
    assert problem in refusal(Model(tmp_path, CIRCUIT + LINE + text).read)


def test_reading_writes_and_changes_no_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    marker = tmp_path / "marker"
    text = (
        f"Solve\nExport voltages ({marker}.csv)\nSave circuit dir=({marker})\nShow losses\n"
        "New Loadshape.s npts=1 mult=[1] action=dblsave\nNew Generator.g bus1=town debugtrace=yes"
    )
    # Nor is a module beside the model, or in the working folder, ever imported.
    module = f"open({str(marker)!r}, 'w')"
    (tmp_path / "opendssdirect.py").write_text(module)
    model = Model(tmp_path, {"master.dss": CIRCUIT + LINE + text, "opendssdirect.py": module})
    before = sorted(tmp_path.rglob("*"))
    assert len(model.read().elements) == 1
    assert sorted(tmp_path.rglob("*")) == before


@pytest.mark.parametrize(
    ("ending", "problem"),
    [("os._exit(139)", "OpenDSS crashed"), ("time.sleep(60)", "did not finish in 2 seconds")],
)
def test_a_crash_or_a_hang_is_placed(tmp_path, monkeypatch, ending, problem):
    stand_in = tmp_path / "worker.py"
    stand_in.write_text(f"import os, time\nos.write(2, {worker.PROGRESS!r} + b'1')\n{ending}")
    monkeypatch.setattr(worker, "__file__", str(stand_in))
    monkeypatch.setattr(compiler, "BASE_SECONDS", 2)
    message = refusal(Model(tmp_path, CIRCUIT + LINE).read)
    assert message.startswith(f"{NAME}/master.dss, line 2: ")
    assert problem in message


def test_without_the_extra_the_remedy_is_to_install_it(tmp_path, monkeypatch):
    monkeypatch.setattr(compiler, "find_spec", lambda name: None)
    assert ".[opendss]" in refusal(Model(tmp_path, CIRCUIT).read)


def exactly(item):
    """A form in which two networks are equal only if every type and bit is."""
    if is_dataclass(item):
        return type(item), [exactly(getattr(item, field.name)) for field in fields(item)]
    if isinstance(item, np.ndarray):
        return item.shape, item.dtype, item.tobytes()
    return tuple(map(exactly, item)) if isinstance(item, tuple) else repr(item)


def test_a_stored_network_comes_back_to_the_bit(connected, switched):
    for network in (connected, switched):
        assert exactly(from_bytes(to_bytes(network))) == exactly(network)


def test_a_second_reading_is_stored_as_the_same_bytes(tmp_path, connected):
    assert to_bytes(Model(tmp_path, "! again\n" + CONNECTED.upper()).read()) == to_bytes(connected)


def test_a_stored_network_opens_without_a_field_that_was_added_later(switched):
    older = to_bytes(switched).replace(b'"max_tap_change":[16],', b"")
    assert len(older) < len(to_bytes(switched))
    assert exactly(from_bytes(older)) == exactly(switched)


def test_a_damaged_or_later_record_is_refused(connected):
    data = to_bytes(connected)
    for bad in (data[:-16], data[:200], data.replace(b"network 1", b"network 2", 1)):
        with pytest.raises(SettlementError, match="stored network"):
            from_bytes(bad)


@pytest.mark.parametrize(
    ("folder", "master", "nodes"),
    [
        ("ieee13", None, 41),
        ("ieee34", "ieee34Mod1.dss", 95),
        ("ieee37", None, 117),
        ("ieee123", "IEEE123Master.dss", 278),
        ("european_lv", None, 2721),
    ],
)
def test_public_feeders_have_the_nodes_that_opendss_counts(tmp_path, folder, master, nodes):
    model = Model(tmp_path, {}, master=master)
    model.folder = SAMPLES.parent / "feeders" / folder
    if not model.folder.exists():
        pytest.skip("the public feeders are not beside the checkout")
    assert sum(map(len, model.read().nodes_of_bus.values())) == nodes
    assert not any("voltage base" in note for note in model.notes)


def test_a_whole_utility_is_read(tmp_path):
    model = Model(tmp_path, {})
    model.folder = SAMPLES.parent / "mux" / NAME
    if not model.folder.exists():
        pytest.skip("the Mux model is not beside the checkout")
    network = model.read()
    assert sum(map(len, network.nodes_of_bus.values())) == 44_043
    assert (len(network.sources), len(network.regulator_controls)) == (2, 9)
