"""lineage.columns is complete: whatever an input moves can be traced back to that input."""

from fnmatch import fnmatch

import polars as pl

from tests.sites import NETWORK, prices, readings, tariff

MONEY = {
    "billing.charges:amount",
    *(
        f"billing.reconciliation:{column}"
        for column in ("cost", "adjustment", "required", "collected", "difference")
    ),
}
METER_FILE = "inbox/meter/2016-01.parquet"
ASSETS = "asset_id,pool,kind,annual_cost\ntrunk,network,line,90000\nspur,network,line,30000\n"
ASSET_BRANCHES = "asset_id,branch_id,length_km\ntrunk,a,3\ntrunk,b,2\nspur,c,1\nspur,tie,1\n"
PRICE_LIST = (
    "robustness,first_year,last_year,consumer_price_per_mwh,generator_price_per_mwh\n"
    "1,2016,2016,11,2\n"
)


def edits(site):
    """Change the site's inputs one after another, and yield each as FILE:COLUMN."""
    more = readings().with_columns(pl.col("kwh") * 1.25)
    site.write(METER_FILE, more)
    yield f"{METER_FILE}:kwh"
    site.write(METER_FILE, more.drop("kvarh"))
    yield f"{METER_FILE}:kvarh"
    site.append("site.toml", "[validation]\ndefault_power_factor = 0.9\n")
    yield "site.toml:default_power_factor"
    site.write("inbox/prices/2016-01.parquet", prices().with_columns(pl.col("price_per_mwh") + 9))
    yield "inbox/prices/2016-01.parquet:price_per_mwh"
    site.edit("meters.csv", "shop,shop,4", "shop,shop,2")
    yield "meters.csv:bus_id"
    site.edit(f"{NETWORK}/lines.csv", "a,1,2,2.5", "a,1,2,3.5")
    yield f"{NETWORK}/lines.csv:r_ohm"

    site.write("scada_tags.csv", "tag,measures,element_id,unit\nP,supply_power,1,kW\n")
    supply = site.frame(
        "SELECT 'P' AS tag, interval_start AS timestamp, supply_mw * 1010 AS value "
        "FROM grid.system_intervals"
    )
    site.write("inbox/scada/p.parquet", supply)
    yield "inbox/scada/p.parquet:value"

    site.edit("costs.csv", "a,87840", "a,90000")
    yield "costs.csv:annual_cost"
    site.remove("costs.csv")
    site.write("assets.csv", ASSETS)
    site.write("asset_branches.csv", ASSET_BRANCHES)
    yield "assets.csv:annual_cost"
    site.edit("assets.csv", "spur,network", "spur,line_connection")
    yield "assets.csv:pool"
    site.edit("asset_branches.csv", "trunk,a,3", "trunk,a,7")
    yield "asset_branches.csv:length_km"
    site.edit("assets.csv", "spur,line_connection", "spur,network")
    site.write("tariffs/t.toml", tariff("zbus", "pam", more="[revenue]\nallowed = 50000"))
    yield "tariffs/t.toml:allowed"
    site.write("planning/prices.csv", PRICE_LIST)
    site.write("tariffs/t.toml", tariff(network="long_term", more="robustness = 1"))
    yield "tariffs/t.toml:method"
    site.edit("planning/prices.csv", ",11,", ",12,")
    yield "planning/prices.csv:consumer_price_per_mwh"


def feeds_of(site):
    """Return the direct sources of each computed column."""
    rows = site.rows(
        "SELECT table_name || ':' || column_name, list(source_table || ':' || source_column) "
        "FROM lineage.columns GROUP BY 1"
    )
    return dict(rows)


def sources_of(column, feeds):
    reached = set()
    pending = [column]
    while pending:
        further = set(feeds.get(pending.pop(), ())) - reached
        reached |= further
        pending += further
    return reached


def values_of(site, columns):
    """Return each column's distinct values, rounded so that a solver's noise moves none."""
    values = {}
    for name in columns:
        table, column = name.split(":")
        series = site.frame(f"SELECT {column} FROM {table}").to_series()
        values[name] = set(series.round(7) if series.dtype.is_float() else series)
    return values


def test_every_column_that_an_input_moves_has_a_path_to_it(settled, tmp_path):
    site = settled.copy(tmp_path / "site")
    feeds = feeds_of(site)
    before = values_of(site, feeds)
    ever_moved = set()
    untraced = []
    for changed in edits(site):
        site.settle()
        after = values_of(site, feeds)
        moved = {column for column in feeds if after[column] != before[column]}
        assert moved & MONEY, f"{changed} moves no money, so it tests nothing"
        untraced += [
            (column, changed)
            for column in sorted(moved)
            if not any(fnmatch(changed, source) for source in sources_of(column, feeds))
        ]
        ever_moved |= moved
        before = after
    assert untraced == []
    assert ever_moved >= MONEY
