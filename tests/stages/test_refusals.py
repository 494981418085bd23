"""Bad input is refused with the element and the remedy, and nothing is published."""

import polars as pl
import pytest

from tests.sites import NETWORK, prices, readings, tariff

LINES, METERS = f"{NETWORK}/lines.csv", "meters.csv"
DATED = "meter_id,account_id,bus_id,kind,valid_from,valid_to\n"


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        (
            METERS,
            "shop,4",
            "shop,9",
            "shop (bus 9) carries energy on a bus that the network does not have",
        ),
        (
            METERS,
            "4,load",
            "4,laod",
            "meters.csv, row 3: kind of shop cannot be 'laod'.\nDid you mean 'load'?",
        ),
        (METERS, "shop,shop", "shop,", "meters.csv, row 3: account_id of shop is blank"),
        (METERS, "pv,farm", "shop,farm", "row 4: Meter shop overlaps its row 3"),
        (METERS, "kind", "kind,valid_form", "Did you mean 'valid_from'?"),
        (METERS, "bus_id,", "where,", "no column bus_id"),
        (
            f"{NETWORK}/switches.csv",
            "sb,3,true",
            "sb,3,false",
            "007 (bus 3) carries energy at 2016-01-01 00:00+01:00, while its bus is de-energised",
        ),
        ("costs.csv", "tie,8784\n", "", "no cost for branch tie"),
        (
            "costs.csv",
            "tie,8784\n",
            "tie,8784\ntye,5\n",
            "Branch tye has a cost, but is in no network model",
        ),
        ("costs.csv", "c,21960", "c,-5", "costs.csv, row 4: annual_cost of c cannot be '-5'"),
        ("costs.csv", "c,21960", "c,21960,50", "costs.csv, row 4: The row has more cells"),
        ("costs.csv", "c,21960", "c,1\nc,2", "rows 4, 5: Branch c has more than one cost"),
        (LINES, "4,3,100", "4,3,", "lines.csv, row 3: rating_a of b is blank"),
        (LINES, "2,3,4,3", "2,3,0,0", "Branch b has zero impedance"),
        (LINES, "2,3,4,3", "2,3,400,300", "does not converge at 2016-01-01 00:00+01:00"),
        (
            "tariffs/t.toml",
            "[losses]",
            "[loses]",
            "t.toml, line 3: Unknown key 'loses'.\nDid you mean 'losses'?",
        ),
        (
            "tariffs/t.toml",
            "[network]",
            "ofset_surplus = true\n[network]",
            "Did you mean 'offset_surplus'?",
        ),
        (
            "tariffs/t.toml",
            "amp_mile_peak",
            "amp_mile_peek",
            "line 6: network.method cannot be 'amp_mile_peek'.\nDid you mean 'amp_mile_peak'?",
        ),
        ("tariffs/t.toml", "2016-01-01", "2016-01-02", "No tariff is in force at 2016-01-01"),
        ("site.toml", "Europe/Berlin", "Berlin", "line 2: timezone cannot be 'Berlin'"),
        ("site.toml", '"EUR"', "EUR", "not valid TOML"),
        (
            "site.toml",
            '"EUR"',
            '"EUR"\n[[sources]]\npattern = "*"\ncolumns = {meter = "x"}',
            "Did you mean 'meter_id'?",
        ),
    ],
)
@pytest.mark.usefixtures("solved")
def test_a_mistake_in_a_site_file(site, name, old, new, message):
    site.edit(name, old, new)
    assert message in site.refusal()
    assert not (site.root / "settlement.duckdb").exists()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        (
            "inbox/prices/2016-01.parquet",
            prices()[:-1],
            "no price for 1 of the 744 intervals of 2016-01: 2016-01-31 23:00+01:00",
        ),
        (
            "inbox/meter/2016-01.parquet",
            readings().filter(pl.col("meter_id") != "shop"),
            "Meter shop lacks readings",
        ),
        ("inbox/meter/2016-01.parquet", readings("2016-02"), "no readings for 2016-01"),
        ("inbox/meter/x.csv", "", "x.csv: The file is empty"),
        ("inbox/meters/x.csv", "a", "It is in no inbox"),
        (f"{NETWORK}/facts.csv", "a,b\n1,2\n", "'facts' is not modelled"),
        ("network/grid.json", "{}", "does not start with a date"),
        ("tariffs/u.toml", tariff(id="u"), "overlaps tariffs/t.toml"),
        (
            METERS,
            DATED + "a,a,3,load,,2016-01-15\na,b,3,load,2016-01-16,\n",
            "valid_to is excluded",
        ),
        (METERS, DATED + "a,a,3,load,soon,\n", "row 2: valid_from of a cannot be 'soon'"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
@pytest.mark.usefixtures("solved")
def test_a_wrong_or_missing_file(site, name, content, message):
    site.write(name, content)
    assert message in site.refusal()


def test_idle_meters_may_be_on_unknown_or_dead_buses(site, settled):
    site.append(f"{NETWORK}/buses.csv", "5,20\n")
    site.append(METERS, "lost,x,99,load\ndark,x,5,load\n")
    idle = readings().filter(meter_id="pv").with_columns(kwh=0.0, kvarh=0.0)
    site.write(
        "inbox/meter/idle.csv",
        pl.concat(idle.with_columns(meter_id=pl.lit(name)) for name in ("lost", "dark")),
    )
    site.settle()
    assert site.charges() == settled.charges()
    assert site.rows("SELECT flag, element_id FROM metering.flags") == [("unknown_bus", "lost")]
    assert site.rows(
        "SELECT DISTINCT vm_pu, price_p FROM grid.bus_intervals WHERE bus_id = '5'"
    ) == [(0, None)]


def test_use_above_the_rating_is_charged_and_flagged(site):
    site.edit(LINES, "2.5,2,200", "2.5,2,20")
    site.settle()
    assert site.rows("SELECT flag, element_id FROM metering.flags") == [("overload", "a")]
    assert (
        site.value("SELECT sum(amount) FROM billing.charges WHERE component = 'network_residual'")
        < 0
    )
