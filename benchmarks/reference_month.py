"""The reference month against its peers. Every target is a ratio within this one run.

python -m benchmarks.reference_month [kernel] [run] [csv] [scale] [dask] [history] [--grid CODE]
"""

import argparse
import math
import shutil
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numba
import numpy as np
import polars as pl

from benchmarks import floor, peers
from benchmarks.cluster import on_workers
from benchmarks.copies import copy_of, copy_site
from benchmarks.sites import (
    HEADER,
    JANUARY,
    JANUARY_HOURS,
    REFERENCE_GRID,
    charges_of,
    command,
    first_run,
    hourly_energy,
    load_grid,
    meter_ids_of,
    network_of,
    report,
    set_methods,
    size_bytes,
    stored_bytes,
    write_site,
)
from gridsettle.allocation.methods.amp_mile import use_factor
from gridsettle.grid.model.assembly import build_topology
from gridsettle.grid.solve.time_series import solve_series
from gridsettle.operations.workspace import open_workspace
from gridsettle.site.folder import Site

COPIES = 10
PARTS = ("kernel", "run", "csv", "scale", "dask", "history")
READINGS = "inbox/meter/2016-01.parquet"
INTERVAL_TABLES = (
    "metering.intervals",
    "grid.branch_intervals",
    "grid.bus_intervals",
    "grid.meter_intervals",
)


def fastest(work, repeats=5):
    """Return the shortest of several times, and the result."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - started)
    return min(times), result


def agree(ours, theirs, peer):
    if not (gap := np.abs(ours - theirs).max()) < 1e-6:
        raise SystemExit(f"{peer} differs by {gap} pu, so the times cannot be compared.")


def hourly_job(grid, network):
    """Return each meter's hourly kWh and kvarh, and each bus's MVA."""
    kwh, kvarh = hourly_energy(grid)
    row = {bus.bus_id: at for at, bus in enumerate(network.buses)}
    mva = np.zeros((len(row), kwh.shape[1]), complex)
    np.add.at(mva, [row[bus] for bus in grid.meters["bus_id"]], (kwh + 1j * kvarh) / 1000)
    return kwh, kvarh, mva


def timed_work(topology, mva):
    """Return two functions to time: the power flows alone, and with their sensitivities."""
    cost = np.ones((topology.ends.branches, mva.shape[1]))

    def flows():
        # A copy has no factors or order of elimination yet, so finding them is timed too.
        solved, converged = solve_series([replace(topology)], np.zeros(mva.shape[1], int), mva)
        assert converged.all()
        return solved

    def everything():
        solved = flows()
        return solved.loss_factors(), solved.use_rates(cost, use_factor)

    return flows, everything


def kernel(network, mva):
    """Time the power flows and sensitivities alone, against power-grid-model."""
    topology = build_topology(network)
    threads = numba.config.NUMBA_NUM_THREADS
    flows, everything = timed_work(topology, mva)
    ours, solved = fastest(flows)
    peer = peers.power_grid_model(topology, mva)
    times = {}
    for method in peers.PGM_METHODS:
        times[method], vm_pu = fastest(lambda method=method: peer(method, threads), 3)
        agree(
            np.abs(solved.voltage_pu[topology.terminal_of_node]),
            vm_pu,
            f"power-grid-model's {method}",
        )
    method = min(times, key=times.get)
    theirs = times[method]
    both = fastest(everything)[0]
    name = f"power-grid-model, {method}, {threads} threads: {theirs:.2f} s"
    report("744 power flows", f"{ours:.3f} s", name, f"{ours / theirs:.2f} of it; target 0.17")
    report(
        "with loss factors and Amp-mile rates",
        f"{both:.2f} s",
        "the same",
        f"{both / theirs:.2f} of it; target 0.6",
    )


def bare_sum_seconds(path, kwh):
    """Time DuckDB's hourly sum of a file of readings, which must come to these."""
    seconds, count, total_kwh = peers.duckdb_sum(path)
    if count != kwh.size or not math.isclose(total_kwh, kwh.sum(), rel_tol=1e-6):
        raise SystemExit("DuckDB's sums differ, so the times cannot be compared.")
    return seconds


def floor_steps(site, delivery):
    """Time each step of the floor under a settled site's first run."""
    with open_workspace(Site.at(site)) as workspace:
        tables = [
            floor.read_coded(workspace.store.table(sha256))
            for stage in workspace.settled(JANUARY).stages.values()
            for name, hashes in stage.tables.items()
            if name in INTERVAL_TABLES
            for sha256 in hashes
        ]
    rows = sum(table.num_rows for table in tables)
    with tempfile.TemporaryDirectory(dir=site.parent) as name:
        folder = Path(name)
        return {
            "imports and an empty Dagster run": floor.timed(floor.start_up),
            "a hashed copy": floor.timed(lambda: floor.keep_copy(delivery, folder / "copy")),
            "parsing each value": floor.timed(lambda: floor.parse(delivery)),
            f"writing {rows / 1e6:.1f} million published rows": floor.timed(
                lambda: floor.write_tables(tables, folder)
            ),
        }


def report_floor(steps, run, peer_seconds):
    """Print the floor under a run, as a ratio to the run's own peer."""
    in_turn = sum(step.wall for step in steps.values())
    cpu_seconds = sum(step.cpu for step in steps.values())
    listed = ", ".join(f"{name} {step.wall:.1f} s" for name, step in steps.items())
    report(
        f"its floor: {listed}",
        f"{run.seconds / in_turn:.1f} times the floor; {run.cpu_seconds / cpu_seconds:.1f} in CPU",
        f"the floor: {in_turn:.1f} s, {cpu_seconds:.1f} s of CPU",
        f"the floor is {in_turn / peer_seconds:.2f} of the same peer, or "
        f"{cpu_seconds / floor.CORES / peer_seconds:.2f} with no core ever idle",
    )


def meter_hours_of(site):
    return len(meter_ids_of(site)) * JANUARY_HOURS


def whole_run(site, grid, network, kwh, kvarh, mva):
    """Time a first run against pandapower's loop and DuckDB's sum, and then a rerun."""
    theirs, vm_pu = peers.pandapower_loop(grid.net, kwh, kvarh)
    solved, _ = solve_series([build_topology(network)], np.zeros(1, int), mva[:, -1:])
    agree(
        np.abs(solved.voltage_pu[:, 0]),
        vm_pu[[int(bus.bus_id) for bus in network.buses]],
        "pandapower",
    )
    first = first_run(site)
    report(
        "the whole run, from Parquet",
        f"{first.seconds:.1f} s, {first.peak_gb:.1f} GB",
        f"pandapower's loop: {theirs:.1f} s",
        f"{first.seconds / theirs:.2f} of it; target 0.4, and 4 GB",
    )
    report_floor(floor_steps(site, site / READINGS), first, theirs)
    bare = bare_sum_seconds(site / READINGS, kwh)
    report(
        "the same run",
        f"{1e6 * first.seconds / meter_hours_of(site):.2f} µs a meter-hour",
        f"DuckDB's bare hourly sum: {bare:.1f} s",
        f"{first.seconds / bare:.1f} times it",
    )
    report(
        "its store",
        f"{stored_bytes(site) / 1e6:.0f} MB",
        f"its readings: {size_bytes(site / READINGS) / 1e6:.0f} MB",
        f"{stored_bytes(site) / meter_hours_of(site):.1f} bytes a meter-hour; target 50",
    )
    set_methods(site, "reconciled", "amp_mile_hourly")
    rerun = command("run", site, "--month", str(JANUARY))
    set_methods(site, "marginal", "amp_mile_hourly")
    command("run", site, "--month", str(JANUARY))
    report(
        "a tariff-only rerun",
        f"{rerun.seconds:.1f} s",
        "the first run",
        f"{rerun.seconds / first.seconds:.2f} of it; target 0.5",
    )
    return first


def from_csv(site, kwh):
    """Time a first run of the same readings as CSV. It must give the settled site's charges."""
    other = site.with_name("csv")
    shutil.copytree(site, other, ignore=shutil.ignore_patterns("store", "*.duckdb", "*.parquet"))
    path = (other / READINGS).with_suffix(".csv")
    pl.scan_parquet(site / READINGS).sink_csv(path, datetime_format="%Y-%m-%dT%H:%M:%SZ")
    bare = bare_sum_seconds(path, kwh)
    cost = first_run(other)
    if not charges_of(other).equals(charges_of(site)):
        raise SystemExit("The charges from CSV differ from those from Parquet.")
    report(
        f"the whole run, from {size_bytes(path) / 1e6:.0f} MB of CSV",
        f"{cost.seconds:.1f} s, {cost.peak_gb:.1f} GB",
        f"DuckDB's bare hourly sum: {bare:.1f} s",
        f"{cost.seconds / bare:.1f} times it; target 3, and 4 GB",
    )
    report_floor(floor_steps(other, path), cost, bare)
    shutil.rmtree(other)


def tenfold(site, first):
    """Settle and return ten copies of the grid, each with its own file of readings."""
    large = site.with_name("large")
    copy_site(site, large, COPIES)
    readings = pl.scan_parquet(site / READINGS)
    for copy in range(COPIES):
        copy_of(readings, copy).sink_parquet(large / f"inbox/meter/{copy}.parquet")
    cost = first_run(large)
    report(
        "ten times the meters and buses",
        f"{cost.seconds:.0f} s, {cost.peak_gb:.1f} GB",
        "the whole run",
        f"{cost.seconds / first.seconds:.1f} times it; target 10, and 4 GB",
    )
    return large


def history(site):
    """January's stored results stand in for 36 months, since only their size matters here."""
    with open_workspace(Site.at(site)) as workspace:
        january = workspace.settled(JANUARY)
        times = []
        # The copies stand in for the only months, so the real runs' records must go.
        for path in [*workspace.store.root.glob("runs/*"), workspace.store.root / "catalog.json"]:
            path.unlink()
        workspace.site.database.unlink()
        for step in range(36):
            run = january.model_copy(
                update={"run_id": f"copy-{step}", "month": str(JANUARY.plus(step))}
            )
            times.append(fastest(lambda run=run: workspace.publish(run), 1)[0])
    early = min(times[:2])
    late = min(times[-2:])
    report(
        "publishing month 36",
        f"{late:.2f} s",
        f"month 1: {early:.2f} s",
        f"{late / early:.1f} times it; target about 1",
    )


def measure(parts, grid_code=REFERENCE_GRID):
    """Print the rows of some `PARTS`."""
    with tempfile.TemporaryDirectory() as folder:
        grid = load_grid(grid_code)
        site = write_site(Path(folder) / "site", grid_code, grid)
        set_methods(site, "marginal", "amp_mile_hourly")
        network = network_of(site)
        kwh, kvarh, mva = hourly_job(grid, network)
        if "kernel" in parts:
            kernel(network, mva)
        if set(parts) == {"kernel"}:
            return
        first = (
            whole_run(site, grid, network, kwh, kvarh, mva) if "run" in parts else first_run(site)
        )
        if "csv" in parts:
            from_csv(site, kwh)
        if "scale" in parts or "dask" in parts:
            large = tenfold(site, first)
            if "dask" in parts:
                on_workers(large)
        if "history" in parts:
            history(site)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--grid", default=REFERENCE_GRID, help="another SimBench grid")
    arguments = parser.parse_args()
    if unknown := [part for part in arguments.parts if part not in PARTS]:
        parser.error(f"There is no part {unknown[0]}.")
    print(HEADER)
    measure(arguments.parts or PARTS, arguments.grid)


if __name__ == "__main__":
    main()
