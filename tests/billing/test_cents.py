"""The vectorised way from shares to cents and corrections, against plain loops."""

import math
from collections import defaultdict
from datetime import date
from decimal import Decimal

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridsettle.allocation.shares import Share
from gridsettle.billing import customers, ledger
from gridsettle.billing.charges import Pot, share_rows
from gridsettle.billing.money import Money
from tests.billing.lines import charge_lines

GRAINS = 10**6
NAMES = st.sampled_from(["b", "a", "B", "é", "10", "9", ""])
# Thirds and halves of a cent make ties, and large amounts that cancel defeat a careless sum.
AMOUNTS = st.one_of(
    st.sampled_from([0.0, 1 / 3, -1 / 3, 0.005, -0.005, 0.015, 0.01 / 3, -1e-12, 1e12, -1e12]),
    st.floats(-1e6, 1e6),
)


@pytest.fixture(autouse=True)
def tiny_parts(monkeypatch):
    monkeypatch.setattr(customers, "PART_LINES", 4)


def by_loops(cents, amounts, per_unit, level=0):
    """Largest remainder over a dict of amounts by key, in Python's own numbers."""
    if len(amounts) == 1:
        return dict.fromkeys(amounts, cents)
    groups = defaultdict(dict)
    for key in sorted(amounts):
        groups[key[level]][key] = amounts[key]
    grains = {}
    for name, group in groups.items():
        whole, fraction = divmod(math.fsum(group.values()), 1)
        grains[name] = int(whole) * per_unit * GRAINS + round(fraction * per_unit * GRAINS)
    given_cents = {name: grains[name] // GRAINS for name in groups}
    each, extra = divmod(cents - sum(given_cents.values()), len(groups))
    for name in sorted(groups, key=lambda name: (-(grains[name] % GRAINS), name))[:extra]:
        given_cents[name] += 1
    result = {}
    for name, group in groups.items():
        result |= by_loops(given_cents[name] + each, group, per_unit, level + 1)
    return result


@settings(max_examples=150)
@given(
    st.dictionaries(st.tuples(NAMES, NAMES, NAMES), AMOUNTS, min_size=1, max_size=60),
    st.sampled_from([0, 2, 3]),
)
def test_cents_and_ties_are_those_of_a_plain_loop(amounts, decimals):
    money = Money(decimals)
    total = money.to_cents(math.fsum(amounts.values()))
    cents = money.apportion(total, list(amounts.values()), list(amounts))
    assert dict(zip(amounts, cents, strict=True)) == by_loops(total, amounts, 10**decimals)


def test_a_group_is_summed_without_losing_its_small_amounts():
    # Summed in turn, a's lines come to nothing, and b would get the cent.
    keys = [("a", "1"), ("a", "2"), ("a", "3"), ("b", "1")]
    assert sum(Money().apportion(1, [1e15, 0.006, -1e15, 0.004], keys)[:3]) == 1


def test_lines_that_cannot_be_told_apart_or_held_are_refused():
    with pytest.raises(ValueError, match="same key"):
        Money().apportion(100, [0.5, 0.5], [("a",), ("a",)])
    with pytest.raises(OverflowError):
        Money().apportion(0, [1e17, -1e17], [("a",), ("b",)])


@pytest.mark.parametrize("decimals", [0, 2, 3])
def test_charge_lines_are_in_the_order_of_a_bill_however_they_are_cut(decimals):
    random = np.random.default_rng(decimals)
    pairs = [(f"a{random.integers(3)}", f"m{random.integers(9)}") for _ in range(30)]
    connections = pl.DataFrame(pairs, ["account_id", "meter_id"], orient="row")
    # Eighths add up exactly in any order, and make many ties.
    shares = [
        Share(component, random.integers(-80, 80, 30) / 8 / 10**decimals, np.ones(30), "kWh")
        for component in ("network_use", "network_residual")
    ]
    amounts = defaultdict(float)
    for share in shares:
        for pair, amount in zip(pairs, share.amount, strict=True):
            amounts[share.component, *pair] += amount
    money = Money(decimals)
    pot = Pot("t", "network", money.to_cents(sum(amounts.values())), decimals=decimals)
    lines = charge_lines(share_rows(shares, connections, pot), [pot])
    expected = [
        (account, meter, component, pairs.count((account, meter)), money.to_decimal(cents))
        for (component, account, meter), cents in by_loops(
            pot.cost_cents, amounts, 10**decimals
        ).items()
    ]
    shown = lines.select("account_id", "meter_id", "component", "quantity", "amount")
    assert shown.rows() == sorted(expected)
    assert lines.schema["amount"].scale == decimals


def lines_of(amounts):
    """Charge lines from amounts by account and meter."""
    rows = [(*customer, Decimal(amount)) for customer, amount in amounts]
    schema = {"account_id": pl.String, "meter_id": pl.String, "amount": pl.Decimal(18, 2)}
    return pl.LazyFrame(rows, schema, orient="row").with_columns(
        month=date(2016, 1, 1),
        quantity=pl.lit(0, pl.Decimal(18, 6)),
        **{name: pl.lit("x") for name in ("tariff_id", "component", "unit", "currency")},
    )


def test_a_correction_is_the_same_when_an_account_spans_several_parts():
    standing = [(("big", f"m{number}"), 10) for number in range(9)]
    issued = lines_of([*standing, (("old", "n"), 5), (("still", "s"), 7), (("big", "m0"), 1)])
    latest = lines_of([*standing[:8], (("big", "m8"), 13), (("new", "n"), 5), (("still", "s"), 7)])
    parts = list(ledger.differences(issued, latest))
    added = pl.concat(parts)
    assert len(parts) > 3
    assert added.select("account_id", "meter_id", "amount").rows() == [
        ("big", "m0", -1),
        ("big", "m8", 3),
        ("new", "n", 5),
        ("old", "n", -5),
    ]
    assert ledger.account_changes(issued, added.lazy()).drop("currency").rows() == [
        ("new", 0, 5, 0, 5, 5),
        ("old", 5, 0, -5, -5, 0),
        ("big", 91, 3, -1, 2, 93),
    ]
    assert ledger.moved_meters(issued, latest).rows() == [("n", ["old"], ["new"])]
    wrong = ledger.mismatches(issued, latest, by_tariff=True)
    assert wrong.select("issued", "recomputed").rows() == [(11, 10), (10, 13), (0, 5), (5, 0)]


def test_a_meter_whose_lines_cancel_one_another_is_still_billed_to_its_account():
    other = lines_of([(("old", "m"), -5)]).with_columns(component=pl.lit("y"))
    issued = pl.concat([lines_of([(("old", "m"), 5), (("gone", "m"), 0)]), other])
    moved = ledger.moved_meters(issued, lines_of([(("new", "m"), 5)]))
    assert moved.rows() == [("m", ["old"], ["new"])]


def test_a_quantity_that_lies_halfway_is_rounded_alike_however_it_was_summed():
    halfway = 7.5529485
    sums = np.array([np.nextafter(halfway, 0), halfway, np.nextafter(halfway, 9), 7.55294851])
    connections = pl.DataFrame({"account_id": list("abcd"), "meter_id": "m"})
    pot = Pot("t", "network", 400)
    shares = share_rows([Share("network_use", np.ones(4), sums, "kWh")], connections, pot)
    quantities = charge_lines(shares, [pot])["quantity"].to_list()
    assert quantities == [*[Decimal("7.552948")] * 3, Decimal("7.552949")]


def test_the_last_digit_of_a_quantity_alone_is_no_correction():
    issued = lines_of([(("a", "m"), 1), (("b", "m"), 1), (("c", "m"), 1)])
    latest = lines_of([(("a", "m"), 1), (("b", "m"), 1), (("c", "m"), 2), (("d", "m"), 0)])
    moved = pl.Series([Decimal(millionths) / 10**6 for millionths in (1, 2, 1, 1)])
    added = pl.concat(ledger.differences(issued, latest.with_columns(quantity=moved)))
    assert added["account_id"].to_list() == ["b", "c", "d"]
