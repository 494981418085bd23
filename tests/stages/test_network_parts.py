"""A network as columns, and its electrically separate parts."""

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
    Transformer,
    Ward,
)
from gridsettle.readers.network.columns import NetworkColumns, model_tables, models_from
from gridsettle.stages.grid.partition import find_parts


def line(branch_id, ends, **fields):
    return Line(branch_id, *ends, 0.1, 0.2, 100.0, **fields)


# Three feeders, each supplied at its first bus: a-f, b-e and c-d.
FEEDERS = Network(
    buses=tuple(Bus(bus_id, 20.0) for bus_id in "abcdef"),
    supplies=tuple(map(Supply, "abc")),
    lines=(line("1", "af"), line("2", "be"), line("3", "cd")),
)
EVERY_KIND = replace(
    FEEDERS,
    buses=(*FEEDERS.buses, Bus("é", 0.4, in_service=False, x=1e-7, y=-0.0)),
    transformers=(Transformer("t", "f", "é", 0.4, 20.0, 0.4, 4.0, 1.0, tap_step_degree=1.0),),
    impedances=(Impedance("i", "b", "e", 0.1, 0.2, 5.0), Impedance("j", "b", "e", 0.1, 0.2, 5.0)),
    tap_steps=(TapStep("j", -1.0, ratio=0.9), TapStep("j", 1.0, ratio=1.1)),
    switches=(Switch("s", "a", False, branch_id="1"),),
    regulators=(Regulator("g", "d", 1.01, max_q_mvar=2.0),),
    shunts=(Shunt("k", "d", -0.1),),
    wards=(Ward("w", "e", 0.1),),
)


def parts_of(*networks):
    """Return the buses of each part as a word, in the parts' order."""
    buses = find_parts([NetworkColumns.of(network) for network in networks]).buses
    return ["".join(buses.filter(part=part)["bus_id"]) for part in range(buses["part"].max() + 1)]


def test_stored_models_come_back_equal():
    assert models_from(model_tables([FEEDERS, EVERY_KIND])) == [FEEDERS, EVERY_KIND]


def test_columns_give_the_same_network_and_its_tap_changers():
    columns = NetworkColumns.of(EVERY_KIND)
    assert columns.network() == EVERY_KIND
    assert columns.tap_changer_ids().to_list() == ["t", "j"]


def test_parts_are_numbered_by_their_least_bus():
    assert parts_of(FEEDERS) == ["af", "be", "cd"]
    branches = find_parts([NetworkColumns.of(EVERY_KIND)]).branches
    assert dict(branches.rows()) == {"1": 0, "2": 1, "3": 2, "i": 1, "j": 1, "t": 0}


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
