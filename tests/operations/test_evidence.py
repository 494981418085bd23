"""Damage to the store moves no money: derived files are recomputed, and evidence stops commands."""

import hashlib
import json
import shutil
from decimal import Decimal

import duckdb
import polars as pl
import pytest

from gridsettle.engine import runner
from gridsettle.operations import recompute
from gridsettle.warehouse.sealed import Sealed
from tests.operations.damage import contents, lower_first_amount, rewrite, stored_table

JANUARY = ("--month", "2016-01")
FEBRUARY = ("--month", "2016-02")
# 100 kWh more than was delivered, at 26 EUR/MWh.
FIX = "meter_id,interval_start,kwh\nshop,2016-01-13 12:00,379\n"
LEDGER = "FROM billing.ledger ORDER BY ALL"
CORRECTION = "SELECT * EXCLUDE (run_id) FROM billing.ledger WHERE version = 2 ORDER BY ALL"


def correct(site):
    site.write("inbox/meter/fix.csv", FIX)
    site.settle()
    return site.ok("issue", *JANUARY)


@pytest.fixture(scope="module")
def _corrected(issued_once, tmp_path_factory):
    site = issued_once.copy(tmp_path_factory.mktemp("corrected") / "site")
    correct(site)
    return site


@pytest.fixture
def corrected(_corrected, tmp_path):
    """January in two versions, and February as a draft."""
    site = _corrected.copy(tmp_path / "corrected")
    site.ok("status")
    return site


@pytest.mark.parametrize(
    ("table", "spoil"),
    [
        ("billing.charges", lambda path: lower_first_amount(path, 1000)),
        ("metering.prices", lambda path: rewrite(path, pl.col("price_per_mwh") * 2)),
    ],
)
def test_an_altered_table_does_not_move_a_correction(issued, _corrected, caplog, table, spoil):
    path = stored_table(issued, table)
    spoil(path)
    code, findings = issued.cli("audit")
    assert code == 1 and f"{path} has been altered. It holds {table} of 2016-01" in findings

    correct(issued)
    assert issued.rows(CORRECTION) == _corrected.rows(CORRECTION)
    energy = "SELECT amount FROM billing.ledger WHERE version = 2 AND component = 'energy'"
    assert issued.value(energy) == Decimal("2.60")
    assert f"{path} has been altered, so " in caplog.text
    assert "The site is sound" in issued.ok("audit")


def test_every_derived_file_can_be_lost_and_comes_back_as_it_was(issued, caplog):
    before = contents(issued.root / "store/tables")
    lines = json.loads((issued.root / "store/ledger/000001.json").read_text())["lines"]
    for name in before.keys() - {f"{lines}.parquet"}:
        issued.write(f"store/tables/{name}", b"")
    for memo in (issued.root / "store/memos").iterdir():
        memo.write_text(memo.read_text().replace("a", "b"))
    issued.write("store/catalog.json", "{")
    assert "FAILED" in issued.cli("audit")[1]

    assert "The site is sound" in issued.ok("audit", "--repair")
    after = contents(issued.root / "store/tables")
    assert after.items() <= before.items()
    assert issued.value("SELECT count(*) FROM metering.intervals") == 3 * (744 + 696)
    assert issued.ok("status") == "2016-01  issued  version 1\n2016-02  draft\n"


def test_an_emptied_file_does_not_stop_another_months_run(issued, caplog):
    stored_table(issued, "grid.bus_intervals").write_bytes(b"")
    issued.write("inbox/meter/fix.csv", FIX.replace("-01-", "-02-"))
    issued.settle("2016-02")
    assert "recomputed from the archived inputs of 2016-01" in caplog.text
    assert issued.value("SELECT count(*) FROM grid.bus_intervals") == 4 * (744 + 696)


def test_a_damaged_piece_or_memo_is_read_again(issued, _corrected, caplog):
    with issued.open() as workspace:
        (part,) = workspace.inbox().read("inbox/meter/2016-01.parquet")
        piece = workspace.store.table_path(part.months["2016-01"]["readings"][0])
        fingerprint = workspace.latest("2016-01").stages["prices"].fingerprint
    rewrite(piece, pl.col("kwh") * 2)
    january, february = (stored_table(issued, "metering.prices", m) for m in ("2016-01", "2016-02"))
    issued.edit(f"store/memos/{fingerprint}.json", january.stem, february.stem)
    correct(issued)
    assert issued.rows(CORRECTION) == _corrected.rows(CORRECTION)
    assert f"{piece} has been altered" in caplog.text
    assert f"{fingerprint}.json has been altered" in caplog.text


def test_a_table_that_cannot_be_recomputed_fails_its_own_month_alone(issued, monkeypatch, caplog):
    paths = [stored_table(issued, name) for name in ("grid.bus_intervals", "billing.charges")]
    with monkeypatch.context() as later_release:
        later_release.setattr(recompute.Mender, "__call__", lambda mender, sha256: None)
        for path in paths:
            path.write_bytes(b"")
        issued.remove("settlement.duckdb")
        assert issued.stale() == {"2016-01": ["its stored charges are damaged"]}
        assert "goes without billing.charges of 2016-01" in caplog.text
        count = "SELECT count(*) FROM grid.bus_intervals"
        assert issued.value(f"{count} WHERE month = '2016-02-01'") == 4 * 696
        with pytest.raises(duckdb.Error, match="damaged in the month from 2016-01-01"):
            issued.value(count)
        issued.settle()
    assert issued.status()["2016-01"].state == "issued"
    assert issued.value(count) == 4 * (744 + 696)


@pytest.mark.parametrize("catalog", ["older", "missing", "edited"])
def test_the_catalog_cannot_overrule_the_records(corrected, issued_once, caplog, catalog):
    ledger = corrected.rows(LEDGER)
    total = str(corrected.value("SELECT total FROM billing.issues WHERE version = 1"))
    if catalog == "older":
        shutil.copy(issued_once.root / "store/catalog.json", corrected.root / "store")
    elif catalog == "missing":
        corrected.remove("store/catalog.json")
    else:
        corrected.edit("store/catalog.json", total, "1.00")
    assert corrected.ok("status").startswith("2016-01  issued  version 2\n")
    assert "catalog.json does not match the records" in caplog.text
    corrected.ok("prune")
    assert "Nothing was added" in corrected.ok("issue", *JANUARY)
    assert corrected.rows(LEDGER) == ledger
    assert str(corrected.value("SELECT total FROM billing.issues WHERE version = 1")) == total


def test_an_issue_holds_the_digest_of_the_one_before(corrected):
    printed = corrected.ok("issue", *FEBRUARY, "--by", " A. Clerk ").split()[-1]
    records = sorted((corrected.root / "store/ledger").iterdir())
    digests = [hashlib.sha256(p.read_bytes().split(b"\n", 1)[1]).hexdigest() for p in records]
    chain = "SELECT previous_digest, digest, issued_by FROM billing.issues ORDER BY issued_at"
    assert corrected.rows(chain) == [
        (None, digests[0], None),
        (digests[0], digests[1], None),
        (digests[1], printed, "A. Clerk"),
    ]
    assert "and has 2 later issues" in corrected.ok("audit", "--head", digests[0].upper())
    assert "is not a digest" in corrected.cli("audit", "--head", "")[0]


def reseal(site, name, **changes):
    """Edit a record as a forger would, with a new digest in its first line."""
    fields = Sealed.parse(name, (site.root / "store" / name).read_bytes()).fields | changes
    del fields["digest"]
    site.write(f"store/{name}", Sealed.of(name, fields).content)


def first_run(site):
    return f"runs/{site.value('SELECT run_id FROM billing.issues WHERE version = 1')}.json"


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda s: s.edit("store/ledger/000001.json", '"total": "', '"total": "1'), "altered"),
        (lambda s: s.edit("store/ledger/000002.json", '_at": "20', '_at": "19'), "altered"),
        (lambda s: s.remove("store/ledger/000001.json"), "Record 1 of the ledger is missing"),
        (lambda s: s.remove("store/ledger/000002.json"), "Record 2 of the ledger is missing"),
        (lambda s: reseal(s, "ledger/000002.json", issued_by="x"), "not the one that the catalog"),
        (
            lambda s: (reseal(s, "ledger/000001.json", total="1"), s.remove("store/catalog.json")),
            "does not follow the one before",
        ),
        (lambda s: reseal(s, first_run(s), currency="USD"), "2016-01 stands has been altered"),
        (
            lambda s: (s.remove("store/ledger/000002.json"), s.remove("store/catalog.json")),
            "shows 2016-01 version 2 as issued, and the store has no record",
        ),
    ],
    ids=range(8),
)
def test_damaged_records_stop_every_command_and_nothing_is_deleted(corrected, spoil, words):
    spoil(corrected)
    before = contents(corrected.root)
    for command in (["status"], ["prune"], ["issue", *FEBRUARY], ["verify", *JANUARY]):
        assert words in corrected.cli(*command)[0]
    code, findings = corrected.cli("audit")
    assert code == 1 and words in findings
    assert before.items() <= contents(corrected.root).items()


def test_altered_lines_or_inputs_stop_what_needs_them(issued):
    sha256 = issued.value("SELECT DISTINCT sha256 FROM lineage.input_files WHERE path='costs.csv'")
    issued.append(f"store/inputs/{sha256}", "\n")
    issued.append("costs.csv", "")
    assert "copy of costs.csv has been altered" in issued.cli("issue", *FEBRUARY)[0]
    assert "It is the copy of costs.csv. It is evidence" in issued.cli("audit")[1]
    issued.remove(f"store/inputs/{sha256}")
    issued.ok("issue", *FEBRUARY)

    lines = json.loads((issued.root / "store/ledger/000001.json").read_text())["lines"]
    lower_first_amount(issued.root / f"store/tables/{lines}.parquet", 1000)
    for command in ("issue", "verify"):
        assert "file of 2016-01 version 1 has been altered" in issued.cli(command, *JANUARY)[0]
    assert "the ledger's lines of 2016-01 version 1" in issued.cli("audit")[1]


def test_only_a_head_kept_elsewhere_shows_that_the_whole_site_was_rolled_back(corrected, issued):
    head = corrected.ok("audit").split()[-1]
    assert "The site is sound" in issued.ok("audit")
    code, findings = issued.cli("audit", "--head", head)
    assert code == 1 and "rolled back or rewritten" in findings


def test_an_audit_changes_nothing_and_finds_an_edited_database(issued):
    with duckdb.connect(issued.root / "settlement.duckdb") as connection:
        connection.execute("UPDATE billing.ledger SET amount = amount + 1 WHERE meter_id = 'pv'")
    before = contents(issued.root)
    assert "shows a ledger that has been altered" in issued.cli("audit")[1]
    assert contents(issued.root) == before
    issued.ok("audit", "--repair")


def test_a_damaged_draft_is_dropped_with_a_note(issued, caplog):
    run_id = issued.status()["2016-02"].run.run_id
    issued.edit(f"store/runs/{run_id}.json", '"EUR"', '"USD"')
    assert f"{run_id}.json has been altered" in issued.cli("audit")[1]
    assert issued.ok("status").endswith("2016-02  missing\n")
    assert f"The draft {run_id} of 2016-02 has no intact record" in caplog.text


def test_verify_tells_a_corrected_release_from_an_alteration(issued, monkeypatch):
    from gridsettle.allocation import recovery
    from gridsettle.operations import verify

    issuer = issued.value("SELECT DISTINCT code_version FROM lineage.runs")
    energy_shares = recovery.energy_shares

    def one_unit_moved(period):
        (share,) = energy_shares(period)
        share.amount[:2] += [1, -1]
        return [share]

    monkeypatch.setattr(recovery, "energy_shares", one_unit_moved)
    for module in (runner, verify):
        monkeypatch.setattr(module, "code_version", lambda: "9.0+later")
    code, output = issued.cli("verify", *JANUARY)
    assert code == 1 and "The evidence is intact, and this release computes otherwise" in output
    assert f"Issued by {issuer}, recomputed by 9.0+later." in output
    assert "1.00 more on some, and 1.00 less on others" in output
    assert "altered" not in output
