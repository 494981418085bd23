import json
import shutil
from decimal import Decimal

import polars as pl

from gridsettle.allocation import recovery
from tests.sites import Folder, readings, tariff

JANUARY = ("--month", "2016-01")
FIX = "meter_id,interval_start,kwh\nshop,2016-01-13 12:00,{}\n"
TOTALS = """SELECT account_id, meter_id, component, sum(amount) FROM billing.{}
    WHERE month = '2016-01-01' GROUP BY ALL HAVING sum(amount) <> 0 ORDER BY ALL"""


def correct(site, kwh):
    site.write("inbox/meter/fix.csv", FIX.format(kwh))
    site.settle()


def test_a_correction_appends_only_differences_and_says_what_changed(drafts):
    drafts.ok("issue", *JANUARY)
    first = drafts.rows("SELECT * FROM billing.ledger")
    assert "Nothing was added" in drafts.ok("issue", *JANUARY)

    drafts.write("inbox/meter/fix.csv", FIX.format(379))
    assert "is stale: readings: inbox/meter/fix.csv added" in drafts.cli("issue", *JANUARY)[0]
    drafts.settle()
    assert drafts.ok("status").startswith(
        "2016-01  draft   issued as version 1, which the draft corrects\n"
    )
    assert drafts.rows("SELECT * FROM billing.ledger") == first
    drafts.ok("issue", *JANUARY)

    assert drafts.rows("SELECT * FROM billing.ledger WHERE version = 1") == first
    # 100 kWh more at 26 EUR/MWh.
    assert drafts.rows(
        "SELECT meter_id, quantity, amount FROM billing.ledger WHERE version = 2 AND "
        "component = 'energy'"
    ) == [("shop", 100, Decimal("2.60"))]
    assert drafts.rows(TOTALS.format("ledger")) == drafts.rows(TOTALS.format("charges"))
    assert drafts.rows("SELECT version, what_changed FROM billing.issues") == [
        (1, None),
        (2, "readings: inbox/meter/fix.csv added"),
    ]
    assert drafts.ok("status").startswith("2016-01  issued  version 2\n")


def test_a_rerun_with_the_same_figures_adds_nothing(drafts):
    drafts.ok("issue", *JANUARY)
    drafts.write("tariffs/t.toml", "# A comment.\n" + tariff())
    drafts.write("inbox/meter/again.csv", readings())
    drafts.settle()
    assert "Nothing was added" in drafts.ok("issue", *JANUARY)
    assert drafts.status()["2016-01"].state == "issued"


def test_a_meter_moved_to_another_account_is_credited_and_billed_again(drafts):
    drafts.ok("issue", *JANUARY)
    drafts.edit("meters.csv", "shop,shop", "shop,tenant")
    drafts.settle()
    drafts.ok("issue", *JANUARY)
    assert drafts.value("SELECT sum(amount) FROM billing.ledger WHERE account_id = 'shop'") == 0
    assert drafts.rows(TOTALS.format("ledger")) == drafts.rows(TOTALS.format("charges"))


def test_quarantine_needs_a_recorded_reason_and_a_failed_check_has_no_override(drafts):
    correct(drafts, "ERR")
    assert "unresolved quarantine: inbox/meter/fix.csv, row 2" in drafts.cli("issue", *JANUARY)[0]
    assert "needs a reason" in drafts.cli("issue", *JANUARY, "--override-quarantine", " ")[0]
    drafts.ok("issue", *JANUARY, "--override-quarantine", "it's a repeat")
    assert drafts.value("SELECT quarantine_override FROM billing.issues") == "it's a repeat"

    drafts.write("scada_tags.csv", "tag,measures,element_id,unit\nP,supply_power,1,MW\n")
    drafts.write("inbox/scada/a.csv", "tag,timestamp,value\nP,2016-01-01 00:00,9\n")
    drafts.settle()
    refusal, _ = drafts.cli("issue", *JANUARY, "--override-quarantine", "please")
    assert "unaccounted_energy_within_limit failed" in refusal
    assert "has not been settled" in drafts.cli("issue", "--month", "2016-05")[0]


def test_every_version_verifies_after_a_prune_a_move_and_an_emptied_inbox(drafts, tmp_path):
    gap = (
        (pl.col("meter_id") == "shop")
        & (pl.col("interval_start").dt.day() == 31)
        & (pl.col("interval_start").dt.hour() == 23)
    )
    drafts.write("inbox/meter/2016-01.parquet", readings().filter(~gap))
    for kwh in (1, 2, 3, 4):
        correct(drafts, kwh)
        if kwh % 2:
            drafts.ok("issue", *JANUARY)
    ledger, charges = drafts.rows("SELECT * FROM billing.ledger"), drafts.charges()
    shutil.rmtree(drafts.root / "inbox")
    assert drafts.ok("prune", "--dry-run").startswith("Would delete 2 superseded runs")
    assert drafts.ok("prune").startswith("Deleted 2 superseded runs")
    assert drafts.ok("prune").startswith("Deleted 0 superseded runs: 0 files")

    moved = Folder(drafts.root.rename(tmp_path / "moved"))
    assert moved.ok("verify", *JANUARY).count("is verified") == 2
    assert (moved.rows("SELECT * FROM billing.ledger"), moved.charges()) == (ledger, charges)
    assert moved.value("SELECT count(*) FROM metering.intervals") == 3 * (744 + 696)
    moved.ok("verify", *JANUARY, "--version", 1, "--restore-to", tmp_path / "restored")
    assert (tmp_path / "restored/inbox/meter/fix.csv").read_text() == FIX.format(1)


def test_verify_finds_other_figures_and_altered_files(drafts, monkeypatch):
    drafts.ok("issue", *JANUARY)
    with monkeypatch.context() as patch:
        patch.setattr(
            recovery,
            "with_shared_loss",
            lambda sums, method, loss_cost: sums.shares[:1],
        )
        code, output = drafts.cli("verify", *JANUARY)
    assert code == 1 and "DIFFERS" in output and "mill 007 loss_reactive: issued" in output

    sha256 = drafts.value(
        "SELECT DISTINCT sha256 FROM lineage.input_files WHERE path = 'costs.csv'"
    )
    drafts.append(f"store/inputs/{sha256}", "\n")
    assert "has been altered" in drafts.cli("verify", *JANUARY)[0]


def test_prune_waits_for_other_commands(drafts):
    with drafts.open():
        assert "Another command" in drafts.cli("prune")[0]


def test_a_newer_format_or_a_lost_store_is_refused_untouched(drafts):
    published = (drafts.root / "settlement.duckdb").read_bytes()
    drafts.write("store/catalog.json", json.dumps({"format_version": 99, "unknown": []}))
    for command in (["status"], ["check"], ["run", *JANUARY]):
        assert "stored in format 99" in drafts.cli(*command)[0]
    shutil.rmtree(drafts.root / "store")
    assert "Restore the store folder" in drafts.cli("run", *JANUARY)[0]
    assert (drafts.root / "settlement.duckdb").read_bytes() == published


def test_the_database_is_the_same_whether_it_grew_or_was_built_anew(drafts):
    def contents():
        tables = ("charges", "ledger", "issues", "reconciliation")
        return [drafts.rows(f"SELECT * FROM billing.{name} ORDER BY ALL") for name in tables]

    drafts.ok("issue", "--month", "2016-01")
    drafts.edit("costs.csv", "87840", "90000")
    drafts.settle("2016-01")
    drafts.ok("issue", "--month", "2016-01")
    grown = contents()
    drafts.remove("settlement.duckdb")
    drafts.ok("status")
    assert contents() == grown
    assert len(grown[2]) == 2
