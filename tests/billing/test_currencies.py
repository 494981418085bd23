"""Amounts have the decimals of their currency."""

from decimal import Decimal

import pytest

from gridsettle import api
from gridsettle.billing.money import Money, iso_decimals
from gridsettle.engine import snapshot
from tests.sites import tariff

# The small site's branches cost 162,504.50 a year, and January is 744 of 2016's 8,784 hours.
JANUARY = Decimal("162504.5") * 744 / 8784


def test_the_decimals_are_those_of_iso_4217():
    codes = ("JPY", "EUR", "KWD", "CLF", "XXX", "DEM")
    assert [iso_decimals(code) for code in codes] == [0, 2, 3, 4, 2, 2]


def test_whole_yen_and_fils_are_handed_out_exactly():
    keys = [("a",), ("b",), ("c",)]
    assert Money(0).apportion(100, [100 / 3] * 3, keys) == [34, 33, 33]
    assert Money(3).apportion(1000, [1 / 3] * 3, keys) == [334, 333, 333]
    assert (Money(0).to_cents(-2.5), Money(3).to_cents(1.0005)) == (-3, 1001)


@pytest.mark.parametrize(("currency", "cost"), [("JPY", "13764"), ("KWD", "13764.042")])
def test_a_bill_has_its_currencys_decimals_wherever_it_shows(site, tmp_path, currency, cost):
    assert JANUARY.quantize(Decimal(cost)) == Decimal(cost)
    site.edit("site.toml", "EUR", currency)
    site.write("tariffs/t.toml", tariff("average", "amp_mile_hourly"))
    site.settle()
    site.ok("issue", "--month", "2016-01")

    pot = "SELECT cost::TEXT, collected::TEXT FROM billing.reconciliation WHERE pot = 'network'"
    assert site.rows(pot) == [(cost, cost)]
    issued = "SELECT sum(amount)::TEXT FROM billing.ledger WHERE component LIKE 'network%'"
    assert site.value(issued) == cost
    total = site.value("SELECT total FROM analysis.account_bills WHERE account_id = 'mill'")
    assert total.as_tuple().exponent == Decimal(cost).as_tuple().exponent
    assert f": {total:,} {currency}." in site.ok("explain", "--month=2016-01", "--account=mill")
    statement = api.report(site.root, "2016-01", tmp_path / "mill.html", account="mill")
    assert f"<b>{total:,} {currency}</b>" in statement.read_text()
    api.export(site.root, "2016-01", tmp_path / "out.csv")
    assert f",{site.value('SELECT max(amount) FROM billing.ledger')},{currency}," in (
        (tmp_path / "out.csv").read_text()
    )
    assert "verified" in site.ok("verify", "--month", "2016-01")


def test_a_site_that_issued_yen_in_two_decimals_keeps_them_until_told(site, monkeypatch):
    site.edit("site.toml", "EUR", "JPY")
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr(snapshot, "iso_decimals", lambda currency: 2)
        site.settle()
        site.ok("issue", "--month", "2016-01")
    cost = "SELECT cost FROM billing.reconciliation WHERE pot = 'network'"

    site.settle()
    assert (site.status()["2016-01"].state, site.value(cost)) == ("issued", Decimal("13764.04"))
    assert "verified" in site.ok("verify", "--month", "2016-01")

    site.append("site.toml", "currency_decimals = 0\n")
    site.settle()
    site.ok("issue", "--month", "2016-01")
    sums = "SELECT sum(amount) FROM billing.ledger GROUP BY meter_id, component"
    assert site.value(cost) == 13764
    assert all(amount % 1 == 0 for (amount,) in site.rows(sums))
    assert site.ok("verify", "--month", "2016-01").count("verified") == 2
