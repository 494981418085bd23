"""Sites to measure on, and the cost of a command."""

import os
import resource
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass

import duckdb
import numpy as np
import pandas as pd
import polars as pl

from gridsettle.demo.simbench_grid import SimBench
from gridsettle.operations.workspace import open_workspace
from gridsettle.periods import Month
from gridsettle.site.folder import Site

JANUARY = Month(2016, 1)
JANUARY_HOURS = 744
REFERENCE_GRID = "1-MVLV-rural-all-0-sw"
HEADER = "| Work | gridsettle | Compared with | Ratio |\n|---|---|---|---|"
# Not an exit handler: a command ends without those that were registered before it began.
WITH_PEAK_MEMORY = r"""
import re
from gridsettle.__main__ import main
try:
    main()
finally:
    with open("/proc/self/status") as status:
        print(re.search(r"VmHWM:\s*(\d+)", status.read())[1])
"""


@dataclass(frozen=True)
class Cost:
    seconds: float
    cpu_seconds: float
    peak_gb: float


def report(work, ours, peer, target):
    """Print a row of the table that `HEADER` begins."""
    print(f"| {work} | {ours} | {peer} | {target} |", flush=True)


def pegase():
    """PEGASE 1354 in SimBench's shape, with one invented daily profile for everything."""
    import pandapower.networks

    net = pandapower.networks.case1354pegase()
    net.sgen = pd.concat([net.sgen, net.gen[["bus", "p_mw"]]], ignore_index=True)
    steps = np.arange(35136)
    shape = 0.87 + 0.1 * np.sin(steps * np.pi / 48) + 0.03 * np.sin(steps * np.pi / 336)
    net["profiles"] = {"all": pd.DataFrame(dict.fromkeys(["day", "day_pload", "day_qload"], shape))}
    for table in (net.load, net.sgen, net.storage):
        table["profile"] = "day"
    return SimBench(net)


def load_grid(name):
    return pegase() if name == "pegase1354" else SimBench.load(name)


def write_site(root, name, grid=None):
    """January, without faults or SCADA."""
    grid = grid or load_grid(name)
    grid.write(root, name)
    grid.readings(JANUARY).write_parquet(root / "inbox/meter/2016-01.parquet")
    return root


def network_of(site):
    with open_workspace(Site.at(site)) as workspace:
        return workspace.inbox().snapshot.network("network/2016-01-01.json")


def hourly_energy(grid):
    """Return January's kWh and kvarh, meters by hours."""
    return [energy.reshape(len(energy), -1, 4).sum(axis=2) for energy in grid.energy(JANUARY)]


def size_bytes(*paths):
    """Return the size of some files, and of all that is in some folders."""
    files = (file for path in paths for file in (path, *path.rglob("*")) if file.is_file())
    return sum(file.stat().st_size for file in files)


def stored_bytes(site):
    """Return the size of all that a site keeps: its store, with its inputs, and its database."""
    return size_bytes(site / "store", site / "settlement.duckdb")


def meter_ids_of(site):
    return pl.read_csv(site / "meters.csv", columns=["meter_id"], infer_schema=False).to_series()


def charges_of(site):
    with duckdb.connect(site / "settlement.duckdb", read_only=True) as connection:
        return connection.sql("SELECT * EXCLUDE (run_id) FROM billing.charges ORDER BY ALL").pl()


def set_methods(site, losses, network):
    text = f'id = "2016"\nedition = 2\neffective_from = 2016-01-01\n[losses]\nmethod = "{losses}"\n'
    (site / "tariffs/2016.toml").write_text(f'{text}[network]\nmethod = "{network}"\n')


def children_cpu_seconds():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def command(*arguments):
    """In a process of its own, which reports its own peak memory."""
    cpu_before = children_cpu_seconds()
    started = time.perf_counter()
    result = subprocess.run(
        [sys.executable, "-c", WITH_PEAK_MEMORY, *map(os.fspath, arguments)],
        capture_output=True,
        text=True,
        check=False,
    )
    if result.returncode:
        raise SystemExit(result.stderr)
    seconds = time.perf_counter() - started
    peak_gb = int(result.stdout.split()[-1]) * 1024 / 1e9
    return Cost(seconds, children_cpu_seconds() - cpu_before, peak_gb)


def first_run(site, *options):
    """Nothing is kept from an earlier run, not even Dagster's instance."""
    for name in ("store", ".dagster"):
        shutil.rmtree(site / name, ignore_errors=True)
    (site / "settlement.duckdb").unlink(missing_ok=True)
    return command("run", site, "--month", str(JANUARY), *options)
