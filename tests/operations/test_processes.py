"""Readers, rivals, kills and full disks, each with real processes."""

import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.sites import prices, tariff

SABOTEUR = Path(__file__).with_name("saboteur.py")
FIX = "meter_id,interval_start,kwh\nshop,2016-01-13 12:00,1279\n"
ANALYST = """
import duckdb, sys
connection = duckdb.connect(sys.argv[1], read_only=sys.argv[2] == "read")
for query in sys.stdin:
    print(connection.execute(query).fetchall(), flush=True)
"""
BOTH_SIDES = (
    "SELECT (SELECT sum(quantity)::INT FROM billing.charges WHERE component = 'energy'), "
    "sum(kwh)::INT FROM metering.intervals"
)


def start(site, *arguments):
    command = [sys.executable, "-m", "gridsettle", arguments[0], str(site.root), *arguments[1:]]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


@pytest.mark.parametrize("mode", ["read", "write"])
def test_an_open_connection_blocks_nothing_and_keeps_its_snapshot(drafts, mode):
    ((kwh, _),) = drafts.rows(BOTH_SIDES)
    command = [sys.executable, "-c", ANALYST, str(drafts.root / "settlement.duckdb"), mode]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as analyst:

        def ask(query):
            print(query, file=analyst.stdin, flush=True)
            return analyst.stdout.readline().strip()

        assert ask(BOTH_SIDES) == str([(kwh, kwh)])
        if mode == "write":
            ask("CREATE TABLE mine AS SELECT 1")
            assert (drafts.root / "settlement.duckdb.wal").exists()
        drafts.write("inbox/meter/fix.csv", FIX)
        drafts.settle()
        assert ask(BOTH_SIDES) == str([(kwh, kwh)])
        if mode == "write":
            ask("DELETE FROM billing.charges")
        analyst.kill()
    assert drafts.rows(BOTH_SIDES) == [(kwh + 1000, kwh + 1000)]


def test_a_log_that_an_analyst_starts_after_a_run_is_cleared_by_the_next_command(drafts):
    charges = drafts.charges()
    command = [sys.executable, "-c", ANALYST, str(drafts.root / "settlement.duckdb"), "write"]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as analyst:
        print("DELETE FROM billing.charges", file=analyst.stdin, flush=True)
        analyst.stdout.readline()
        analyst.kill()
    drafts.ok("status")
    assert drafts.charges() == charges


def test_runs_of_the_same_and_of_other_months_overlap(drafts, tmp_path):
    drafts.write("tariffs/t.toml", tariff("reconciled", "amp_mile_hourly"))
    drafts.write("inbox/meter/fix.csv", FIX)
    alone = drafts.copy(tmp_path / "alone")
    runs = [start(drafts, "run", "--month", month) for month in ("2016-01", "2016-01", "2016-02")]
    alone.settle("2016-01", "2016-02")
    for run in runs:
        assert run.wait(timeout=300) == 0, run.communicate()[1]
    assert drafts.charges() == alone.charges()
    assert drafts.stale() == {}


def test_a_run_that_saw_older_files_does_not_replace_a_newer_one(drafts):
    with drafts.open() as workspace:
        drafts.write("inbox/meter/fix.csv", FIX.replace("1279", "5"))
        slow = workspace.begin(drafts.status()["2016-01"].month)
        drafts.write("inbox/meter/fix.csv", FIX)
        newer = drafts.settle()
        assert workspace.publish(slow.record("slow")).run_id == newer.run_id
    assert drafts.stale() == {}


STAGES = [
    "fix.csv",
    "readings",
    "prices",
    "intervals",
    "power_flow",
    "sensitivities",
    "network_allocation",
    "reconciliation",
]


@pytest.mark.parametrize(
    ("fault", "points"),
    [
        ("kill", [*STAGES, "catalog.json", "settlement.duckdb", "published.json"]),
        ("full", [*STAGES[::2], "publication", "settlement.duckdb"]),
    ],
)
def test_after_a_kill_or_a_full_disk_the_database_is_old_or_new(drafts, tmp_path, fault, points):
    """Each process takes up from the wreck of the last, and is struck one step further on."""
    old = drafts.charges()
    drafts.write("inbox/meter/fix.csv", FIX)
    drafts.write("inbox/prices/2016-01.parquet", prices().with_columns(price_per_mwh=9.0))
    unharmed = drafts.copy(tmp_path / "unharmed")
    unharmed.settle()
    for point in points:
        struck = subprocess.run(
            [sys.executable, SABOTEUR, drafts.root, fault, point],
            capture_output=True,
            text=True,
            check=False,
        )
        if fault == "kill":
            assert struck.returncode == -signal.SIGKILL, (point, struck.stderr)
        else:
            assert struck.returncode == 1 and struck.stderr.startswith("Error: Cannot write"), (
                point,
                struck.stderr,
            )
        assert drafts.charges() == (unharmed.charges() if point == points[-1] else old), point
        ((billed, metered),) = drafts.rows(BOTH_SIDES)
        assert billed == metered
    drafts.settle()
    assert drafts.charges() == unharmed.charges()
    assert not list((drafts.root / "store/work").iterdir())


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_backfill_resumes(drafts, how):
    drafts.write("tariffs/t.toml", tariff("average"))
    with start(drafts, "backfill") as backfill:
        assert any("2016-02" in line for line in backfill.stderr)
        backfill.send_signal(how)
        assert "Traceback" not in backfill.stderr.read()
    assert backfill.returncode != 0
    assert list(drafts.stale()) == ["2016-02"]
    assert drafts.ok("backfill").startswith("2016-02: reran")
    assert drafts.stale() == {}
