"""A site whose shop is read by the month, and its metering stages alone."""

import polars as pl

from gridsettle.periods import Month
from gridsettle.stages.metering.outputs import IntervalsOutput, ReadingsOutput
from tests.sites import Folder, prices, readings

METERS = "meter_id,account_id,bus_id,kind,profile,annual_kwh,valid_from,valid_to\n"
PERIODS = "meter_id,interval_start,interval_end,kwh\n"
# A weekday weighs 1 in each hour until noon and 3 after it, 48 in all. A Saturday weighs 24, and
# a Sunday nothing. January 2016 has 21 weekdays and 5 Saturdays, and February 21 and 4.
TRADE = (
    "profile,day_type,time,weight\ntrade,weekday,00:00,12\ntrade,weekday,12:00,36\n"
    "trade,saturday,00:00,12\ntrade,saturday,12:00,12\n"
    "trade,sunday,00:00,0\ntrade,sunday,12:00,0\n"
)
JANUARY_WEIGHT = 21 * 48 + 5 * 24
FEBRUARY_WEIGHT = 21 * 48 + 4 * 24


def profiled_site(root, meters="shop,shop,4,load,trade,,,", months=("2016-01", "2016-02")):
    site = Folder.small(root, months=())
    site.write("meters.csv", f"{METERS}{meters}\n")
    site.write("profiles/trade.csv", TRADE)
    for month in months:
        site.write(f"inbox/prices/{month}.parquet", prices(month))
    return site


def deliver(site, name, *rows):
    """Each row is a start, an end and kWh of the shop, with dates in 2016."""
    lines = (f"shop,2016-{start},2016-{end},{kwh}\n" for start, end, kwh in rows)
    site.write(f"inbox/meter/{name}.csv", PERIODS + "".join(lines))


def hourly(meter, month="2016-01"):
    return readings(month).filter(meter_id=meter)


class Metered:
    def __init__(self, site, month="2016-01"):
        with site.open() as workspace:
            run = workspace.begin(Month.parse(month))
            self.rows = run.output(IntervalsOutput).scan_intervals().collect()
            self.quarantine = run.output(ReadingsOutput).quarantine
            self.checks = {check.name: check for check in run.done["intervals"].checks}
            self.superseded = workspace.store.get(
                run.done["readings"].tables["metering.superseded"]
            )
            flags = (result.tables["metering.flags"] for result in run.done.values())
            self.flags = workspace.store.get([sha for tables in flags for sha in tables])

    def kwh(self, **where):
        return (self.rows.filter(**where) if where else self.rows)["kwh"].sum()

    def by(self, column):
        return dict(self.rows.group_by(column).agg(pl.col("kwh").sum()).rows())

    def at(self, local_time):
        clock = pl.col("interval_start").dt.convert_time_zone("Europe/Berlin")
        return self.rows.filter(clock.dt.strftime("%m-%d %H:%M") == local_time)["kwh"].sum()
