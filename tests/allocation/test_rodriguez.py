"""The worked examples of Rodriguez (2000), from their printed inputs."""

import numpy as np
import polars as pl
import pytest

from gridsettle.allocation.methods import vpx
from gridsettle.allocation.methods.flow_graph import FlowGraph
from gridsettle.billing.costs import split_among_branches

# From bus, to bus, and the power into each end.
TABLE_4_1 = [
    (1, 3, 0.489, -0.481),
    (2, 4, 0.358, -0.345),
    (1, 2, -0.277, 0.284),
    (3, 4, -0.060, 0.060),
    (3, 5, 0.172, -0.171),
    (1, 3, 0.489, -0.481),
    (2, 4, 0.358, -0.345),
    (4, 5, 0.230, -0.229),
    (5, 6, 0.200, -0.200),
]
LOADS_4_1, GENERATORS_4_1 = {2: 0.2, 3: 0.85, 4: 0.4, 5: 0.2, 6: 0.2}, {1: 0.701, 2: 1.2}
TABLE_4_8 = [
    (1, 2, 763, -736),
    (1, 3, 276, -271),
    (3, 4, 321, -316),
    (2, 5, 53.1, -52.1),
    (2, 4, -17.3, 17.4),
    (4, 5, 48.6, -47.9),
]
LOADS_4_8 = {2: 700, 3: 250, 4: 250, 5: 300}
COSTS_5_2 = np.array([6.075, 2.925, 2.240, 5.000, 3.825, 8.680])
FAULT = np.array(
    [
        [0.4225, 0.3603, 0.2173],
        [0.3059, 0.5611, 0.1330],
        [0.3345, 0.4619, 0.2036],
        [0.2804, 0.2927, 0.4270],
    ]
)


def graph(flows, connections, side=1):
    table = np.array(flows, float)
    return FlowGraph.of(
        table[:, :2].T.ravel().astype(int),
        side * table[:, 2:].T.reshape(-1, 1),
        np.array(list(connections)),
        np.array(list(connections.values()), float)[:, None],
        np.zeros((7, 1)),
    )


def shares(graph):
    return graph.by_branch(
        np.ones((len(graph.end_mw) // 2, 1)), np.arange(len(graph.connection_mw))
    ).toarray()


def test_table_4_4_loads_shares_of_lines():
    to_3, to_4, to_5 = (
        [0, 0.8317, 0, 0.0841, 0.0841],
        [0, 0.0712, 0.5805, 0.1741, 0.1741],
        [0, 0, 0, 0.5, 0.5],
    )
    printed = [to_3, to_4, to_3, to_3, to_5, to_3, to_4, to_5, [0, 0, 0, 0, 1]]
    assert shares(graph(TABLE_4_1, LOADS_4_1)) == pytest.approx(np.array(printed), abs=0.002)


def test_table_4_7_generators_shares_of_lines():
    first = np.array([0.7165, 0, 0, 0, 0.675, 0.7165, 0, 0, 0.2883])
    assert shares(graph(TABLE_4_1, GENERATORS_4_1, -1)) == pytest.approx(
        np.column_stack([first, 1 - first]), abs=0.002
    )


def test_section_4_4_commons():
    found = shares(graph(TABLE_4_1, GENERATORS_4_1, -1).in_commons())
    second = np.where([1, 0, 0, 0, 1, 1, 0, 0, 1], 0.566 / 1.267, 1)
    assert found == pytest.approx(np.column_stack([1 - second, second]), abs=1e-9)


def test_table_5_4_tracing():
    assert graph(TABLE_4_8, LOADS_4_8).amounts(COSTS_5_2[:, None]) == pytest.approx(
        [9.486, 1.280, 2.996, 14.982], rel=0.03
    )


def allocation():
    return vpx.constrained_allocation(
        FAULT, np.array([700.0, 250, 250, 300]), np.array([1039.2, 300, 200])
    )


def test_section_4_3_2_generation_to_load():
    printed = [
        [495.1027, 123.7635, 81.1338],
        [162.7751, 68.8347, 18.3902],
        [165.7622, 56.6682, 27.5696],
        [189.1100, 43.0836, 67.8064],
    ]
    assert allocation() == pytest.approx(np.array(printed), abs=0.02)


def test_section_4_3_4_and_table_5_4_vpx():
    sensitivity = np.array(
        [
            [0, 0.810, 0.295, 0.505, 0.695],
            [0, 0.213, 0.708, 0.524, 0.350],
            [0, 0.200, -0.284, 0.492, 0.329],
            [0, -0.039, 0.056, 0.096, 0.463],
            [0, 0.054, -0.077, -0.132, -0.024],
            [0, 0.047, -0.067, -0.115, 0.363],
        ]
    )
    factor = np.array([1, 1.0750, 1.0405, 1.0725, 1.0939])
    added = vpx.participation(
        sensitivity[:, 1:], sensitivity[:, ::2], allocation(), factor[1:], factor[::2]
    )
    assert COSTS_5_2 @ (added / added.sum(axis=1, keepdims=True)) == pytest.approx(
        [9.971, 1.689, 2.705, 14.381], rel=0.002
    )


def test_table_6_8_assets_to_branches():
    weights = {"A": 7, "B": 8, "C": 9, "X": 100, "Y": 200, "Z": 300}
    assets = [("AC", 4), ("AB", 5), ("BC", 6), ("XY", 10), ("XZ", 11), ("XZ", 12)]
    rows = [
        (str(at), name, float(cost), weights[name])
        for at, (names, cost) in enumerate(assets)
        for name in names
    ]
    parts = split_among_branches(
        pl.DataFrame(rows, ["asset_id", "branch_id", "annual_cost", "weight"], orient="row")
    )
    found = (
        parts.group_by("branch_id")
        .agg(pl.col("annual_cost").sum())
        .sort("branch_id")["annual_cost"]
        .to_list()
    )
    assert found == pytest.approx(
        [4.083333, 5.490196, 5.426471, 9.083333, 6.666667, 17.25], abs=1e-5
    )


@pytest.mark.parametrize("drain", [0, 0.001, 0.5])
def test_power_that_circles(drain):
    # 1 feeds the loop 2 - 3 - 4, round which 100 MW circle. With no load, nothing ends anywhere.
    flows = [
        (1, 2, 3 + drain, -3 - drain),
        (2, 3, 100 + drain, -99 - drain),
        (3, 4, 99, -98),
        (4, 2, 98, -97),
    ]
    circling = graph(flows, {3: drain})
    assert circling.amounts(np.ones((4, 1))) == pytest.approx([4 * (drain > 0)], abs=1e-6)
    assert shares(circling).ravel() == pytest.approx([float(drain > 0)] * 4, abs=1e-6)
