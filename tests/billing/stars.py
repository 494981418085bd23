"""Sites that can be billed by hand: a line of 10 MVA, almost without loss, to each bus.

A meter of P kW alone on its line uses P / 10,000 of it.
"""

import polars as pl

from gridsettle.analysis.unpublished import BILLING_STAGES
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.engine.runner import MonthRun
from gridsettle.operations.status import scan_charges
from gridsettle.operations.summary import warnings_of
from gridsettle.periods import Month
from tests.sites import Folder, instants, prices

START = pl.col("interval_start")
HOUR = START.dt.hour()
RATING_A = 10_000 / 20 / 3**0.5
LINES = "branch_id,from_bus,to_bus,r_ohm,x_ohm,rating_a\n"


def during(when, kw, otherwise=0.0):
    return pl.when(when).then(float(kw)).otherwise(otherwise)


def at(*moments):
    """Whether an interval starts at one of these local times, given like "01-05 18"."""
    return START.dt.to_string("%m-%d %H").is_in(moments)


def write_network(site, day, buses):
    folder = f"network/{day}"
    site.write(
        f"{folder}/buses.csv", "bus_id,nominal_kv\n" + "".join(f"{b},20\n" for b in ["0", *buses])
    )
    site.write(f"{folder}/supplies.csv", "bus_id\n0\n")
    lines = "".join(f"{bus},0,{bus},0.0004,0.0004,{RATING_A}\n" for bus in buses)
    site.write(f"{folder}/lines.csv", LINES + lines)


def star(root, meters, costs, months=("2016-01",), zone="UTC"):
    """`meters` has each one's bus and kW. `costs` has each bus's line's cost per hour of 2016."""
    site = Folder(root)
    site.write("site.toml", f'name = "Star"\ntimezone = "{zone}"\ncurrency = "EUR"\n')
    write_network(site, "2015-01-01", costs)
    rows = "".join(f"{bus},{cost * 8784}\n" for bus, cost in costs.items())
    site.write("costs.csv", f"branch_id,annual_cost\n{rows}")
    rows = "".join(f"{name},{name},{bus},storage\n" for name, (bus, _) in meters.items())
    site.write("meters.csv", f"meter_id,account_id,bus_id,kind\n{rows}")
    for month in months:
        hours = instants(month, zone=zone).to_frame("interval_start")
        readings = (
            hours.with_columns(meter_id=pl.lit(name), kwh=kw, kvarh=0.0)
            for name, (_, kw) in meters.items()
        )
        site.write(f"inbox/meter/{month}.parquet", pl.concat(readings, how="vertical_relaxed"))
        site.write(f"inbox/prices/{month}.parquet", prices(month, zone=zone))
    return site


def unpublished(site, months):
    """Settle months in turn without the database or the usage tables, which take half the time."""
    records = {}
    with site.open() as workspace:
        inbox = workspace.inbox()
        for month in map(Month.parse, months):
            inputs = MonthInputs(inbox, month, records.get)
            records[month] = MonthRun(BILLING_STAGES, inputs).record(str(month))
        lines = pl.concat(scan_charges(workspace.store, run).collect() for run in records.values())
    return lines, records[month]


def sums(lines, **chosen):
    """Each account's amount in some charge lines."""
    totals = lines.filter(**chosen).group_by("account_id").agg(pl.col("amount").sum())
    return {account: float(amount) for account, amount in totals.rows()}


def network_bills(site, where="true"):
    """Each account's network charges, unless they are zero."""
    return dict(
        site.rows(
            "SELECT account_id, sum(amount)::DOUBLE FROM billing.charges "
            f"WHERE component LIKE 'network%' AND {where} GROUP BY 1 HAVING sum(amount) <> 0"
        )
    )


def failures(run):
    return {check.name: f"{check.detail} {check.remedy}" for check in run.failed_checks}


def warnings(site, run):
    with site.open() as workspace:
        return "\n".join(warnings_of(workspace.store, run))
