"""Hold the product to the examples of methods.md, which were worked by hand at flat voltage."""

import math
import re
from itertools import zip_longest

import numpy as np
import polars as pl
import pytest

from gridsettle.allocation.registry import LOSS_OPTIONS, NETWORK_OPTIONS
from gridsettle.planning.prices import long_term_prices
from tests.docs.pages import page, table_rows
from tests.sites import Folder, instants

PAGE = page("methods.md")
MONTH = "2025-06"
MONTHS_IN_A_YEAR = 8760 / 720
KV = 20
# The page's figure. The feeder's voltage drops by up to 0.05%, which the examples ignore.
TOLERANCE = 0.003
ON_TABLE = 'table = "rates/example.csv"'
OPTIONS = {"long_term": "robustness = 1.0", "factors": ON_TABLE, "rates": ON_TABLE}
AMOUNTS = (
    "SELECT meter_id, sum(amount)::DOUBLE FROM billing.charges WHERE component LIKE ? GROUP BY 1"
)


def number(text):
    return float(text.replace(",", ""))


def examples(heading):
    """Return the bold result of each method under a heading: each meter's amount."""
    section = PAGE.partition(f"\n## {heading}\n")[2].partition("\n## ")[0]
    results = {}
    for example in section.split("\n### `")[1:]:
        bold = re.search(r"\*\*(.+?)\*\*", example, re.DOTALL)[1]
        amounts = re.findall(r"(\w+)\s(-?[\d,]+\.\d\d)", bold)
        results[example.partition("`")[0]] = {meter: number(text) for meter, text in amounts}
    return results


LOSSES = examples("Losses")
NETWORK = examples("Network")


@pytest.fixture(scope="module")
def feeder(tmp_path_factory):
    """The site of the page's two tables. Each test gives it a tariff."""
    site = Folder(tmp_path_factory.mktemp("example"))
    site.write("site.toml", 'name = "Example"\ntimezone = "UTC"\ncurrency = "EUR"\n')
    network = "network/2025-01-01"
    site.write(f"{network}/buses.csv", f"bus_id,nominal_kv\nsupply,{KV}\n1,{KV}\n2,{KV}\n")
    site.write(f"{network}/supplies.csv", "bus_id\nsupply\n")
    site.write(f"{network}/lines.csv", "branch_id,from_bus,to_bus,r_ohm,x_ohm,rating_a\n")
    site.write("costs.csv", "branch_id,annual_cost\n")
    for branch, start, end, ohms, mva, cost, *_ in table_rows(PAGE, "Branch"):
        amps = 1000 * number(mva) / (math.sqrt(3) * KV)
        site.append(f"{network}/lines.csv", f"{branch},{start},{end},{ohms},0,{amps:.4f}\n")
        site.append("costs.csv", f"{branch},{number(cost) * MONTHS_IN_A_YEAR:.2f}\n")

    hours = instants(MONTH, zone="UTC").to_frame("interval_start")
    by_day = pl.col("interval_start").dt.hour().is_between(6, 17)
    site.write("inbox/prices/june.parquet", hours.with_columns(price_per_mwh=100.0))
    site.write("meters.csv", "meter_id,account_id,bus_id,kind\n")
    for meter, bus, day_mw, night_mw in table_rows(PAGE, "Meter"):
        kind = "generator" if number(day_mw) < 0 else "load"
        site.append("meters.csv", f"{meter},{meter},{bus},{kind}\n")
        kwh = 1000 * pl.when(by_day).then(number(day_mw)).otherwise(number(night_mw))
        readings = hours.with_columns(meter_id=pl.lit(meter), kwh=kwh, kvarh=0.0)
        site.write(f"inbox/meter/{meter}.parquet", readings)

    # The investments, factor and yearly energies of the long_term example.
    plans = long_term_prices(*map(np.array, (197_100, 175_200, 0.1, 39_420, 8_760)))
    site.write(
        "planning/prices.csv",
        "robustness,first_year,last_year,consumer_price_per_mwh,generator_price_per_mwh\n"
        f"1,2025,2025,{plans['consumer_price_per_mwh']},{plans['generator_price_per_mwh']}\n",
    )
    site.write("rates/example.csv", re.search(r"```csv\n(.*?)```", PAGE, re.DOTALL)[1])
    return site


def test_every_method_has_an_example():
    assert set(LOSSES) == set(LOSS_OPTIONS)
    assert set(NETWORK) == set(NETWORK_OPTIONS)


# One settlement serves a method of each kind.
@pytest.mark.parametrize(("losses", "network"), list(zip_longest(LOSSES, NETWORK)))
def test_the_product_bills_what_the_page_works_out(feeder, losses, network):
    losses = losses or "average"
    network = network or "postage_energy"
    feeder.write(
        "tariffs/t.toml",
        'id = "t"\neffective_from = 2025-01-01\nedition = 2\n'
        f'[losses]\nmethod = "{losses}"\noffset_surplus = false\n{OPTIONS.get(losses, "")}\n'
        f'[network]\nmethod = "{network}"\n{OPTIONS.get(network, "")}',
    )
    feeder.settle(MONTH)
    no_lines = {meter: 0.0 for meter, *_ in table_rows(PAGE, "Meter")}
    for components, expected in (("loss%", LOSSES[losses]), ("network%", NETWORK[network])):
        billed = no_lines | dict(feeder.rows(AMOUNTS, components))
        assert billed == pytest.approx(expected, rel=TOLERANCE)
