"""Generate a large site of hourly meters, settle its January, and measure what that takes.

    python -m benchmarks.large_site --meters 1000000 [--site FOLDER] [--only-generate]

The site has whole copies of the reference grid, as many as give at least so many meters. A
folder that already holds a generated site is settled again from nothing.
"""

import argparse
import math
import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.copies import copy_site, give_serial_numbers, write_scaled_readings
from benchmarks.sites import (
    JANUARY,
    JANUARY_HOURS,
    REFERENCE_GRID,
    command,
    first_run,
    hourly_energy,
    load_grid,
    meter_ids_of,
    set_methods,
    size_bytes,
    stored_bytes,
)
from gridsettle.site.folder import is_litter

# Written last. It marks a folder whose store this benchmark may delete.
MARK = "GENERATED.txt"


def generate(site, meters):
    """Write the site, with no more than a row group of its readings in memory."""
    grid = load_grid(REFERENCE_GRID)
    copies = math.ceil(meters / grid.meters.height)
    with tempfile.TemporaryDirectory() as folder:
        original = Path(folder) / "site"
        grid.write(original, f"{copies} copies of {REFERENCE_GRID}")
        set_methods(original, "marginal", "amp_mile_hourly")
        copy_site(original, site, copies)
    write_scaled_readings(site, give_serial_numbers(site), *hourly_energy(grid))
    (site / MARK).write_text(f"{copies} copies of SimBench {REFERENCE_GRID}, for a benchmark.\n")


def generate_apart(site, meters):
    """Generate in a process of its own, whose memory is then free for the run."""
    started = time.perf_counter()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        pool.submit(generate, site, meters).result()
    seconds = time.perf_counter() - started
    print(f"Generated {size_bytes(site) / 1e9:.2f} GB in {seconds:.0f} s.", flush=True)


def print_cost(work, cost, remark=""):
    figures = f"{cost.seconds:.1f} | {cost.cpu_seconds:.1f} | {cost.peak_gb:.2f}"
    print(f"| {work} | {figures} | {remark} |", flush=True)


def measure(site):
    """Settle January from nothing, and then look at it as a user would."""
    meter_ids = meter_ids_of(site)
    meter_hours = len(meter_ids) * JANUARY_HOURS
    print("| Work | Seconds | CPU | Peak GB | |\n|---|---|---|---|---|", flush=True)
    run = first_run(site)
    print_cost(
        f"`run` of {len(meter_ids):,} meters",
        run,
        f"a meter-hour: {1e6 * run.seconds / meter_hours:.2f} µs, "
        f"and {stored_bytes(site) / meter_hours:.1f} bytes of store",
    )
    month = ("--month", str(JANUARY))
    customer = meter_ids[len(meter_ids) // 2]
    print_cost(f"`explain` for {customer}", command("explain", site, *month, "--meter", customer))
    print_cost("`status`", command("status", site))
    page = site / "report.html"
    report = command("report", site, *month, "--out", page)
    print_cost("`report`", report, f"{size_bytes(page) / 1e6:.1f} MB")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--meters", type=int, default=1_000_000)
    parser.add_argument("--site", type=Path, help="keep the site in this folder")
    parser.add_argument("--only-generate", action="store_true")
    arguments = parser.parse_args()
    if arguments.meters < 1:
        parser.error("--meters must be at least 1.")
    if arguments.only_generate and not arguments.site:
        parser.error("--only-generate needs a --site to keep.")
    with tempfile.TemporaryDirectory() as folder:
        site = (arguments.site or Path(folder) / "site").resolve()
        if (site / MARK).exists():
            print(f"Using the site that is there: {(site / MARK).read_text()}", end="")
        elif site.exists() and not all(is_litter(path.name) for path in site.iterdir()):
            parser.error(f"{site} is neither empty nor a generated site.")
        else:
            generate_apart(site, arguments.meters)
        if not arguments.only_generate:
            measure(site)


if __name__ == "__main__":
    main()
