"""What a folder of network tables may hold beside the model, and what site.toml does to it."""

import pytest

from gridsettle.errors import SettlementError
from gridsettle.grid.model.balanced import Supply
from gridsettle.readers.files import InputFile
from gridsettle.readers.network.formats import read_network
from gridsettle.site.settings import Settings

LINES = "branch_id,from_bus,to_bus,r_ohm,x_ohm,rating_a"
TABLES = {
    "buses.csv": "bus_id,nominal_kv\n1,20\n2,20\n",
    "supplies.csv": "bus_id\n1\n",
    "lines.csv": f"{LINES}\na,1,2,2,4,100\n",
}
IMPEDANCES = "branch_id,from_bus,to_bus,r_pu,x_pu,rating_mva\nt,1,2,0.1,1,{}\n"


@pytest.fixture
def read(tmp_path):
    def read_folder(changes, pattern="n", **declared):
        sources = [{"pattern": pattern, **declared}]
        settings = Settings(name="x", timezone="UTC", currency="EUR", sources=sources)
        files = []
        for name, text in (TABLES | changes).items():
            (tmp_path / name).write_text(text)
            files.append(InputFile(f"n/{name}", tmp_path / name, settings, tmp_path))
        return read_network("n", files)

    return read_folder


@pytest.mark.parametrize(
    ("header", "cell"),
    [("c_nf", "250"), ("parallel", "2"), ("active", "false"), ("span", "3.5 km"), ("k", "1e-3")],
)
def test_a_column_of_values_is_refused_until_it_is_ignored(read, header, cell):
    lines = {"lines.csv": f"{LINES},{header}\na,1,2,2,4,100,{cell}\n"}
    with pytest.raises(SettlementError, match=f"lines.csv: The column '{header}' holds values"):
        read(lines)
    assert read(lines, ignore=[header]) == read({})


def test_other_numbers_of_ones_own_are_read_past_with_a_note(tmp_path):
    buses = "bus_id,nominal_kv,lat,built\n1,20,7.5,1987\n2,20,8.5,2003\n"
    settings = Settings(name="x", timezone="UTC", currency="EUR")
    notes = []
    files = []
    for name, text in (TABLES | {"buses.csv": buses}).items():
        (tmp_path / name).write_text(text)
        files.append(InputFile(f"n/{name}", tmp_path / name, settings, tmp_path, notes))
    assert len(read_network("n", files).buses) == 2
    assert [note.split("'")[1] for note in notes] == ["lat", "built"]


def test_a_column_without_a_header_is_refused_unless_it_numbers_the_rows(read):
    assert read({"buses.csv": ",bus_id,nominal_kv\n0,1,20\n1,2,20\n"}) == read({})
    with pytest.raises(SettlementError, match="The column 'column 2' holds values such as 7"):
        read({"buses.csv": "bus_id,,nominal_kv\n1,7,20\n2,8,20\n"})


def test_descriptions_are_harmless(read):
    lines = f"{LINES},name,cable,spare\na,1,2,2,4,100,17,NA2XS2Y 1x185,\n"
    assert read({"lines.csv": lines}) == read({})


def test_another_file_is_refused_until_it_is_ignored(read):
    extra = {"line.csv": TABLES["lines.csv"]}
    with pytest.raises(SettlementError, match=r"'line' is not modelled\. Did you mean 'lines'"):
        read(extra)
    assert read(extra, ignore=["line.csv"]) == read({})


@pytest.mark.parametrize("pattern", ["n", "n/*.csv", "supplies.csv"])
def test_supply_buses_replace_the_supplies(read, pattern):
    assert read({}, pattern, supply_buses=["2"]).supplies == (Supply("2"),)
    with pytest.raises(SettlementError, match="supply_buses names bus 99"):
        read({}, pattern, supply_buses=["99"])


def test_the_default_rating_fills_blanks_and_leaves_the_rest(read):
    tables = {
        "lines.csv": f"{LINES}\na,1,2,2,4,\nb,1,2,2,4,100\n",
        "impedances.csv": IMPEDANCES.format(0),
    }
    network = read(tables, default_rating_mva=10)
    assert [line.rating_a for line in network.lines] == pytest.approx([288.675, 100], abs=1e-3)
    assert network.impedances[0].rating_mva == 10
    with pytest.raises(SettlementError, match=r"(?s)rating_a of a is blank.*default_rating_mva"):
        read(tables)


def test_reactive_limits_can_be_turned_off(read):
    tables = {"regulators.csv": "regulator_id,bus_id,vm_pu,max_q_mvar\ng,2,1,3\n"}
    assert read(tables).regulators[0].max_q_mvar == 3
    assert read(tables, reactive_limits=False).regulators[0].max_q_mvar is None


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("tap_steps.csv", "branch_id,position\na,1\n", "step 1 of a is on no transformer"),
        ("tap_steps.csv", "branch_id,position\nt,1\nt,1\n", "tap step has the id t at 1"),
        ("tap_steps.csv", "branch_id,position,vk_percent\nt,1,6\n", "t has a vk_percent"),
        ("tap_steps.csv", "branch_id,position,r_pu,x_pu\nt,1,0,0\n", "t has zero impedance"),
        ("wards.csv", "ward_id,bus_id,p_mw\nw,9,1\n", "Ward w is on bus 9"),
        ("shunts.csv", "shunt_id,bus_id,q_mvar,p_mw\ns,2,0,-1\n", "s has a negative loss"),
        ("lines.csv", f"{LINES}\na,1,2,1e200,4,100\n", r"a has r_ohm = 1e\+200"),
    ],
)
def test_a_faulty_element_is_refused_by_name(read, name, text, message):
    with pytest.raises(SettlementError, match=message):
        read({"impedances.csv": IMPEDANCES.format(10), name: text})
