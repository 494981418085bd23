"""RAW transformers, against PSS/E's own circuit: two ideal ratios with an impedance between."""

import numpy as np
import pytest

from gridsettle.errors import SettlementError
from gridsettle.grid.model.assembly import Switching, build_topology
from tests.readers.network.transmission_files import (
    Reading,
    loss_mw,
    phasor,
    raw_bus,
    raw_case,
    raw_winding,
)

BUSES = [raw_bus(1, kind=3), raw_bus(2, kv=20), raw_bus(3, kv=10)]


@pytest.fixture
def reading(tmp_path):
    return Reading(tmp_path / "case.raw")


def two_windings(
    winding, version=33, *, codes="1,1,1,0,0", impedance="0.01,0.2,100", second="1.0,0", table=()
):
    lines = [f"1,2,0,'1',{codes}", impedance, winding, second]
    return raw_case(
        version, bus=BUSES[:2], load=[], branch=[], transformer=lines, impedance_correction=table
    )


def three_windings(impedance, windings, version=33, *, ending="1", table=()):
    lines = [f"1,2,3,'1',1,1,1,0,0,2,'T',{ending}", impedance, *windings]
    return raw_case(version, bus=BUSES, branch=[], transformer=lines, impedance_correction=table)


def admittances(network, taps=None):
    """The admittance matrix among the file's own buses, per unit on 100 MVA."""
    topology = build_topology(network, Switching(tap_position=taps or {}))
    nodes = topology.node_of_terminal
    matrix = topology.ybus.toarray()[np.ix_(nodes, nodes)] / 100
    if len(nodes) < 4:
        return matrix
    return matrix[:3, :3] - np.outer(matrix[:3, 3], matrix[3, :3]) / matrix[3, 3]


def circuit(impedance, first, second=1.0, magnetising=0):
    ratios = np.array([first, -second], complex)
    matrix = np.outer(1 / ratios.conj(), 1 / ratios) / impedance
    matrix[0, 0] += magnetising
    return pytest.approx(matrix)


@pytest.mark.parametrize(
    ("codes", "impedance", "winding", "second"),
    [
        ("1,1,1,0.0003,-0.0004", "0.012,0.016", raw_winding(1.05, angle=30), "0.95"),
        ("2,2,2,30000,0.001", "0.006,0.008,50", raw_winding(115.5, angle=30), "19"),
        ("3,3,1,0.0003,-0.0004", "300000,0.01,50", raw_winding(1, kv=115.5, angle=30), ",19"),
    ],
)
def test_every_unit_of_the_windings_gives_one_circuit(reading, codes, impedance, winding, second):
    network = reading(two_windings(winding, codes=codes, impedance=impedance, second=second))
    assert admittances(network) == circuit(0.012 + 0.016j, phasor(1.05, 30), 0.95, 0.0003 - 0.0004j)


@pytest.mark.parametrize(
    ("version", "table"),
    [
        (33, ["1,0.9,0.7,1.0,1.0,1.1,1.5"]),
        (33, ["2,0.9,5,1.1,5", "1,1.0,1.0,1.2,2.0,0,0,0,0"]),
        (34, ["1,0.9,0.7,0,1.05,1.5,0,0,0,0"]),
        (35, ["1" + "".join(f",0.9{at},1,0" for at in range(6)), "1.1,1.5,0,0,0,0"]),
    ],
)
def test_impedance_correction(reading, version, table):
    network = reading(two_windings(raw_winding(1.1, version, table=1), version, table=table))
    assert loss_mw(network, {"2": 50 + 10j}) == pytest.approx(0.543, abs=5e-4)


def test_a_correction_may_go_by_angle_and_be_complex(reading):
    winding = raw_winding(1, 35, angle=15, control=3, taps="30,-30", count=5, table=1)
    network = reading(two_windings(winding, 35, table=["1,0,1,0,30,2,0.2,0,0,0"]))
    assert admittances(network) == circuit((0.01 + 0.2j) * (1.5 + 0.1j), phasor(1, 15))
    assert admittances(network, {"T-1-2-1": 2}) == circuit(
        (0.01 + 0.2j) * (2 + 0.2j), phasor(1, 30)
    )


@pytest.mark.parametrize(
    ("table", "message"), [([], "table 1, which is missing"), (["1,1.1,1,0.9,2"], "does not rise")]
)
def test_an_unusable_correction_is_refused(reading, table, message):
    with pytest.raises(SettlementError, match=message):
        reading(two_windings(raw_winding(1.1, table=1), table=table))


def test_a_tap_moves_the_ratio_and_the_correction_but_not_the_magnetising(reading):
    winding = raw_winding(112.2, control=1, taps="121,104.5", count=16, table=1)
    text = two_windings(winding, codes="2,1,1,0.001,-0.002", second="21", table=["1,1,1,1.1,2"])
    network = reading(text)
    assert list(network.tap_tables["T-1-2-1"]) == list(range(-5, 11))
    for taps, ratio, factor in (({}, 1.02, 1.2), ({"T-1-2-1": 7}, 1.07, 1.7)):
        expected = circuit((0.01 + 0.2j) * factor, ratio, 1.05, 0.001 - 0.002j)
        assert admittances(network, taps) == expected
    from_one = reading(text, neutral_tap=6)
    assert admittances(from_one, {"T-1-2-1": 13}) == expected
    with pytest.raises(SettlementError, match="no tap step 17"):
        admittances(network, {"T-1-2-1": 17})


@pytest.mark.parametrize("winding", [raw_winding(110), raw_winding(110, taps="121,99", count=9999)])
def test_a_default_or_continuous_range_is_no_tap_changer(reading, winding):
    assert not reading(two_windings(winding, codes="2,1,1,0,0", second="20")).tap_changers


def star(legs, ratios):
    scaled = 1 / np.array(legs) / np.array(ratios)
    matrix = np.diag(scaled / ratios) - np.outer(scaled, scaled) / sum(1 / leg for leg in legs)
    return pytest.approx(matrix)


def test_each_of_three_windings_has_its_own_tap_and_correction(reading):
    windings = [raw_winding(1.05), raw_winding(1.1, table=1), raw_winding(0.95)]
    network = reading(three_windings("0,0.3,,0,0.5,,0,0.4", windings, table=["1,1,1,1.1,2"]))
    assert admittances(network) == star([0.1j, 0.4j, 0.3j], [1.05, 1.1, 0.95])
    moved = admittances(network, {"T-1-2-3-1:2": 8, "T-1-2-3-1:3": 0})
    assert moved == star([0.1j, 0.3j, 0.3j], [1.05, 1.05, 1])


def test_a_correction_from_bus_to_bus_is_refused(reading):
    windings = [raw_winding(1.1, 35, table=1), raw_winding(1, 35), raw_winding(1, 35)]
    ending = "1,1,1,0,1,0,1,0,1,'',1"
    table = ["1,1,1,0,1.1,2,0,0,0,0"]
    with pytest.raises(SettlementError, match="ZCOD 1"):
        reading(three_windings("0,0.3,,0,0.5,,0,0.4", windings, 35, ending=ending, table=table))


@pytest.mark.parametrize(("status", "bus_ids"), [(1, ""), (2, "2"), (3, "3"), (4, "1"), (0, "123")])
def test_the_status_of_three_windings(reading, status, bus_ids):
    network = reading(three_windings("0,0.3,,0,0.5,,0,0.4", [raw_winding()] * 3, ending=status))
    assert "".join(switch.bus_id for switch in network.switches if not switch.closed) == bus_ids


def test_a_leg_may_have_zero_impedance(reading):
    network = reading(three_windings("0.01,0.1,,0.02,0.2,,0.03,0.3", [raw_winding()] * 3))
    # From bus 1 to bus 3 it is then a line of 0.03 + 0.3j.
    voltage = 1
    for _ in range(100):
        current = ((0.3 + 0.1j) / voltage).conjugate()
        voltage = 1 - (0.03 + 0.3j) * current
    assert loss_mw(network, {"3": 30 + 10j}) == pytest.approx(3 * abs(current) ** 2, rel=1e-4)
