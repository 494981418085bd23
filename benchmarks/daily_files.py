"""A new month of a site whose inbox has years of daily files, against that site's first month.

python -m benchmarks.daily_files [--meters 500] [--months 36]
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.sites import HEADER, JANUARY, command, first_run, report, set_methods
from gridsettle.metering.findings import interval_starts
from gridsettle.site.folder import Site
from gridsettle.site.templates import site_toml, tariff_toml, write_site

METERS = 500
MONTHS = 36
FEEDERS = 10
ZONE = "Europe/Berlin"
STAMP = "%Y-%m-%dT%H:%MZ"


def write_feeders(site, meters):
    """Write a site with a bus for each meter, along a few feeders that start at bus 0."""
    bus = pl.Series(range(1, meters + 1))
    lines = pl.DataFrame({"branch_id": bus, "from_bus": (bus - FEEDERS).clip(0), "to_bus": bus})
    tables = {
        "network/2016-01-01/buses.csv": pl.DataFrame({"bus_id": [0, *bus], "nominal_kv": 20}),
        "network/2016-01-01/supplies.csv": pl.DataFrame({"bus_id": 0}),
        "network/2016-01-01/lines.csv": lines.with_columns(r_ohm=0.1, x_ohm=0.05, rating_a=200),
        "costs.csv": lines.select("branch_id", annual_cost=1000),
        "meters.csv": pl.DataFrame(
            {"meter_id": bus, "account_id": bus, "bus_id": bus, "kind": "load"}
        ),
    }
    texts = {"site.toml": site_toml("Feeders", ZONE, "EUR"), "tariffs/2016.toml": tariff_toml(2016)}
    write_site(site, texts | {name: table.write_csv() for name, table in tables.items()})
    set_methods(site, "marginal", "amp_mile_hourly")


def deliver(site, month, meters):
    """Write a month's prices, and a CSV file of invented hourly readings for each of its days."""
    random = np.random.default_rng([month.year, month.number])
    hours = interval_starts(Site.at(site).settings().period(month)).to_frame("interval_start")
    local = pl.col("interval_start").dt.convert_time_zone(ZONE)
    prices = hours.with_columns(price_per_mwh=random.uniform(30, 60, hours.height).round(2))
    prices.write_csv(site / f"inbox/prices/{month}.csv", datetime_format=STAMP)
    readings = pl.DataFrame({"meter_id": range(1, meters + 1)}).join(
        hours, how="cross", maintain_order="left_right"
    )
    daily_shape = 10 + 3 * (local.dt.hour() * np.pi / 12).sin()
    kwh = daily_shape * pl.Series(random.uniform(0.8, 1.2, readings.height))
    readings = readings.with_columns(kwh=kwh.round(3), kvarh=(0.3 * kwh).round(3))
    for (day,), rows in readings.group_by(local.dt.date().alias("day")):
        rows.write_csv(site / f"inbox/meter/{day}.csv", datetime_format=STAMP)


def measure(meters=METERS, months=MONTHS):
    """Settle so many months, and time the first of them and the one after the last."""
    with tempfile.TemporaryDirectory() as folder:
        site = Path(folder) / "site"
        write_feeders(site, meters)
        deliver(site, JANUARY, meters)
        first_run(site)  # so that the first month is not timed with a cold cache of code
        first = first_run(site)
        first_status = command("status", site)

        *between, new_month = JANUARY.plus(1).through(JANUARY.plus(months))
        for month in between:
            deliver(site, month, meters)
        command("run", site, "--month", str(between[0]), "--to", str(between[-1]))
        files = len(list((site / "inbox/meter").iterdir()))
        deliver(site, new_month, meters)
        new = command("run", site, "--month", str(new_month))
        status = command("status", site)
    report(
        f"a new month of {meters:,} meters, after {months} in {files:,} daily files",
        f"{new.seconds:.1f} s, {new.peak_gb:.1f} GB",
        f"the first month: {first.seconds:.1f} s, {first.peak_gb:.1f} GB",
        f"{new.seconds / first.seconds:.2f} of it; target 1",
    )
    report(
        "`status` of all those months",
        f"{status.seconds:.1f} s",
        f"of the first alone: {first_status.seconds:.1f} s",
        f"{status.seconds / first_status.seconds:.1f} times it",
    )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--meters", type=int, default=METERS)
    parser.add_argument("--months", type=int, default=MONTHS)
    arguments = parser.parse_args()
    if arguments.meters < 1 or arguments.months < 2:
        parser.error("It takes at least one meter and two months.")
    print(HEADER)
    measure(arguments.meters, arguments.months)


if __name__ == "__main__":
    main()
