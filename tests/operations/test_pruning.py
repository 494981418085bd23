"""A closed month can go without the grid's interval tables, and always gets them back."""

from contextlib import nullcontext
from pathlib import Path

import duckdb
import pytest

from gridsettle import api
from gridsettle.engine.snapshot import Snapshot
from gridsettle.operations import prune, restore
from gridsettle.operations.audit import audit_site
from gridsettle.operations.prune import prune_store
from gridsettle.site.folder import Site
from gridsettle.warehouse import parquet
from gridsettle.warehouse.catalog import ArchivedFile
from tests.operations.damage import contents, stored_table
from tests.operations.office import DiskFull, fill_the_disk
from tests.operations.stored import stored_site
from tests.sites import NETWORK

JANUARY = ("--month", "2016-01")
BUSES = "FROM grid.bus_intervals ORDER BY ALL"
BRANCHES = "SELECT count(*) FROM grid.branch_intervals"
PRUNED = "was pruned in the month from 2016-01-01.* run SITE --month 2016-01"


@pytest.fixture(scope="module")
def whole(issued_once, tmp_path_factory):
    """January closed, and February as a draft. Tests must not change it."""
    site = issued_once.copy(tmp_path_factory.mktemp("closed") / "site")
    site.ok("close", *JANUARY, "--tidy")
    return site


@pytest.fixture
def closed(whole, tmp_path):
    return whole.copy(tmp_path / "a closed [copy]")


@pytest.fixture
def pruned(closed):
    assert "interval tables of 2016-01." in closed.ok("prune", "--intervals")
    return closed


@pytest.fixture
def upgrade(monkeypatch):
    """Return a function that turns this release into one which writes other bytes."""

    def install():
        monkeypatch.setattr(parquet, "ROW_GROUP_ROWS", 500)
        for module in (prune, restore):
            monkeypatch.setattr(module, "code_version", lambda: "9.0+later")

    return install


def test_only_the_flag_prunes_and_a_run_brings_back_the_same_files(closed, whole):
    closed.ok("prune")
    before = contents(closed.root / "store/tables")
    assert "interval tables of 2016-01." in closed.ok("prune", "--intervals", "--dry-run")
    assert contents(closed.root / "store/tables") == before
    closed.ok("prune", "--intervals")
    gone = before.keys() - contents(closed.root / "store/tables").keys()
    tables = ("grid.bus_intervals", "grid.branch_intervals", "grid.meter_intervals")
    assert gone == {stored_table(closed, name).name for name in tables}
    assert "are restored" in closed.ok("run", *JANUARY)
    assert contents(closed.root / "store/tables") == before
    assert closed.rows(BUSES) == whole.rows(BUSES)
    assert "restored" not in closed.ok("run", *JANUARY)


def test_a_query_of_a_pruned_month_fails_and_nothing_calls_it_damage(pruned, whole, caplog):
    for query in (
        BRANCHES,
        f"{BRANCHES} WHERE branch_id = 'a'",
        f"{BRANCHES} WHERE interval_start = '2016-01-20 12:00Z'",
        "SELECT DISTINCT month FROM grid.meter_intervals",
        "SELECT max(price_p) FROM grid.bus_intervals",
        "SELECT count(*) FROM analysis.branch_loading",
    ):
        with pytest.raises(duckdb.Error, match=PRUNED):
            pruned.rows(query)
    for query in (
        f"{BRANCHES} WHERE month = '2016-02-01' AND branch_id = 'a'",
        f"{BRANCHES} WHERE loading_percent > 1 AND interval_start >= '2016-01-31 23:00Z'",
        "SELECT count(*) FROM analysis.branch_loading WHERE month > '2016-01-01'",
        "SELECT count(*) FROM metering.intervals",
    ):
        assert pruned.value(query) == whole.value(query) > 0
    assert pruned.ok("status").startswith("2016-01  closed  version 1; grid intervals pruned\n")
    assert "tables of 2016-01 are pruned" in pruned.ok("audit", "--repair")
    assert "is verified" in pruned.ok("verify", *JANUARY)
    assert pruned.status()["2016-01"].pruned and not caplog.text


def test_a_pruned_month_is_explained_reported_and_exported(pruned, whole, tmp_path):
    bill = (*JANUARY, "--account", "shop", "--json")
    assert pruned.ok("explain", *bill) == whole.ok("explain", *bill)
    assert api.report(pruned.root, "2016-01", tmp_path / "report.html").exists()
    (path,) = api.export(pruned.root, "2016-01", tmp_path / "all.duckdb")
    with duckdb.connect(path) as exported:
        assert exported.sql(BRANCHES).fetchall() == [(4 * 744,)]


def test_a_reopened_month_gets_its_tables_from_its_next_run(pruned, whole, caplog):
    pruned.ok("reopen", *JANUARY)
    pruned.settle()
    assert pruned.rows(BUSES) == whole.rows(BUSES)
    assert not caplog.text


def test_another_release_restores_them_as_other_files(pruned, whole, upgrade):
    upgrade()
    pruned.ok("run", *JANUARY)
    assert not stored_table(pruned, "grid.bus_intervals").exists()
    pruned.ok("prune")
    assert pruned.rows(BUSES) == whole.rows(BUSES)
    assert "release 9.0+later restored its grid tables" in pruned.ok("audit")
    pruned.remove("store/pruning.json")
    assert "is missing" in pruned.cli("audit")[1]
    pruned.ok("run", *JANUARY)
    assert pruned.rows(BUSES) == whole.rows(BUSES)


def test_a_release_that_computes_otherwise_says_so_and_prunes_nothing(
    pruned, upgrade, monkeypatch, caplog
):
    upgrade()
    read = Snapshot.of_run

    def with_longer_line(store, run):
        lines = pruned.root / NETWORK / "lines.csv"
        longer = pruned.write("longer.csv", lines.read_text().replace("a,1,2,2.5", "a,1,2,2.6"))
        file = ArchivedFile(sha256=store.archive(longer), size_bytes=longer.stat().st_size)
        files = run.files | {f"{NETWORK}/lines.csv": file}
        return read(store, run.model_copy(update={"files": files}))

    monkeypatch.setattr(Snapshot, "of_run", with_longer_line)
    pruned.ok("run", *JANUARY)
    assert "are not those behind its bills" in caplog.text
    assert "are not those behind its bills" in pruned.ok("audit")
    assert "this release computes them otherwise" in pruned.ok("prune", "--intervals")
    assert pruned.value(BRANCHES) == 4 * (744 + 696)


def test_tables_are_kept_if_what_would_restore_them_is_damaged(closed):
    closed.ok("status")
    sha256 = closed.value("FROM lineage.input_files SELECT min(sha256) WHERE path LIKE 'network/%'")
    closed.append(f"store/inputs/{sha256}", "\n")
    assert "2016-01: they could not be restored" in closed.ok("prune", "--intervals")
    assert closed.value(BRANCHES) == 4 * (744 + 696)


def test_an_older_releases_month_is_pruned_restored_and_mended(tmp_path):
    site = stored_site(2, tmp_path)
    site.ok("status")
    prices = "SELECT price_p FROM grid.bus_intervals ORDER BY month, bus_id, interval_start"
    before = site.frame(prices).to_series().to_list()
    assert "interval tables of 2016-01." in site.ok("prune", "--intervals")
    assert "peak" in site.ok("explain", "--month", "2016-02", "--account", "shop")
    site.settle("2016-02")  # whose year's window has January in it
    assert "Nothing was added" in site.ok("issue", "--month", "2016-02")
    assert site.status()["2016-01"].pruned
    site.ok("run", *JANUARY)
    assert site.frame(prices).to_series().to_list() == pytest.approx(before, rel=1e-7)

    path = stored_table(site, "billing.charges")
    content = path.read_bytes()
    path.write_bytes(b"")
    site.ok("audit", "--repair")
    assert path.read_bytes() == content


def test_a_month_of_format_1_is_restored_from_its_archived_inputs(tmp_path):
    site = stored_site(1, tmp_path)
    site.ok("close", *JANUARY)
    loss = "SELECT sum(loss_mw) FROM grid.branch_intervals"
    before = site.value(loss)
    assert "interval tables of 2016-01." in site.ok("prune", "--intervals")
    site.ok("run", *JANUARY)
    assert site.value(loss) == pytest.approx(before, rel=1e-7)


@pytest.mark.parametrize(
    ("step", "name", "is_pruned"),
    [
        ("replace", "pruning.json", False),
        ("replace", "settlement.duckdb", True),
        ("replace", "published.json", True),
        ("unlink", ".parquet", True),
    ],
)
def test_a_prune_that_is_cut_short_leaves_a_sound_site(closed, monkeypatch, step, name, is_pruned):
    real = getattr(Path, step)

    def until_the_file(*paths, **options):
        if Path(paths[-1]).name.endswith(name):
            fill_the_disk()
        return real(*paths, **options)

    with closed.open() as workspace, monkeypatch.context() as patch, pytest.raises(DiskFull):
        patch.setattr(Path, step, until_the_file)
        prune_store(workspace, intervals=True)
    assert audit_site(Site.at(closed.root)).faults == []
    assert closed.status()["2016-01"].pruned == is_pruned
    with pytest.raises(duckdb.Error, match=PRUNED) if is_pruned else nullcontext():
        assert closed.value(BRANCHES) == 4 * (744 + 696)
