"""Charges by zone, and revenue by the owner of the assets."""

from decimal import Decimal

from tests.billing.stars import HOUR, during, star
from tests.sites import tariff

METERS = {
    "a1": ("a", during(HOUR >= 0, 100)),
    "a2": ("a", during(HOUR >= 0, 300)),
    "b1": ("b", during(HOUR >= 0, 600)),
}
# A day of 2016 is a 366th of these, and January a round 744 hours of 6, 3, 1 and 2.
ASSETS = """asset_id,pool,annual_cost,owner
line-a,network,52704,North Grid
line-b,network,26352,North Grid
bay-b,network,8784,Town
office,common_service,17568,
"""
ON_BRANCHES = "asset_id,branch_id\nline-a,a\nline-b,b\nbay-b,b\n"
OWNERS = "SELECT pot, owner, cost, adjustment, collected FROM billing.owner_revenue ORDER BY ALL"


def test_zones_and_owners_get_the_sums_worked_by_hand(tmp_path):
    site = star(tmp_path, METERS, {"a": 0, "b": 0})
    site.remove("costs.csv")
    site.write("assets.csv", ASSETS)
    site.write("asset_branches.csv", ON_BRANCHES)
    site.write("tariffs/t.toml", tariff("average", "postage_energy"))
    site.write(
        "meters.csv",
        "meter_id,account_id,bus_id,kind,zone,valid_from,valid_to\n"
        "a1,x,a,load,hill,,\n"
        "a2,y,a,load,,,\n"
        "b1,z,b,load,coast,,2016-01-10\n"
        "b1,z,b,load,hill,2016-01-10,\n",
    )
    site.settle()
    assert site.rows(OWNERS) == [
        ("common_service", None, 1488, 0, 1488),
        ("network", "North Grid", 6696, 0, 6696),
        ("network", "Town", 744, 0, 744),
    ]
    assert site.rows("SELECT zone, meters, network FROM analysis.zone_charges ORDER BY 1") == [
        ("hill", 2, Decimal("6249.60")),
        (None, 1, Decimal("2678.40")),
    ]
    by_zone = site.value("SELECT sum(total) FROM analysis.zone_charges")
    assert by_zone == site.value("SELECT sum(amount) FROM billing.charges")


def test_owners_share_the_loss_surplus_and_add_up_to_the_reconciliation(site, solved):
    site.write(
        "costs.csv",
        "branch_id,annual_cost,owner\na,87840,one\nb,43920,two\nc,21960,two\ntie,21960,two\n",
    )
    site.settle()
    one, two = site.rows(OWNERS)
    whole = site.rows(
        "SELECT cost, adjustment, collected FROM billing.reconciliation WHERE pot = 'network'"
    )
    assert one[2] == two[2] == 7440
    assert one[3] < 0
    assert abs(one[4] - two[4]) <= Decimal("0.01")
    assert [tuple(map(sum, zip(one[2:], two[2:], strict=True)))] == whole

    site.edit("costs.csv", "21960,two\ntie", "21960,three\ntie")
    assert site.stale() == {"2016-01": ["costs changed"]}
