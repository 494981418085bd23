"""Those who only read: on a read-only folder, beside a run or a prune, and from one file."""

import os
import shutil
import subprocess
import sys
from contextlib import contextmanager

import duckdb
import pytest

from gridsettle import api
from tests.operations.damage import contents
from tests.operations.stored import stored_site

JANUARY = ("--month", "2016-01")
FIX = "meter_id,interval_start,kwh\nshop,2016-01-13 12:00,1279\n"
METERED = "SELECT sum(kwh)::INT FROM metering.intervals"
# Runs each line of its input as a command, and prints the exit codes.
COMMANDS = """
import sys
from gridsettle import api
from gridsettle.cli import main
for line in sys.stdin:
    name, *arguments = line.split()
    try:
        main([name, sys.argv[1], *arguments])
    except SystemExit as stopped:
        print(f"\\n{name} gave {str(stopped.code).splitlines()[0]}")
print("rows:", api.query(sys.argv[1], "SELECT count(*) FROM metering.intervals").item())
"""
HOLDER = """
import duckdb, sys
connection = duckdb.connect(sys.argv[1], read_only=True)
for query in sys.stdin:
    print(connection.execute(query).fetchone()[0], flush=True)
"""


@contextmanager
def read_only(folder):
    """Take away the right to write, and yield what a command needs before it to feel that."""
    prefix = []
    if os.geteuid() == 0:
        prefix = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"]
        if not shutil.which("setpriv") or subprocess.run([*prefix, "true"]).returncode:
            pytest.skip("root may write to any folder")
    subprocess.run(["chmod", "-R", "a-w", folder], check=True)
    try:
        yield prefix
    finally:
        subprocess.run(["chmod", "-R", "u+w", folder], check=True)


def test_all_that_only_reads_works_on_a_read_only_copy_even_of_format_1(tmp_path):
    site = stored_site(1, tmp_path / "copy")
    site.write("inbox/meter/unread.csv", "meter_id,interval_start,kwh\nshop,2016-02-13 12:00,1\n")
    before = contents(site.root)
    reading = [
        "status",
        "audit",
        "check --month 2016-01",
        "verify --month 2016-01 --version 2",
        "explain --month 2016-01 --account shop",
        "compare --month 2016-01",
        f"report --month 2016-01 --out {tmp_path}/report.html",
        f"export --month 2016-01 --out {tmp_path}/lines.csv",
        f"export --out {tmp_path}/all.duckdb",
        "backfill --dry-run",
        "prune --dry-run",
    ]
    writing = [f"{name} --month 2016-01" for name in ("run", "issue", "close", "reopen")]
    writing += ["prune", "backfill", "plan", "ui"]
    with read_only(site.root) as prefix:
        result = subprocess.run(
            [*prefix, sys.executable, "-c", COMMANDS, site.root],
            input="\n".join([*reading, *writing]),
            capture_output=True,
            text=True,
            check=False,
        )
    refusal = f"Error: {site.root}: The site's folder cannot be written to, and this command"
    outcomes = [line for line in result.stdout.splitlines() if " gave " in line]
    assert outcomes == [
        *(f"{line.split()[0]} gave 0" for line in reading),
        *(f"{line.split()[0]} gave {refusal} changes it." for line in writing),
    ], result.stderr
    assert result.stdout.endswith(f"rows: {2 * 744}\n")
    assert contents(site.root) == before


def test_a_query_sees_the_latest_run_beside_an_open_connection_whose_views_outlive_a_prune(drafts):
    path = drafts.root / "settlement.duckdb"
    money = "SELECT sum(amount) FROM billing.charges WHERE month = '2016-01-01'"
    with duckdb.connect(path, read_only=True) as connection:
        (kwh,) = connection.execute(METERED).fetchone()
        drafts.write("inbox/meter/fix.csv", FIX)
        drafts.settle()
        latest = api.charges(drafts.root, "2016-01")["amount"].sum()
        assert api.query(drafts.root, money).item() == latest
        assert connection.execute(money).fetchone()[0] < latest
        assert "for connections that are still open" in drafts.ok("prune")
        assert connection.execute(METERED).fetchone() == (kwh,)
    freed = drafts.ok("prune")
    assert "still open" not in freed and " 0 files" not in freed
    assert not list((drafts.root / "store/replaced").iterdir())


def test_the_views_of_another_process_outlive_a_prune(drafts):
    command = [sys.executable, "-c", HOLDER, str(drafts.root / "settlement.duckdb")]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as analyst:

        def metered():
            print(METERED, file=analyst.stdin, flush=True)
            return int(analyst.stdout.readline())

        kwh = metered()
        drafts.write("inbox/meter/fix.csv", FIX)
        drafts.settle()
        drafts.ok("prune")
        assert metered() == kwh == drafts.value(METERED) - 1000


def test_an_exported_database_has_every_table_and_needs_no_site(issued, tmp_path):
    listing = "SELECT table_schema || '.' || table_name FROM information_schema.tables ORDER BY 1"
    tables = {name: issued.rows(f"FROM {name} ORDER BY ALL") for (name,) in issued.rows(listing)}
    issued.ok("export", "--out", tmp_path / "all.duckdb")
    issued.ok("export", "--month", "2016-02", "--out", tmp_path / "february.duckdb")
    own = issued.root / "settlement.duckdb"
    assert "the site's own database" in issued.cli("export", "--out", own)[0]
    assert "Give --month" in issued.cli("export", "--out", tmp_path / "all.csv")[0]
    shutil.rmtree(issued.root)

    renamed = (tmp_path / "all.duckdb").rename(tmp_path / "another name.duckdb")
    with duckdb.connect(renamed, read_only=True) as connection:
        connection.execute("SET TimeZone = 'UTC'")
        exported = {
            name: connection.sql(f"FROM {name} ORDER BY ALL").pl().rows() for name in tables
        }
    assert exported == tables and len(tables["metering.intervals"]) == 3 * (744 + 696)
    with duckdb.connect(tmp_path / "february.duckdb", read_only=True) as connection:
        counts = "SELECT (SELECT count(*) FROM billing.ledger), count(*) FROM metering.intervals"
        assert connection.execute(counts).fetchone() == (0, 3 * 696)
