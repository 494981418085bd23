"""RAW files. The losses are those of equivalent files, or of a ladder that is solved here."""

import pypowsybl
import pytest

from gridsettle.errors import SettlementError
from gridsettle.grid.model.balanced import Supply, Switch
from gridsettle.readers.network import raw
from gridsettle.readers.network.formats import read_with_injections
from tests.readers.network.transmission_files import (
    Reading,
    loss_mw,
    opened,
    raw_bus,
    raw_case,
    raw_generator,
    raw_line,
    voltages,
)

VERSIONS = (32, 33, 34, 35)
RATINGS = "100" + ",0" * 11
TWO_TERMINAL = ["'LINK',{on},5,100,500", "2,1,30,5,0,1,110", "3,1,30,15,0,1,110"]
MULTI_TERMINAL = [
    "'LINK',2,2,1,{on},3",
    *("2,1,30,5,0,1,110", "3,1,30,15,0,1,110"),
    *("1,2,1,1,'D1'", "2,3,1,1,'D2'", "1,2,'1',1,2.0"),
]


@pytest.fixture
def reading(tmp_path):
    return Reading(tmp_path / "case.raw")


def radial_loss_mw(impedance_pu, vm_pu=1.0, shunt_pu=0):
    """The loss of one impedance that feeds 60 MW, 20 Mvar and an admittance."""
    voltage = vm_pu
    for _ in range(100):
        current = ((0.6 + 0.2j) / voltage).conjugate() + shunt_pu * voltage
        voltage = vm_pu - impedance_pu * current
    return 100 * impedance_pu.real * abs(current) ** 2


def with_detour(version, **sections):
    """Bus 3 is fed over a long line, and from bus 2 only by what `sections` adds."""
    lines = [raw_line(1, 2, 0.01, 0.03, version), raw_line(1, 3, 0.08, 0.2, version)]
    return raw_case(version, **{"branch": lines} | sections)


@pytest.mark.parametrize("version", VERSIONS)
def test_every_version_is_read_alike(reading, version):
    network = reading(raw_case(version, zone=["1,'NORTH'"]))
    assert loss_mw(network) == pytest.approx(radial_loss_mw(0.03 + 0.09j))
    assert [branch.branch_id for branch in network.branches] == ["L-1-2-1", "L-2-3-1"]
    expected = {"buses": True, "loads": False, "generators": True, "branches": True, "zones": False}
    assert reading.used == expected | ({"system-wide data": False} if version >= 34 else {})


@pytest.mark.parametrize(
    "line",
    [
        "2 3 '1' 0.02 0.06 0 100",
        "2,-3,,0.02,0.06,,100 / the metered end is bus 3, and 'this is a comment",
        '@! a remark\n\n 2, 3, "1", 2.0D-2, 6E-2, 0, 100,,,',
    ],
)
def test_a_record_may_be_spelled_in_many_ways(reading, line):
    spelled = raw_case().replace(raw_line(2, 3, 0.02, 0.06), line).replace("BUS 2", "O'HARE, A/B")
    assert reading(spelled) == reading(raw_case())


@pytest.mark.parametrize("version", [34, 35])
@pytest.mark.parametrize(("status", "expected_mw"), [(1, 0.365), (2, 0.365), (0, 3.996)])
def test_a_switching_device_is_a_switch(reading, version, status, expected_mw):
    device = f"2,3,'1',0.0001,{RATINGS},{status},1,1,2,'BREAKER'"
    network = reading(with_detour(version, system_switching_device=[device]))
    assert network.switches == (Switch("S-2-3-1", "2", bool(status), to_bus="3"),)
    assert loss_mw(network) == pytest.approx(expected_mw, abs=5e-4)


def test_a_switching_device_keeps_a_real_reactance_beside_a_line_of_its_name(reading):
    text = raw_case(35, system_switching_device=[f"2,3,'1',0.05,{RATINGS},1"])
    second = raw_line(2, 3, 0, 0.05, 35, circuit=2)
    twin = raw_case(35).replace("0 / END OF BRANCH", f"{second}\n0 / END OF BRANCH")
    assert loss_mw(reading(text)) == pytest.approx(loss_mw(reading(twin)))
    opened_text = text.replace(f"{RATINGS},1\n", f"{RATINGS},0\n")
    assert loss_mw(reading(opened_text)) == pytest.approx(radial_loss_mw(0.03 + 0.09j))


@pytest.mark.parametrize("on", [0, 1])
def test_a_branch_without_impedance_is_a_switch(reading, on):
    network = reading(raw_case(branch=[raw_line(1, 2, 0.01, 0.03), raw_line(2, 3, 0, 0, on=on)]))
    assert network.switches == (Switch("L-2-3-1", "2", bool(on), to_bus="3"),)


@pytest.mark.parametrize(
    ("version", "shunts"),
    [
        (33, ["3,2,0,1,1.0,1.0,0,100,'',14.0,1,40.0"]),
        (33, ["3,1,0,1,1.1,0.9,0,100,'',10.0,2,8.0", "3,0,0,1,1,1,0,100,'',4", "3,0,0,0,,,,,,9"]),
        (34, ["3,1,0,1,1.0,1.0,0,100,'',14.0,1,40.0"]),
        (35, ["3,'A',2,0,1,1.0,1.0,0,0,100,'',14.0,1,1,40.0"]),
    ],
)
def test_a_switched_shunt_stays_at_binit(reading, version, shunts):
    network = reading(raw_case(version, switched_shunt=shunts))
    assert loss_mw(network) == pytest.approx(1.153, abs=5e-4)
    assert "stay at their BINIT" in reading.notes


def test_line_shunts_charging_and_fixed_shunts_add_up(reading):
    line = raw_line(1, 3, 0.03, 0.09, b=0.2, shunts="0,0.5,0,-0.04")
    shunts = ["3,'1',1,0,8", "3,'2',0,0,50", "3,'3',1,0,0"]
    network = reading(raw_case(branch=[line], fixed_shunt=shunts))
    assert loss_mw(network) == pytest.approx(radial_loss_mw(0.03 + 0.09j, shunt_pu=0.14j))


def test_a_bus_of_type_4_is_isolated(reading):
    lines = [raw_line(1, 2, 0.01, 0.03), raw_line(2, 3, 0.01, 0.03), raw_line(1, 3, 0.08, 0.2)]
    text = raw_case(bus=[raw_bus(1, kind=3), raw_bus(2, kind=4), raw_bus(3)], branch=lines)
    assert loss_mw(reading(text)) == pytest.approx(radial_loss_mw(0.08 + 0.2j))


def test_a_negative_resistance_is_read_and_noted(reading):
    network = reading(raw_case(branch=[raw_line(1, 2, -0.01, 0.03), raw_line(2, 3, 0.04, 0.06)]))
    assert loss_mw(network) == pytest.approx(radial_loss_mw(0.03 + 0.09j))
    assert "L-1-2-1 has a negative resistance" in reading.notes


def test_a_swing_bus_holds_its_set_point_whatever_its_limits_and_loads(reading):
    text = raw_case(generator=[raw_generator(1, mvar=0, vs=1.05)], load=["1,'1',1,1,1,5,1"])
    network = reading(text)
    assert network.supplies == (Supply("1", pytest.approx(1.05)),)
    assert loss_mw(network) == pytest.approx(1.1685, abs=5e-5)


def two_swing_buses(on, joined):
    lines = [raw_line(1, 2, 0.02, 0.1), raw_line(3, 4, 0.02, 0.1), raw_line(2, 3, 0, 1, on=joined)]
    return raw_case(
        bus=[raw_bus(1, kind=3), raw_bus(2), raw_bus(3), raw_bus(4, 3, vm_pu=1.01, va_degree=5)],
        load=["4,'1',1,1,1,5,1"],
        generator=[raw_generator(1), raw_generator(4, vs=1.02, on=on)],
        branch=lines,
    )


@pytest.mark.parametrize(
    ("on", "joined", "vm_pu", "note"),
    [
        (1, 0, [1, 1.02], ""),
        (1, 1, [1, 1.02], ""),
        (0, 0, [1, 1.01], "supplies its island at 1.01 pu"),
        (0, 1, [1], "is no supply point"),
    ],
)
def test_every_swing_bus_is_a_supply_point(reading, on, joined, vm_pu, note):
    supplies = reading(two_swing_buses(on, joined)).supplies
    assert [supply.vm_pu for supply in supplies] == pytest.approx(vm_pu)
    assert [supply.va_degree for supply in supplies] == [0, 5][: len(vm_pu)]
    assert note in reading.notes
    assert bool(reading.notes) == bool(note)


def test_all_that_is_open_is_asked_at_once_and_the_answers_act(reading):
    text = raw_case(
        bus=[raw_bus(1, kind=2), raw_bus(2), raw_bus(3)],
        generator=[raw_generator(1, vs=1.05)],
        branch=["1,3,'1',0.03,0.09"],
        facts_device=["'TCSC',2,3,3"],
    )
    with pytest.raises(SettlementError, match=r"(?s)# supply_buses.*# default_rating.*# ignore"):
        reading(text)
    network = reading(text, supply_buses=["1"], default_rating_mva=40, ignore=["FACTS devices"])
    assert loss_mw(network) == pytest.approx(1.1685, abs=5e-5)
    assert network.impedances[0].rating_mva == 40
    with pytest.raises(SettlementError, match="supply_buses names bus 99"):
        reading(raw_case(), supply_buses=["99"])


def plants(*generators):
    """Plants at buses 2 and 4, each on its own line to bus 3."""
    return raw_case(
        bus=[raw_bus(1, kind=3), raw_bus(2, kind=2), raw_bus(3), raw_bus(4, kind=2)],
        generator=[raw_generator(1), *generators],
        branch=[raw_line(1, 3, 0.02, 0.1), raw_line(2, 3, 0, 0.1), raw_line(4, 3, 0, 0.1)],
    )


def test_plants_share_a_remote_bus_by_rmpct(reading):
    machines = [raw_generator(2, unit=unit, vs=1.01, held=3, percent=75) for unit in (1, 2)]
    network = reading(plants(*machines, raw_generator(4, vs=1.01, held=3, percent=25)))
    found, _ = voltages(network, {"3": 60 + 20j})
    mvar = [(found[bus] * ((found[bus] - found["3"]) / 0.1j).conjugate()).imag for bus in "24"]
    assert abs(found["3"]) == pytest.approx(1.01)
    assert mvar[0] == pytest.approx(3 * mvar[1], rel=1e-5)


@pytest.mark.parametrize(
    ("generators", "expected"),
    [
        ([raw_generator(2, vs=1.01, held=1)], [("2", 1.01, 99)]),
        ([raw_generator(2, vs=1.01), raw_generator(2, unit=2, vs=1.02)], [("2", 1.02, 99)] * 2),
        ([raw_generator(2, mw=40) + ",99,0,1,1,0,1,0,1,0,1,2,0.8"], [("2", 1, 30)]),
        ([raw_generator(2, mw=40) + ",99,0,1,1,0,1,0,1,0,1,3,0.8"], []),
        ([raw_generator(2, on=0), raw_generator(3), raw_generator(4, mvar=0)], []),
    ],
)
def test_what_a_machine_holds(reading, generators, expected):
    _, *regulators = reading(plants(*generators)).regulators
    found = [(unit.held_bus, round(unit.vm_pu, 9), round(unit.max_q_mvar)) for unit in regulators]
    assert found == expected


@pytest.mark.parametrize("version", [33, 34, 35])
def test_a_statcom_holds_its_voltage_within_its_limit(reading, version):
    strong = reading(raw_case(version, facts_device=["'SVC',3,0,1,0,0,0.99,200"]))
    assert abs(voltages(strong, {"3": 60 + 20j})[0]["3"]) == pytest.approx(0.99)
    weak = reading(raw_case(version, facts_device=["'SVC',3,0,1,0,0,0.99,14", "'OFF',2,0,0"]))
    assert loss_mw(weak) == pytest.approx(radial_loss_mw(0.03 + 0.09j, shunt_pu=0.14j), rel=1e-6)


@pytest.mark.parametrize(
    ("section", "lines", "name"),
    [
        ("two_terminal_dc", TWO_TERMINAL, "two-terminal DC lines"),
        ("vsc_dc_line", ["'LINK',{on},0.7", "2,1,1,100", "3,2,1,50"], "VSC DC lines"),
        ("multi_terminal_dc", MULTI_TERMINAL, "multi-terminal DC lines"),
        ("facts_device", ["'LINK',2,3,{on},0,0,1.0"], "FACTS devices"),
        ("gne", ["'LINK','M',2,2,3,11,1,0", "{on},1,2", "0," * 9 + "0", "0", "0"], "GNE devices"),
    ],
)
def test_a_device_that_is_not_modelled_is_refused_by_name(reading, section, lines, name):
    def text(on):
        records = {section: [line.format(on=on) for line in lines]}
        return raw_case(switched_shunt=["3,0,0,1,1,1,0,100,'',14"], **records)

    with pytest.raises(SettlementError, match=rf'(?s){name} .*: LINK.*# ignore = \["{name}"\]'):
        reading(text(on=1))
    # The section after it is still found.
    assert loss_mw(reading(text(on=0))) == pytest.approx(1.153, abs=5e-4)
    assert loss_mw(reading(text(on=1), ignore=[name])) == pytest.approx(1.153, abs=5e-4)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (", 33,", ", 30,", "is of version 30"),
        (", 33,", ", 36,", "is of version 36"),
        ("0, 100.0,", "1, 100.0,", "changes to another case"),
        ("'BUS 2',110,1", "'BUS 2',110,5", "row 5: IDE is 5"),
        ("'BUS 2',110", "'BUS 2,110", "row 5: A quote"),
        ("'BUS 2',110", "'BUS 2',nan", "row 5: BASKV is 'nan'"),
        ("'1',1,1,1,60,20", "'1',1,1,1,60,20,0,0,0,0,1,1,0,7", 'ignore = ."loads field 15"'),
        ("2,3,'1'", "2,9,'1'", "L-2-9-1 is on a bus that the file does not have"),
        ("2,3,'1'", "1,2,'1'", "L-1-2-1 has more than one record"),
        ("0.02,0.06", "0.02,", "has no X"),
        ("99,-99", "-99,99", "QB is above its QT"),
        ("0 / END OF VSC DC LINE DATA\n", "", "place of the FACTS devices"),
        ("Q\n", "7,7,7\n0\nQ\n", "Records follow the last section"),
    ],
)
def test_a_record_is_never_misread(reading, old, new, message):
    text = raw_case(switched_shunt=["3,2,0,1,1,1,0,100,,14"])
    assert old in text
    with pytest.raises(SettlementError, match=message):
        reading(text.replace(old, new))


@pytest.mark.parametrize(
    ("end", "message"), [("0 / END OF BRANCH", "in the middle"), ("0 / END OF AREA", "cut short")]
)
def test_a_file_that_is_cut_short_is_refused(reading, end, message):
    with pytest.raises(SettlementError, match=message):
        reading(raw_case().partition(end)[0])


def test_a_record_that_the_library_loses_is_refused(reading, monkeypatch):
    def losing_a_line(file, path, kind):
        network = pypowsybl.network.load(str(path))
        network.remove_elements("L-2-3-1")
        return network

    monkeypatch.setattr(raw, "load", losing_a_line)
    with pytest.raises(SettlementError, match="left out L-2-3-1"):
        reading(raw_case())


def with_substation(version, coupler=1, node=1, line=1):
    """At bus 3 the load and the long line share a node, and a coupler leads to the short line."""
    lines = [
        raw_line(1, 2, 0.01, 0.03, version),
        raw_line(1, 3, 0.08, 0.2, version),
        raw_line(2, 3, 0, 0.0001, version, on=line),
    ]
    substation = [
        "1,'STATION',0,0,0.1",
        *("1,'A',3,1", f"2,'B',3,{node}", "3,'C',3,1", "0"),
        *(f"1,2,'1','COUPLER',2,{coupler},1,0.0001", "1,3,'1','',3,1,1,0.0001", "0"),
        *("3,1,'B',1,'1'", "3,2,'B',2,'1'", "3,3,'L','1'", "0"),
    ]
    return raw_case(version, branch=lines, substation=substation)


@pytest.mark.parametrize(
    ("version", "state", "expected_mw"),
    [
        (34, {}, 0.365),
        (35, {"coupler": 2}, 0.365),
        (35, {"coupler": 0}, 3.996),
        (35, {"node": 0}, 3.996),
        (35, {"line": 0}, 3.996),
    ],
)
def test_a_substation_is_as_its_switches_and_statuses_leave_it(
    tmp_path, version, state, expected_mw
):
    path = tmp_path / "case.raw"
    path.write_text(with_substation(version, **state))
    network, injections = read_with_injections(path.name, [opened(path, tmp_path)])
    (load,) = injections.found
    assert loss_mw(network, {load.bus_id: 60 + 20j}) == pytest.approx(expected_mw, abs=5e-4)


def test_a_generator_holds_a_bus_in_a_substation(reading):
    text = with_substation(35).replace(raw_bus(2), raw_bus(2, kind=2))
    generator = raw_generator(2, 35, vs=1.02, held=3)
    network = reading(text.replace("0 / END OF GENERATOR", f"{generator}\n0 / END OF GENERATOR"))
    found, _ = voltages(network, {})
    assert abs(found[network.branches[1].to_bus]) == pytest.approx(1.02)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"3,2,'B',2,'1'\n": ""}, "L-2-3-1 is on a bus in a substation, and has no terminal"),
        (
            {
                "3,'C',3,1": "3,'C',3,1\n4,'D',2,1\n5,'E',2,1",
                "1,3,'1','',": "1,4,'1','',2,0\n4,5,'1'\n1,3,'1','',",
                "3,3,'L','1'": "3,3,'L','1 '\n2,4,'B',1,'1'\n2,5,'B',3,'1'",
            },
            "cannot convert its substations",
        ),
    ],
)
def test_substations_that_cannot_be_read_are_refused_by_name(reading, changes, message):
    text = with_substation(35)
    for old, new in changes.items():
        text = text.replace(old, new)
    with pytest.raises(SettlementError, match=message):
        reading(text)
    assert loss_mw(reading(text, ignore=["substations"])) == pytest.approx(0.365, abs=5e-4)


def test_loads_and_induction_machines_get_meters_unless_they_are_cut_off(tmp_path):
    path = tmp_path / "case.raw"
    text = raw_case(
        bus=[raw_bus(1, kind=3), raw_bus(2), raw_bus(3, kind=4)],
        load=["2,'Y',1,1,1,0,0,0,0,5,-1", "3,'1',1,1,1,60,20"],
        induction_machine=["2,'1',1,1,2,1,1,1,1,1,5,0,2,-3", "2,'2',0"],
    )
    path.write_text(text)
    _, injections = read_with_injections(path.name, [opened(path, tmp_path)])
    found = [(unit.element_id, unit.bus_id, unit.kind) for unit in injections.found]
    assert found == [("B2-LY", "2", "load"), ("B2-IM1", "2", "generator")]
    assert all(name in " ".join(injections.notes) for name in ("B3-L1", "B2-IM2"))


@pytest.mark.parametrize("name", ["case.rawx", "case.json"])
def test_rawx_is_named(tmp_path, name):
    with pytest.raises(SettlementError, match="RAWX format, which is not read"):
        Reading(tmp_path / name)('{"network": {"caseid": {"fields": ["ic"], "data": [0]}}}')
