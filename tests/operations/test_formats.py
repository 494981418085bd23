"""Sites that earlier releases stored open whole."""

import hashlib
import json
from contextlib import suppress
from decimal import Decimal
from itertools import count

import pytest

from gridsettle.operations.audit import audit_site
from gridsettle.site.folder import Site
from tests.operations.damage import lower_first_amount
from tests.operations.office import DiskFull, at_write, fill_the_disk, work
from tests.operations.stored import ledger_text, stored_ledger, stored_site

JANUARY = ("--month", "2016-01")
FORMAT_2_HEAD = "87ac40ad3190227f4a8e524217a125957fb2939d36e48dc5d2ff621b0e480ec3"


@pytest.fixture
def old(tmp_path):
    return stored_site(1, tmp_path / "old")


def edit_catalog(site, change):
    catalog = json.loads((site.root / "store/catalog.json").read_text())
    change(catalog)
    site.write("store/catalog.json", json.dumps(catalog))


def test_a_site_stored_in_format_1_opens_whole(old):
    head = old.ok("audit").split()[-1]
    assert old.status()["2016-01"].version == 2
    assert ledger_text(old) == stored_ledger(1)
    assert old.rows("SELECT digest, total, quarantine_override FROM billing.issues")[1] == (
        head,
        Decimal("45.39"),
        "a stranger",
    )
    intervals = "metering.intervals JOIN grid.system_intervals USING (interval_start)"
    assert old.value(f"SELECT count(*) FROM {intervals}") == 2 * 744
    prices = "planning.studies JOIN planning.long_term_prices USING (study_id)"
    assert old.value(f"SELECT count(*) FROM {prices}") == 2
    assert old.ok("verify", *JANUARY).count("is verified") == 2
    old.settle()
    assert "Nothing was added" in old.ok("issue", *JANUARY)


def test_a_site_stored_in_format_2_opens_whole(tmp_path):
    site = stored_site(2, tmp_path)
    states = {month: (status.state, status.version) for month, status in site.status().items()}
    assert states["2016-01"] == ("closed", 2) and states["2016-02"][1] == 1
    assert ledger_text(site) == stored_ledger(2)
    assert "has 0 later issues" in site.ok("audit", "--head", FORMAT_2_HEAD)
    assert site.rows("SELECT reopens FROM billing.closings") == [(False,), (True,), (False,)]
    assert site.value("SELECT count(*) FROM metering.intervals") == 2 * (744 + 696)
    assert site.value("SELECT count(*) FROM planning.long_term_prices") == 2
    assert "peak" in site.ok("explain", "--month", "2016-02", "--account", "shop")
    assert "is verified" in site.ok("verify", "--month", "2016-02")
    site.settle("2016-02")
    assert "Nothing was added" in site.ok("issue", "--month", "2016-02")


def test_a_month_of_format_1_can_be_closed_without_running_it_again(old):
    assert "Removed 2 files" in old.ok("close", *JANUARY, "--tidy")
    assert old.ok("status").startswith("2016-01  closed  version 2\n")


def test_a_migration_that_is_cut_short_at_any_write_comes_to_the_same_head(old):
    # Each old memo is a write of its own, and one shows as much as all.
    for memo in sorted((old.root / "store/memos").iterdir())[1:]:
        memo.unlink()
    start = old.copy(old.root.with_name("start"))
    head = audit_site(Site.at(old.root)).head
    for number in count(1):
        site = start.copy(old.root.with_name(f"cut at {number}"))
        with suppress(DiskFull), at_write(number, fill_the_disk):
            work(site, "open", "2016-01")
            break
        audit = audit_site(Site.at(site.root))
        assert (audit.head, audit.faults) == (head, []), number
    assert number > 8 and ledger_text(site) == stored_ledger(1)


def test_a_catalog_of_format_1_that_is_put_back_loses_nothing(old):
    catalog = (old.root / "store/catalog.json").read_bytes()
    old.write("costs.csv", (old.root / "costs.csv").read_text().strip() + "1\n")
    assert old.stale() == {"2016-01": ["code changed", "costs.csv changed"]}
    old.settle()
    issued = old.ok("issue", *JANUARY, "--override-quarantine", "as before")
    assert "What changed: code changed; costs.csv changed\n" in issued
    ledger = ledger_text(old)
    old.write("store/catalog.json", catalog)
    old.ok("prune")
    assert (old.status()["2016-01"].state, ledger_text(old)) == ("issued", ledger)


def test_an_edited_total_of_format_1_is_not_sealed(old):
    edit_catalog(old, lambda catalog: catalog["issues"][1].update(total="4.39"))
    assert "lines that add up to 4.39, and this file has 7" in old.cli("status")[0]
    assert not list((old.root / "store/ledger").iterdir())


def test_a_ledger_that_format_1_got_wrong_is_found_and_repaired_by_the_next_issue(old):
    def overbill(catalog):
        issue = catalog["issues"][1]
        path = old.root / f"store/tables/{issue['lines']}.parquet"
        lower_first_amount(path, -1000)
        issue.update(lines=hashlib.sha256(path.read_bytes()).hexdigest(), total="1045.39")
        path.rename(path.with_stem(issue["lines"]))

    edit_catalog(old, overbill)
    assert "The month's next issue repairs that" in old.cli("audit")[1]
    assert "does not add up to its own run" in old.cli("verify", *JANUARY, "--version", 2)[1]
    old.settle()
    old.ok("issue", *JANUARY, "--override-quarantine", "as before")
    assert old.rows("SELECT amount FROM billing.ledger WHERE version = 3") == [(-1000,)]
    assert "A later version corrects it" in old.ok("audit")
