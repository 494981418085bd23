"""CGMES models that pypowsybl writes, against its own load flow, and with their XML changed."""

import re
import zipfile

import pypowsybl
import pytest

from gridsettle.errors import SettlementError
from gridsettle.grid.model.assembly import Switching, build_topology
from gridsettle.readers.network.formats import read_network, read_with_injections
from tests.readers.network.transmission_files import opened, phasor, read, voltages

pytestmark = pytest.mark.filterwarnings("error::DeprecationWarning:pypowsybl.*")
MVA = {"B3": 60 + 20j}


def feeder():
    """A slack at B1 feeds a load at B3 through B2, and over a longer line."""
    source = pypowsybl.network.create_empty()
    for number in "123":
        source.create_substations(id=f"S{number}")
        source.create_voltage_levels(
            id=f"V{number}", substation_id=f"S{number}", topology_kind="BUS_BREAKER", nominal_v=110
        )
        source.create_buses(id=f"B{number}", voltage_level_id=f"V{number}")
    for near, far, r in ("121", "232", "139"):
        ends = {"voltage_level1_id": f"V{near}", "voltage_level2_id": f"V{far}"}
        ends |= {"bus1_id": f"B{near}", "bus2_id": f"B{far}"}
        source.create_lines(id=f"L{near}{far}", r=int(r), x=3 * int(r), **ends)
    source.create_loads(id="LOAD", **at(3), p0=60, q0=20)
    add_generator(source, "SLACK", 1, 110)
    source.create_extensions("referencePriorities", id="SLACK", priority=1)
    return source


def at(number):
    return {"voltage_level_id": f"V{number}", "bus_id": f"B{number}"}


def add_generator(source, name, number, kv):
    source.create_generators(
        id=name, **at(number), min_p=0, max_p=99, target_p=0, target_v=kv, voltage_regulator_on=True
    )


def add_compensator(source, siemens=0.01, mode="VOLTAGE"):
    source.create_static_var_compensators(
        id="SVC",
        **at(3),
        b_min=-siemens,
        b_max=siemens,
        regulating=True,
        regulation_mode=mode,
        target_v=110,
        target_q=-12,
    )


def saved(source, tmp_path, version="16", **changes):
    """Write the profiles. A keyword like `EQ=(old, new)` replaces a pattern in one of them."""
    source.save(str(tmp_path / "plain.zip"), "CGMES", {"iidm.export.cgmes.cim-version": version})
    with (
        zipfile.ZipFile(tmp_path / "plain.zip") as plain,
        zipfile.ZipFile(tmp_path / "model.zip", "w") as archive,
    ):
        for name in plain.namelist():
            text = plain.read(name).decode()
            if change := changes.get(name.removesuffix(".xml").rpartition("_")[2]):
                text, count = re.subn(*change, text, flags=re.DOTALL)
                assert count
            archive.writestr(name, text)
    return tmp_path / "model.zip"


def adding(xml):
    return "</rdf:RDF>", f"{xml}</rdf:RDF>"


def equipment(kind, properties=""):
    """The changes that put one more piece of equipment on B3."""
    return {
        "EQ": adding(
            f'<cim:{kind} rdf:ID="_NEW"><cim:Equipment.EquipmentContainer rdf:resource="#_V3"/>'
            "<cim:IdentifiedObject.name>new</cim:IdentifiedObject.name>"
            f'{properties}</cim:{kind}><cim:Terminal rdf:ID="_END">'
            '<cim:Terminal.ConductingEquipment rdf:resource="#_NEW"/></cim:Terminal>'
        ),
        "TP": adding(
            '<cim:Terminal rdf:about="#_END"><cim:Terminal.TopologicalNode rdf:resource="#_B3"/>'
            "</cim:Terminal>"
        ),
    }


def assert_solves_as(source, network, mva=MVA):
    options = {
        "slackBusSelectionMode": "NAME",
        "slackBusesIds": "V1_0",
        "newtonRaphsonConvEpsPerEq": "1e-10",
    }
    parameters = pypowsybl.loadflow.Parameters(
        distributed_slack=False, read_slack_bus=False, provider_parameters=options
    )
    assert pypowsybl.loadflow.run_ac(source, parameters)[0].status.name == "CONVERGED"
    buses = source.get_bus_breaker_view_buses()
    expected = phasor(buses.v_mag / 110, buses.v_angle).to_dict()
    found, _ = voltages(network, mva)
    assert {bus: found[bus] for bus in expected} == pytest.approx(expected, abs=1e-6)


def rated(path, **layout):
    return read(path, default_rating_mva=100, **layout)


@pytest.mark.parametrize(
    ("siemens", "mode"), [(0.01, "VOLTAGE"), (0.001, "VOLTAGE"), (0.01, "REACTIVE_POWER")]
)
def test_a_static_var_compensator(tmp_path, siemens, mode):
    source = feeder()
    add_compensator(source, siemens, mode)
    assert_solves_as(source, rated(saved(source, tmp_path)))


def test_a_compensators_slope_is_refused_by_name(tmp_path):
    source = feeder()
    add_compensator(source)
    with pytest.raises(SettlementError, match="slope of the static var compensator SVC"):
        rated(saved(source, tmp_path, EQ=(r"slope>0<", "slope>0.1<")))


def test_generators_share_a_remote_bus_by_their_percentages(tmp_path):
    source = feeder()
    for name, number, percent in (("NEAR", 3, 80), ("FAR", 2, 20)):
        add_generator(source, name, number, 109)
        source.update_generators(id=name, regulated_element_id="LOAD")
        source.create_extensions("coordinatedReactiveControl", generator_id=name, q_percent=percent)
    shares = "".join(
        f'<cim:SynchronousMachine rdf:about="#_{name}"><cim:SynchronousMachine.qPercent>{percent}'
        "</cim:SynchronousMachine.qPercent></cim:SynchronousMachine>"
        for name, percent in (("NEAR", 80), ("FAR", 20))
    )
    assert_solves_as(source, rated(saved(source, tmp_path, EQ=adding(shares))))


def test_a_negative_resistance(tmp_path):
    source = feeder()
    source.update_lines(id="L12", r=-0.5)
    assert_solves_as(source, rated(saved(source, tmp_path)))


def test_equipment_out_of_service_is_cut_off(tmp_path):
    source = feeder()
    change = adding(
        '<cim:Equipment rdf:about="#_L13">'
        "<cim:Equipment.inService>false</cim:Equipment.inService></cim:Equipment>"
    )
    network = rated(saved(source, tmp_path, SSH=change))
    source.remove_elements("L13")
    assert_solves_as(source, network)


def test_an_equivalent_shunt_is_demand(tmp_path):
    admittance = (
        "<cim:EquivalentShunt.g>0.001</cim:EquivalentShunt.g>"
        "<cim:EquivalentShunt.b>0.002</cim:EquivalentShunt.b>"
    )
    (shunt,) = rated(saved(feeder(), tmp_path, **equipment("EquivalentShunt", admittance))).shunts
    assert (shunt.p_mw, shunt.q_mvar) == pytest.approx((12.1, -24.2))
    assert shunt.is_demand


def boundary_set():
    """The two profiles that define a border node, by their names."""
    template = (
        '<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#" '
        'xmlns:cim="http://iec.ch/TC57/2013/CIM-schema-cim16#" '
        'xmlns:entsoe="http://entsoe.eu/CIM/SchemaExtension/3/1#" '
        'xmlns:md="http://iec.ch/TC57/61970-552/ModelDescription/1#">'
        '<md:FullModel rdf:about="urn:uuid:{0}"><md:Model.profile>http://entsoe.eu/CIM/{0}/3/1'
        "</md:Model.profile><md:Model.modelingAuthoritySet>border</md:Model.modelingAuthoritySet>"
        "</md:FullModel>{1}</rdf:RDF>"
    )
    name = "<cim:IdentifiedObject.name>BORDER</cim:IdentifiedObject.name>"
    point = (
        f'<cim:Line rdf:ID="_CORRIDOR">{name}</cim:Line><cim:ConnectivityNode rdf:ID="_POINT">'
        f'{name}<cim:ConnectivityNode.ConnectivityNodeContainer rdf:resource="#_CORRIDOR"/>'
        "<entsoe:ConnectivityNode.boundaryPoint>true</entsoe:ConnectivityNode.boundaryPoint>"
        "</cim:ConnectivityNode>"
    )
    node = (
        f'<cim:TopologicalNode rdf:ID="_NODE">{name}'
        '<cim:TopologicalNode.BaseVoltage rdf:resource="#_110_BV"/></cim:TopologicalNode>'
        '<cim:ConnectivityNode rdf:about="#_POINT">'
        '<cim:ConnectivityNode.TopologicalNode rdf:resource="#_NODE"/></cim:ConnectivityNode>'
    )
    return {
        "EQ_BD.xml": template.format("EquipmentBoundaryOperation", point),
        "TP_BD.xml": template.format("TopologyBoundary", node),
    }


@pytest.mark.parametrize("has_boundary_set", [False, True])
def test_an_equivalent_injection_holds_its_voltage_and_needs_a_meter(tmp_path, has_boundary_set):
    source = feeder()
    source.create_boundary_lines(
        id="TIE", **at(3), p0=0, q0=0, r=1, x=5, g=0, b=0, pairing_key="BORDER"
    )
    generation = (
        r"(<iidm:(?:boundary|dangling)Line )",
        r'\1generationVoltageRegulationOn="true" generationTargetP="10" generationTargetV="111" ',
    )
    text = re.sub(*generation, source.save_to_string("XIIDM"))
    source = pypowsybl.network.load_from_string("model.xiidm", text)
    changes = {"SSH": (r"(?<=<cim:EquivalentInjection\.p>)[^<]+", "-10")}
    if has_boundary_set:
        source.add_elements_properties(id="TIE", **{"CGMES.TopologicalNode_Boundary": "NODE"})
        changes["TP"] = ('<cim:TopologicalNode rdf:ID="_NODE">.*?</cim:TopologicalNode>', "")
    path = saved(source, tmp_path, **changes)
    with zipfile.ZipFile(path, "a") as archive:
        for name, profile in boundary_set().items() if has_boundary_set else ():
            archive.writestr(name, profile)
    file = opened(path, tmp_path, default_rating_mva=100)
    network, injections = read_with_injections(file.name, [file])
    (border,) = (unit for unit in injections.found if unit.kind == "generator")
    assert (border.bus_id == "BORDER") == has_boundary_set
    assert_solves_as(source, network, MVA | {border.bus_id: -10})
    assert f"exchanged with other networks at bus {border.bus_id}" in file.notes[0]


@pytest.mark.parametrize(
    ("changes", "name", "message"),
    [
        (equipment("FrequencyConverter"), "FrequencyConverter", "is not modelled: NEW"),
        (equipment("VsConverter"), "VsConverter", "DC links are not modelled"),
        (equipment("SeriesCompensator"), "SeriesCompensator", "left out SeriesCompensator NEW"),
        ({"EQ": adding('<cim:Novelty rdf:ID="_X"/>')}, "Novelty", "Novelty is not known"),
    ],
)
def test_what_the_library_drops_is_refused_by_name(tmp_path, changes, name, message):
    source = feeder()
    path = saved(source, tmp_path, **changes)
    with pytest.raises(SettlementError, match=rf'(?s){message}.*# ignore = \["{name}"\]'):
        rated(path)
    assert_solves_as(source, rated(path, ignore=[name]))


def test_each_class_is_accounted_for(tmp_path):
    path = saved(feeder(), tmp_path, "100", **equipment("PowerElectronicsConnection"))
    file = opened(path, tmp_path, default_rating_mva=100)
    _, injections = read_with_injections(file.name, [file])
    used = {entry.name: entry.used for entry in file.account.entries}
    assert used["ACLineSegment"]
    assert not used["Substation"]
    assert "add their meters yourself: NEW" in injections.notes[-1]


def test_two_steady_states_are_refused(tmp_path):
    path = saved(feeder(), tmp_path)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("later_SSH.xml", archive.read("plain_SSH.xml"))
    with pytest.raises(SettlementError, match="several SSH profiles"):
        rated(path)


def test_the_suggested_pattern_covers_a_whole_folder(tmp_path):
    with zipfile.ZipFile(saved(feeder(), tmp_path, **equipment("FrequencyConverter"))) as archive:
        archive.extractall(tmp_path / "model")
    paths = sorted((tmp_path / "model").iterdir())
    files = [opened(path, tmp_path, default_rating_mva=100) for path in paths]
    with pytest.raises(SettlementError, match='pattern = "model"'):
        read_network("model", files)


def test_taps_act_as_in_powsybl(tmp_path):
    """The MicroGrid has ratio and phase tap changers, and one on a three-winding transformer."""
    example = pypowsybl.network.create_micro_grid_be_network().save_to_string("XIIDM")
    plain = re.sub(r"(?s)<iidm:property [^>]*/>|<iidm:extension .*?</iidm:extension>", "", example)
    source = pypowsybl.network.load_from_string("plain.xiidm", plain)
    source.create_extensions("referencePriorities", id=source.get_generators().index[0], priority=1)
    network = rated(saved(source, tmp_path))
    taps = dict.fromkeys(network.tap_changers, 5)
    assert len(taps) == 4
    moved = build_topology(network, Switching(tap_position=taps))
    on_five = saved(source, tmp_path, SSH=(r"(?<=<cim:TapChanger\.step>)[^<]+", "5"))
    expected = build_topology(rated(on_five))
    assert moved.ybus.toarray() == pytest.approx(expected.ybus.toarray())
    assert moved.ybus.toarray() != pytest.approx(build_topology(network).ybus.toarray())
