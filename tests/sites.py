"""Small sites to test with, and ways to settle and query them."""

import io
import shutil
import subprocess
import sys
import uuid
from contextlib import contextmanager, redirect_stdout
from functools import cache
from pathlib import Path

import duckdb
import polars as pl
import pytest

from gridsettle.cli import main
from gridsettle.errors import SettlementError
from gridsettle.operations.status import statuses
from gridsettle.operations.workspace import open_workspace
from gridsettle.periods import Month
from gridsettle.site.folder import Site
from gridsettle.sql import literal

REPOSITORY = Path(__file__).parent.parent
SAMPLES = REPOSITORY.parent / "shared" / "samples"
NETWORK = "network/2016-01-01"
# Account names that a browser or a spreadsheet might run.
MARKUP = "</script><b>x</b>"
FORMULA = "=1+2"

# A feeder 1 - 2 - 3 with a spur 2 - 4, and a tie from 4 to 3 that is open at bus 3.
FILES = {
    f"{NETWORK}/buses.csv": "bus_id,nominal_kv\n1,20\n2,20\n3,20\n4,20\n",
    f"{NETWORK}/supplies.csv": "bus_id\n1\n",
    f"{NETWORK}/lines.csv": (
        "branch_id,from_bus,to_bus,r_ohm,x_ohm,rating_a\n"
        "a,1,2,2.5,2,200\nb,2,3,4,3,100\nc,2,4,3,2.5,100\ntie,4,3,5,4,100\n"
    ),
    f"{NETWORK}/switches.csv": "switch_id,bus_id,closed,branch_id\nsb,3,true,b\nst,3,false,tie\n",
    "costs.csv": "branch_id,annual_cost\na,87840\nb,43920.5\nc,21960\ntie,8784\n",
    "meters.csv": (
        "meter_id,account_id,bus_id,kind\n007,mill,3,load\nshop,shop,4,load\npv,farm,3,generator\n"
    ),
}


def tariff(losses="marginal", network="amp_mile_peak", id="t", start="2016-01-01", more=""):
    return (
        f'id = "{id}"\neffective_from = {start}\n[losses]\nmethod = "{losses}"\n'
        f'[network]\nmethod = "{network}"\n{more}\n'
    )


def instants(month="2016-01", minutes=60, zone="Europe/Berlin"):
    first = Month.parse(month)
    edges = (pl.datetime(m.year, m.number, 1) for m in (first, first.plus(1)))
    return pl.datetime_range(*edges, f"{minutes}m", closed="left", time_zone=zone, eager=True)


def readings(month="2016-01", minutes=60, zone="Europe/Berlin"):
    """Every day and hour differs, and every value is exact in three decimals."""
    start = pl.col("interval_start")
    hour, day = start.dt.hour().cast(pl.Float64), start.dt.day().cast(pl.Float64)
    wiggle = start.dt.minute() / 5 + start.dt.dst_offset().dt.total_hours() * 1.5
    kw = {
        "007": 900 + 30 * hour + 6 * day + wiggle * 12,
        "shop": 240 + 12 * (hour - 12).abs() + 3 * day,
        "pv": -(600 - 120 * (hour - 12).abs()).clip(0),
    }
    frame = instants(month, minutes, zone).to_frame("interval_start")
    return pl.concat(
        frame.select(
            pl.lit(meter).alias("meter_id"),
            start,
            kwh=(power * minutes / 60).round(3),
            kvarh=(power.clip(0) * 0.4 * minutes / 60).round(3),
        )
        for meter, power in kw.items()
    )


def prices(month="2016-01", minutes=60, zone="Europe/Berlin"):
    hour = pl.col("interval_start").dt.hour().cast(pl.Float64)
    frame = instants(month, minutes, zone).to_frame("interval_start")
    return frame.with_columns(price_per_mwh=2.5 * hour - 4)


@cache
def _duckdb():
    """Start DuckDB once, since that takes ten times as long as most queries."""
    return duckdb.connect(config={"enable_external_file_cache": False})


@contextmanager
def attached(path):
    """Open a database read-only meanwhile, as it is on disk now."""
    with _duckdb().cursor() as connection:
        connection.execute(f"ATTACH {literal(str(path))} AS settlement (READ_ONLY)")
        try:
            connection.execute("USE settlement; SET TimeZone = 'UTC'")
            yield connection
        finally:
            connection.execute("USE memory; DETACH settlement")


class Folder:
    def __init__(self, root):
        self.root = Path(root)

    @classmethod
    def small(cls, root, months=("2016-01",), minutes=60, zone="Europe/Berlin"):
        site = cls(root)
        site.write("site.toml", f'name = "Test"\ntimezone = "{zone}"\ncurrency = "EUR"\n')
        site.write("tariffs/t.toml", tariff())
        for name, text in FILES.items():
            site.write(name, text)
        for month in months:
            site.write(f"inbox/meter/{month}.parquet", readings(month, minutes, zone))
            site.write(f"inbox/prices/{month}.parquet", prices(month, zone=zone))
        return site

    def write(self, name, content):
        path = self.root / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, pl.DataFrame) and path.suffix == ".parquet":
            content.write_parquet(path)
        elif isinstance(content, pl.DataFrame):
            content.write_csv(path)
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    def append(self, name, text):
        self.write(name, (self.root / name).read_text() + text)

    def edit(self, name, old, new):
        text = (self.root / name).read_text()
        assert old in text
        self.write(name, text.replace(old, new))

    def remove(self, name):
        (self.root / name).unlink()

    def open(self):
        return open_workspace(Site.at(self.root))

    def settle(self, *months):
        """The stages and the publication, without Dagster's two seconds around them."""
        with self.open() as workspace:
            for month in months or ["2016-01"]:
                run = workspace.publish(
                    workspace.begin(Month.parse(month)).record(uuid.uuid4().hex)
                )
        return run

    def refusal(self, *months):
        with pytest.raises(SettlementError) as caught:
            self.settle(*months)
        return str(caught.value)

    def command(self, name, *arguments, **options):
        command = [sys.executable, "-m", "gridsettle", name, str(self.root), *map(str, arguments)]
        return subprocess.run(command, capture_output=True, text=True, check=False, **options)

    def cli(self, name, *arguments):
        """The command line in this process: its exit code or refusal, and its output."""
        with redirect_stdout(io.StringIO()) as output, pytest.raises(SystemExit) as stopped:
            main([name, str(self.root), *map(str, arguments)])
        return stopped.value.code, output.getvalue()

    def ok(self, name, *arguments):
        code, output = self.cli(name, *arguments)
        assert code == 0, f"{code}\n{output}"
        return output

    def status(self):
        with self.open() as workspace:
            return {str(one.month): one for one in statuses(workspace)}

    def stale(self):
        return {month: one.reasons for month, one in self.status().items() if one.state == "stale"}

    def copy(self, root):
        return Folder(shutil.copytree(self.root, root))

    def frame(self, query, *parameters):
        with attached(self.root / "settlement.duckdb") as connection:
            return connection.sql(query, params=parameters or None).pl()

    def rows(self, query, *parameters):
        return self.frame(query, *parameters).rows()

    def value(self, query, *parameters):
        return self.frame(query, *parameters).item()

    def charges(self):
        return self.rows("SELECT * EXCLUDE (run_id) FROM billing.charges ORDER BY ALL")


def sample(name):
    if not (SAMPLES / name).exists():
        pytest.skip("the public sample files are not beside the checkout")
    return SAMPLES / name
