"""An unknown column of numbers, unit or code that is added to a valid table is always named."""

import tempfile
from pathlib import Path

from hypothesis import given, settings
from hypothesis import strategies as st

from gridsettle.errors import SettlementError
from tests.readers.advice import hourly
from tests.readers.reading import Reader

DAY = ",".join(f"H{hour}" for hour in range(1, 25))
# Each valid table by its inbox, header and row.
TABLES = [
    ("meter", "meter_id,interval_start,kwh", "m,{start},2"),
    ("meter", "Meter,Start,End,Import kWh,Export kWh,kvarh", "m,{start},{end},2,1,0.5"),
    ("meter", "meter_id,timestamp,register_kwh", "m,{start},500{hour}"),
    ("meter", "meter_id,start,value,unit,direction,quality", "m,{start},2,kWh,Import,Actual"),
    ("meter", f"meter_id,date,unit,{DAY}", "m{hour},2024-01-15,kWh" + ",2" * 24),
    ("prices", "interval_start,Price (EUR/MWh)", "{start},50"),
    ("prices", "interval_start,price,unit,currency", "{start},5,ct/kWh,EUR"),
    ("scada", "tag,timestamp,value,quality", "P,{start},2,Good"),
    ("scada", "timestamp,P1,V1", "{start},2,20"),
]
# No word of any vocabulary starts so.
WORDS = st.from_regex(r"Zq[a-z]{1,6}", fullmatch=True)
NUMBERS = st.lists(
    st.integers(-999, 9999) | st.floats(0.01, 999).map(round), min_size=4, max_size=4
)


def what_is_said(inbox, content):
    """All that a user is told of a file: its refusal, or its notes, quarantined rows and tags."""
    with tempfile.TemporaryDirectory() as folder:
        read = Reader(Path(folder))
        try:
            delivered = read(content, inbox)
        except SettlementError as error:
            return error.problem
    said = [*read.notes]
    said += delivered["rejects"]["detail"].to_list() if "rejects" in delivered else []
    said += delivered["samples"]["tag"].to_list() if "samples" in delivered else []
    return " ".join(said)


def test_the_tables_are_valid_as_they_are():
    for inbox, header, row in TABLES:
        assert set(what_is_said(inbox, hourly(header, row)).split()) <= {"P", "P1", "V1"}


@settings(max_examples=30)
@given(st.sampled_from(TABLES), WORDS, st.sampled_from(["", " kWh", " (MW)"]), NUMBERS, st.data())
def test_an_unknown_column_of_numbers_is_named(table, word, unit, numbers, data):
    inbox, header, row = table
    lines = [line.split(",") for line in hourly(header, row).splitlines()]
    position = data.draw(st.integers(0, len(lines[0])))
    for line, cell in zip(lines, [word + unit, *numbers], strict=True):
        line.insert(position, str(cell))
    assert word in what_is_said(inbox, "\n".join(map(",".join, lines)))


@settings(max_examples=30)
@given(st.data(), WORDS)
def test_an_unknown_unit_or_code_is_named(data, word):
    known = ("kWh", "kwh", "kvarh", "Import", "Actual", "EUR", "ct", "MWh", "Good")
    places = [
        (inbox, content, start, len(old))
        for inbox, header, row in TABLES
        for content in [hourly(header, row)]
        for old in known
        for start in range(len(content))
        if content.startswith(old, start)
    ]
    inbox, content, start, length = data.draw(st.sampled_from(places))
    changed = content[:start] + word + content[start + length :]
    assert word.lower() in what_is_said(inbox, changed).lower()
