"""The registry of formats, and the manual's recipe for adding one."""

import re
import textwrap
from pathlib import Path

import pytest

from gridsettle.readers.dispatch import FORMATS, DeliveryFormat, format_of
from gridsettle.site.folder import INBOXES
from tests.readers.market_files import edifact, valid_files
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
        ("meter", "200,a,b,c,1,2,3,4,5\n300,20240115,1,2\n", "meter table"),
        ("meter", "[Data]\nUNA,UNB\n", "meter table"),
        ("prices", "SETTLEMENTDATE,price\n", "price table"),
        ("scada", "tag,timestamp,value\n", "SCADA table"),
    ],
    ids=range(9),
)
def test_a_format_is_told_from_the_content(read, inbox, content, name):
    assert format_of(read.file(content), inbox).name == name


@pytest.mark.parametrize(
    ("content", "name"),
    [
        ("ZHV|0000000001|D0036001|C|ABCD|X|WXYZ|20240116010000||||OPER|\n", "a D0036 data flow"),
        ("ZHV|0000000001|D0275001|C|ABCD|\n", "a D0275 data flow"),
        ("MEPMD01,19970819,A,B,,,202401160100,M1,OK,E,KWH,1,00000015,1\n", "CMEP"),
        ("ISA*00*  *00*  *ZZ*A~GS*PT*A*B~ST*867*0001~", "X12 867"),
        (edifact(["BGM+E66"], kind="UTILTS"), "EDIFACT UTILTS"),
        ("00000001,1000,4,20240115000000\n00000002,0\n", "Lodestar"),
        ("ES0000000000000000AA0F;2024/01/15 01:00;0;120;;\n", "Spanish load curve"),
        ("MARGINALPDBC;\n2024;01;15;1;50;50;\n", "OMIE"),
        ('<Data xmlns="un:unece:260:data:EEM" xmlns:x="http://www.ebix.org"/>', "ebIX"),
        ("<ValidatedMeteredData_12/>", "ebIX"),
        ('<ase:aseXML xmlns:ase="urn:aseXML:r38"/>', "aseXML"),
        ("<Balancing_MarketDocument/>", "(Balancing_MarketDocument)"),
        (
            "<Acknowledgement_MarketDocument><Reason><text>No matching data</text></Reason>"
            "</Acknowledgement_MarketDocument>",
            "It says: No matching data",
        ),
        ("<letter/>", "This XML is a letter"),
        ('<Workbook xmlns="urn:schemas-microsoft-com:office:spreadsheet"/>', "saved as XML"),
        ("<!DOCTYPE html>\n<html><br>", "a web page"),
        ('{"readings": []}', "JSON"),
    ],
    ids=range(17),
)
def test_a_format_that_is_not_read_is_named_in_every_inbox(read, content, name):
    for inbox in FORMATS:
        assert name in read.refusal(content, inbox)


@pytest.mark.parametrize("kind", valid_files())
def test_a_format_in_the_wrong_inbox_is_sent_to_its_own(read, kind):
    content, own, _ = valid_files()[kind]
    for inbox in FORMATS.keys() - {own}:
        assert f"Move it to inbox/{own}." in read.refusal(content, inbox)


def test_the_manuals_example_format_passes_the_manuals_test(read, monkeypatch):
    section = MANUAL.read_text(encoding="utf-8").split("## Adding a meter format")[1]
    module, test = re.findall(r"```python\n(.*?) *```", section, re.DOTALL)[:2]
    example = {}
    exec(textwrap.dedent(module + test), example)
    acme = DeliveryFormat("ACME", example["is_acme"], example["read_acme"])
    monkeypatch.setitem(FORMATS, "meter", [acme, *FORMATS["meter"]])
    example["test_acme"](read)
    assert read("#ACME\n") == {}
