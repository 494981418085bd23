import json
import os
import re
from decimal import Decimal

import polars as pl
import pytest

from gridsettle.cli.columns import text_columns
from gridsettle.cli.tables import draw_table
from tests.cli.screen import COLOUR, in_terminal
from tests.sites import Folder, prices, readings

JANUARY = ("--month", "2016-01")
ODD_ID = "[bold]a\x1b[2J:zap:[/]"
ODD_ID_SHOWN = r"[bold]a\x1b[2J:zap:[/]"
FLATS = [f"flat-{number:02}" for number in range(30)]


@pytest.fixture(scope="module")
def estate(tmp_path_factory):
    """The small site with an account of thirty meters, and one whose id is full of markup."""
    site = Folder.small(tmp_path_factory.mktemp("estate"))
    site.edit("meters.csv", "007,mill", f"007,{ODD_ID}")
    site.append("meters.csv", "".join(f"{flat},estate,4,load\n" for flat in FLATS))
    small = readings().filter(meter_id="shop").with_columns(pl.col("kwh", "kvarh") / 50)
    flats = pl.concat(small.with_columns(meter_id=pl.lit(flat)) for flat in FLATS)
    site.write("inbox/meter/flats.parquet", flats)
    site.settle()
    return site


def widest(text):
    return max(len(line) for line in text.splitlines())


def percentages(session):
    return [int(number) for number in re.findall(r"(\d+)%\S* \S*\d:\d\d:\d\d", session.sent)]


def test_a_bill_fits_80_columns_with_every_amount_and_its_id_as_text(estate):
    screen = in_terminal(estate, "explain", *JANUARY, "--meter", "007").screen
    amounts = estate.rows("SELECT amount FROM billing.charges WHERE meter_id = '007'")
    assert amounts and all(f"{amount:,}" in screen.split() for (amount,) in amounts)
    assert ODD_ID_SHOWN in screen
    assert widest(screen) <= 80


def test_a_large_account_is_summed_up_in_a_terminal_alone(estate):
    asked = (*JANUARY, "--account", "estate")
    screen = in_terminal(estate, "explain", *asked).screen
    sums = estate.rows(
        "SELECT component, sum(amount) FROM billing.charges WHERE account_id = 'estate' GROUP BY 1"
    )
    assert len(sums) > 2
    for component, amount in sums:
        assert re.search(rf"{component} +30 .* {amount:,}\n", screen)
    assert len(re.findall(r"network +branch +a ", screen)) == 1
    assert "... 18 more" in screen and "--json" in screen
    assert all(flat in estate.ok("explain", *asked) for flat in FLATS[::10])
    whole = json.loads(in_terminal(estate, "explain", *asked, "--json").screen)
    assert {line["meter_id"] for line in whole["lines"]} == set(FLATS)


def test_a_run_shows_a_bar_and_leaves_only_its_results(tmp_path):
    site = Folder.small(tmp_path, ["2016-01", "2016-02"])
    session = in_terminal(site, "run", *JANUARY, "--to", "2016-02")
    shown = percentages(session)
    assert shown == sorted(shown) and {50, 100} < set(shown)
    assert any(50 < percent < 100 for percent in shown)
    assert "2016-02 power flow" in session.sent and COLOUR.search(session.sent)
    assert session.screen.startswith("2016-01: 3 meters")
    pots = site.rows(
        "SELECT pot, cost, adjustment, required, collected FROM billing.reconciliation"
    )
    rows = [line.split() for line in session.screen.splitlines()]
    assert len(pots) == 6
    assert all([pot, *(f"{amount:,}" for amount in amounts)] in rows for pot, *amounts in pots)
    assert not re.search(r"━|\d:\d\d:\d\d", session.screen)


def test_an_error_leaves_only_its_message_and_no_color_is_honoured(site):
    site.edit("meters.csv", "shop,4", "shop,9\x1b[2J")
    session = in_terminal(site, "compare", *JANUARY, NO_COLOR="1")
    assert "2016-01 readings" in session.sent and not COLOUR.search(session.sent)
    assert session.code == 1
    assert session.screen.startswith(r"Error: meters.csv: Meter shop (bus 9\x1b[2J)")


def test_ctrl_c_leaves_an_empty_screen_and_the_cursor(site):
    session = in_terminal(site, "check", interrupt_at="reading inbox")
    assert session.code == 130
    assert session.screen == ""
    assert session.sent.rindex("\x1b[?25h") > session.sent.rindex("\x1b[?25l")


@pytest.mark.parametrize("command", ["check", "compare", "verify"])
def test_the_bar_ends_full(drafts, command):
    if command == "verify":
        drafts.ok("issue", *JANUARY)
    if command == "check":  # a refused month counts too
        drafts.write("inbox/prices/2016-01.parquet", prices()[1:])
        # Or February would be done before the bar is next drawn.
        drafts.write("inbox/meter/2016-02_corrected.parquet", readings("2016-02").head(5))
    session = in_terminal(drafts, command, *(() if command == "check" else JANUARY))
    shown = percentages(session)
    assert shown == sorted(shown) and shown[-1] == 100
    assert shown.count(100) < len(shown) / 2


def test_a_dumb_terminal_gets_plain_lines_without_codes(estate):
    asked = (*JANUARY, "--meter", "007")
    session = in_terminal(estate, "explain", *asked, TERM="dumb")
    assert "\x1b" not in session.sent
    assert session.screen == estate.ok("explain", *asked).replace("\x1b", r"\x1b").strip()


def test_a_pipe_gets_plain_lines_and_rich_is_not_imported(settled):
    environment = os.environ | {"PYTHONPROFILEIMPORTTIME": "1", "FORCE_COLOR": "1"}
    result = settled.command("status", env=environment)
    assert result.stdout == "2016-01  draft\n"
    assert re.search(r"\| +typer\n", result.stderr)
    assert not re.search(r"\| +rich\b", result.stderr)


@pytest.mark.parametrize("width", [20, 40, 80, 140])
@pytest.mark.parametrize("id_length", [3, 30, 200])
def test_no_width_cuts_off_an_id_or_an_amount(width, id_length, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", str(width))
    ids = ["a" * id_length, "電" * id_length]
    amounts = {
        f"amount_of_step_{step}": [Decimal(f"-12345678{step}.01"), Decimal(f"{step}.25")]
        for step in range(7)
    }
    draw_table("", text_columns(pl.DataFrame({"account_id": ids, **amounts})), 1, 0)
    words = capsys.readouterr().out.split()
    assert set(ids) <= set(words)
    assert all(words.count(f"{amount:,}") == 1 for pair in amounts.values() for amount in pair)
