"""Tables that stay in columns give the network, the hash and the refusals that objects give."""

import math
from dataclasses import fields, replace

import polars as pl
import pytest

from gridsettle.digests import digest
from gridsettle.errors import SettlementError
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
from gridsettle.grid.model.validation import validate
from gridsettle.readers.files import InputFile
from gridsettle.readers.network import columns
from gridsettle.readers.network.columns import (
    SCHEMAS,
    NetworkColumns,
    element_table,
    elements_in,
    model_tables,
    models_from,
)
from gridsettle.readers.network.formats import read_network
from gridsettle.readers.network.notable import NUMEROUS_KINDS, notable_rows
from gridsettle.site.settings import Settings

# Each kind is in order of id. Nothing but plain lines and switches is on the buses c, d and e.
EVERY_KIND = Network(
    buses=(
        *(Bus(bus_id, 20.0) for bus_id in "abcde"),
        Bus("é\\", 0.4, in_service=False, x=1e-7, y=-0.0),
    ),
    supplies=(Supply("a"),),
    lines=(
        Line("1", "a", "b", 0.1, 0.2, 100.0),
        Line("2", "b", "c", 0.1, 0.0, 100.0, b_us=3.0, length_km=1.5),
        Line("3", "c", "d", 0.0, 0.2, 100.0),
    ),
    transformers=(Transformer("t", "b", "é\\", 0.4, 20.0, 0.4, 4.0, 1.0, tap_step_degree=1.0),),
    impedances=(
        Impedance("i", "a", "b", 0.1, 0.2, 5.0, part_of="unit", is_external=True),
        Impedance("j", "a", "b", 0.1, 0.2, 15.0, part_of="unit"),
    ),
    tap_steps=(TapStep("j", -1.0, ratio=0.9), TapStep("j", 1.0, ratio=1.1)),
    switches=(Switch("r", "d", True, to_bus="e"), Switch("s", "c", False, branch_id="3")),
    regulators=(Regulator("g", "b", 1.01, max_q_mvar=2.0),),
    shunts=(Shunt("k", "b", -0.1),),
    wards=(Ward("w", "b", 0.1),),
)
SMALL = Network(EVERY_KIND.buses[:2], EVERY_KIND.supplies, EVERY_KIND.lines[:1])
ODD_NUMBERS = (0.0, -1.0, 1e-13, 1e-10, 21.0, 2e15, math.nan, math.inf)
ODD_IDS = ("a", "c", "d", "é\\", "1", "t", "s", "nowhere")


def test_stored_models_come_back_equal():
    tables = model_tables([NetworkColumns.of(SMALL), NetworkColumns.of(EVERY_KIND)])
    assert models_from(tables) == [SMALL, EVERY_KIND]


def test_columns_give_the_same_network_with_its_tap_changers_and_windings():
    model = NetworkColumns.of(EVERY_KIND)
    assert model.network() == EVERY_KIND
    assert model.tap_changer_ids().to_list() == ["t", "j"]
    assert model.windings() == {"unit": {"i": 0.25, "j": 0.75}}


@pytest.mark.parametrize("network", [SMALL, EVERY_KIND])
def test_columns_have_the_hash_of_the_records(network, monkeypatch):
    monkeypatch.setattr(columns, "ROWS_HASHED_AT_ONCE", 2)
    assert NetworkColumns.of(network).digest() == digest(network.to_records())


def notable_part(network):
    tables = {kind: element_table(kind, getattr(network, kind)) for kind in SCHEMAS}
    notable = notable_rows(tables, ())
    picked = {kind: elements_in(kind, tables[kind].filter(notable[kind])) for kind in notable}
    return replace(network, **picked)


def refusal_of(network):
    try:
        validate(network)
    except SettlementError as error:
        return str(error)
    return None


def with_one_odd_value(kind):
    """Yield the network with each of several values in each field of a kind's last element."""
    *others, last = getattr(EVERY_KIND, kind)
    for field in fields(last):
        values = {
            float: ODD_NUMBERS,
            float | None: ODD_NUMBERS,
            str: ODD_IDS,
            str | None: (*ODD_IDS, None),
        }
        for value in values.get(field.type, ()):
            yield replace(EVERY_KIND, **{kind: (*others, replace(last, **{field.name: value}))})


def test_plain_elements_never_become_objects():
    notable = notable_part(EVERY_KIND)
    assert [bus.bus_id for bus in notable.buses] == ["a", "b", "é\\"]
    assert notable.lines == notable.switches == ()


@pytest.mark.parametrize("kind", NUMEROUS_KINDS)
def test_the_notable_elements_are_refused_just_as_the_whole_network_is(kind):
    refusals = set()
    for network in with_one_odd_value(kind):
        refusals.add(refusal := refusal_of(network))
        assert refusal_of(notable_part(network)) == refusal
    assert len(refusals) > 5


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_tables_in_any_order_with_blank_defaults_give_the_network(suffix, tmp_path):
    settings = Settings(name="x", timezone="UTC", currency="EUR")
    files = []
    for kind in SCHEMAS:
        table = element_table(kind, getattr(EVERY_KIND, kind)).reverse()
        if kind == "lines":
            table = table.drop("g_us", "in_service").with_columns(pl.col("b_us").replace(0, None))
        path = tmp_path / f"{kind}.{suffix}"
        getattr(table, f"write_{suffix}")(path)
        files.append(InputFile(f"n/{path.name}", path, settings, tmp_path))
    assert read_network("n", files) == EVERY_KIND
