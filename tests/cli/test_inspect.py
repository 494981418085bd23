"""`gridsettle inspect`, and the readme that a run skips."""

from dataclasses import replace

import pytest

from gridsettle.readers.prose import is_prose
from tests.readers.advice import hourly
from tests.readers.reading import Reader, zipped

DELIVERY = hourly("Meter,Start,Import Wh,Export Wh,Customer", "m1,{start},3000,1000,Ann", 8)


def words(output):
    return " ".join(output.split())


def test_it_shows_columns_totals_rows_and_what_is_left_out(site):
    site.write("inbox/meter/new.csv", DELIVERY + "m1,soon,1,1,Ann\n")
    before = sorted(site.root.rglob("*"))
    output = words(site.ok("inspect", "inbox/meter/new.csv"))
    for shown in (
        "Start the interval's start, in Europe/Berlin",
        "Export Wh energy in Wh, export",
        "m1 import 24.000000 8 0 60 2024-01-15 00:00+01:00 2024-01-15 08:00+01:00",
        "m1 export -8.000000 8",
        "2 m1 import 2024-01-15 00:00+01:00 60 3.000000",
        "9 m1 export 2024-01-15 07:00+01:00 60 -1.000000",
        "10 bad_time",
        "Customer a name or an address",
    ):
        assert shown in output
    assert sorted(site.root.rglob("*")) == before


def test_a_file_from_elsewhere_is_read_as_if_it_were_in_its_inbox(site, tmp_path, capsys):
    path = tmp_path / "spot.csv"
    path.write_text(hourly("interval_start,price", "{start},0.05"))
    code, output = site.cli("inspect", path)
    assert (code, output.split("\n")[0]) == (1, "inbox/prices/spot.csv: price table")
    assert '# unit = "kWh"  # a mean of 50.00 EUR/MWh' in capsys.readouterr().err

    site.append("site.toml", '[[sources]]\npattern = "prices/spot*"\nunit = "kWh"\n')
    assert "4 50.000000 50.000000 50.000000 60" in words(site.ok("inspect", path))
    assert "no inbox 'price'" in site.cli("inspect", path, "--inbox", "price")[0]
    assert "no file" in site.cli("inspect", "absent.csv")[0]


def test_each_member_of_an_archive_and_a_network_are_shown(site):
    site.write(
        "inbox/scada/a.zip", zipped(**{"a.csv": hourly("time,P1", "{start},2"), "README": ""})
    )
    output = words(site.ok("inspect", "inbox/scada/a.zip"))
    assert "P1 4 0 2.000000 2.000000" in output and "README: no delivery" in output
    (model,) = (site.root / "network").iterdir()
    assert "a network model" in site.ok("inspect", model)


def test_a_run_skips_a_readme_with_a_note(site, solved):
    site.write(
        "inbox/prices/README.txt", "Prices come on the 3rd.\nLike: 2016-01-01 00:00,41.2\nAnn"
    )
    assert "Note on inbox/prices/README.txt: It is text" in site.ok("run", "--month", "2016-01")


@pytest.mark.parametrize(
    ("name", "content", "skipped"),
    [
        ("LIESMICH.pdf", b"%PDF-1.7\x00\xff", True),
        ("readme.md", DELIVERY, True),
        ("about.txt", "Ask the metering desk, on 555 0100, for anything else.", True),
        ("readme.txt", DELIVERY, False),
        ("readme.csv", "Ask the metering desk.", False),
        ("export.txt", "Meter readings for January\nm1;45306.5;2", False),
    ],
)
def test_only_text_for_people_is_skipped(tmp_path, name, content, skipped):
    assert is_prose(replace(Reader(tmp_path).file(content), name=name)) == skipped
