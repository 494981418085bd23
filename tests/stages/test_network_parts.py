"""The electrically separate parts of a month's network."""

from dataclasses import replace

from gridsettle.grid.model.balanced import (
    Bus,
    Impedance,
    Line,
    Network,
    Regulator,
    Shunt,
    Supply,
    Switch,
    TapStep,
    Ward,
)
from gridsettle.periods import Month
from gridsettle.readers.network.columns import (
    SCHEMAS,
    NetworkColumns,
    element_table,
)
from gridsettle.stages.grid import network_parts
from gridsettle.stages.grid.network_parts import month_parts
from gridsettle.stages.grid.partition import find_parts
from tests.sites import NETWORK


def line(branch_id, ends, **fields):
    return Line(branch_id, *ends, 0.1, 0.2, 100.0, **fields)


# Three feeders, each supplied at its first bus: a-f, b-e and c-d.
FEEDERS = Network(
    buses=tuple(Bus(bus_id, 20.0) for bus_id in "abcdef"),
    supplies=tuple(map(Supply, "abc")),
    lines=(line("1", "af"), line("2", "be"), line("3", "cd")),
)


def parts_of(*networks):
    """Return the buses of each part as a word, in the parts' order."""
    buses = find_parts([NetworkColumns.of(network) for network in networks]).buses
    return ["".join(buses.filter(part=part)["bus_id"]) for part in range(buses["part"].max() + 1)]


def test_parts_are_numbered_by_their_least_bus():
    assert parts_of(FEEDERS) == ["af", "be", "cd"]
    branches = find_parts([NetworkColumns.of(FEEDERS)]).branches
    assert branches.rows() == [("1", 0), ("2", 1), ("3", 2)]


def test_whatever_could_join_two_parts_makes_them_one():
    for joined in (
        replace(FEEDERS, switches=(Switch("s", "d", False, to_bus="e"),)),
        replace(FEEDERS, lines=(*FEEDERS.lines, line("4", "de", in_service=False))),
        replace(FEEDERS, regulators=(Regulator("g", "d", 1.0, held_bus="e"),)),
    ):
        assert parts_of(joined) == ["af", "bcde"]
        assert parts_of(FEEDERS, joined) == ["af", "bcde"]


def test_a_branch_id_that_moves_joins_its_places():
    swapped = replace(FEEDERS, lines=(line("1", "cd"), line("2", "be"), line("3", "af")))
    assert parts_of(FEEDERS, swapped) == ["acdf", "be"]


def test_a_part_that_ever_lacks_a_live_supply_joins_the_first_that_does_not():
    without_a = replace(FEEDERS, supplies=FEEDERS.supplies[1:])
    dead_a = replace(FEEDERS, buses=(Bus("a", 20.0, in_service=False), *FEEDERS.buses[1:]))
    only_a = replace(FEEDERS, supplies=FEEDERS.supplies[:1])
    assert parts_of(FEEDERS, without_a) == ["abef", "cd"]
    assert parts_of(dead_a) == ["abef", "cd"]
    assert parts_of(only_a, without_a) == ["abcdef"]


def test_a_months_models_are_cut_down_with_every_kind_of_element(site, monkeypatch):
    later = replace(
        FEEDERS,
        impedances=(Impedance("i", "c", "d", 0.1, 0.2, 5.0),),
        tap_steps=(TapStep("i", 1.0, ratio=1.1),),
        switches=(Switch("s", "a", False, branch_id="1"),),
        regulators=(Regulator("g", "d", 1.01),),
        shunts=(Shunt("k", "d", -0.1),),
        wards=(Ward("w", "d", 0.1),),
    )
    site.remove(f"{NETWORK}/switches.csv")
    for folder, network in ((NETWORK, FEEDERS), ("network/2016-01-20", later)):
        for kind in SCHEMAS:
            if elements := getattr(network, kind):
                site.write(f"{folder}/{kind}.csv", element_table(kind, elements))
    monkeypatch.setattr(network_parts, "ROW_GROUP_ROWS", 1)
    third = {"buses": FEEDERS.buses[2:4], "supplies": (Supply("c"),), "lines": FEEDERS.lines[2:]}
    with site.open() as workspace:
        parts = month_parts(workspace.begin(Month(2016, 1)).inputs)
        assert parts.models([2, 0, 1]) == [FEEDERS, later]
        assert parts.models([2]) == [Network(**third), replace(later, switches=(), **third)]
        assert [bus.bus_id for bus in parts.models([0, 2])[0].buses] == list("acdf")
    assert parts.is_balanced
    assert parts.supply_buses == [list("abc")] * 2


def test_an_unbalanced_network_is_one_part_with_a_terminal_for_each_node(village_site):
    with village_site.open() as workspace:
        parts = month_parts(workspace.begin(Month(2016, 1)).inputs)
        (network,) = parts.models([0])
    assert not parts.is_balanced
    assert {*parts.buses["part"], *parts.branches["part"]} == {0}
    nodes = {bus_id: len(nodes) for bus_id, nodes in network.nodes_of_bus.items()}
    assert dict(parts.buses.select("bus_id", "terminals").rows()) == nodes
