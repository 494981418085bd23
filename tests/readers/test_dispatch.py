"""The registry of formats, and the manual's recipe for adding one."""

import re
import textwrap
from pathlib import Path

import pytest

from gridsettle.readers.dispatch import FORMATS, DeliveryFormat, format_of
from gridsettle.site.folder import INBOXES
from tests.readers.reading import workbook

MANUAL = Path(__file__).parents[2] / "docs" / "development.md"


def test_every_inbox_has_formats():
    assert {f"inbox/{inbox}" for inbox in FORMATS} == set(INBOXES)


@pytest.mark.parametrize(
    ("inbox", "content", "name"),
    [
        ("meter", "100,NEM12,201601010000,A,B\n", "NEM12"),
        ("meter", "<feed>\n100,NEM12\n</feed>", "Green Button"),
        ("meter", "meter_id,interval_start,kwh\n", "meter table"),
        ("meter", workbook(data=[["100", "NEM12"]]), "meter table"),
        ("prices", "<Publication_MarketDocument/>", "ENTSO-E XML"),
        ("prices", "100,NEM12\n", "price table"),
        ("scada", "<feed/>", "SCADA table"),
    ],
    ids=range(7),
)
def test_a_format_is_told_from_the_content(read, inbox, content, name):
    assert format_of(read.file(content), inbox).name == name


def test_the_manuals_example_format_passes_the_manuals_test(read, monkeypatch):
    section = MANUAL.read_text(encoding="utf-8").split("## Adding a meter format")[1]
    module, test = re.findall(r"```python\n(.*?) *```", section, re.DOTALL)[:2]
    example = {}
    exec(textwrap.dedent(module + test), example)
    acme = DeliveryFormat("ACME", example["is_acme"], example["read_acme"])
    monkeypatch.setitem(FORMATS, "meter", [acme, *FORMATS["meter"]])
    example["test_acme"](read)
    assert read("#ACME\n") == {}
