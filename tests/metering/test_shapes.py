"""Shapes, minute by minute."""

import warnings

import numpy as np
import polars as pl
import pytest
from pytest import approx

from gridsettle.errors import SettlementError
from gridsettle.metering.shapes import Shapes, ShapeTables
from gridsettle.periods import Month
from gridsettle.readers.profiles import read_profiles
from gridsettle.site.folder import parse_settings
from tests.metering.profiled import TRADE
from tests.readers.reading import Reader

SITE = 'name = "x"\ntimezone = "Europe/Berlin"\ncurrency = "EUR"\n'
DAY = 1440


def shapes(folder, *tables, more=""):
    steps = [read_profiles(Reader(folder).file(table)) for table in tables]
    return Shapes(parse_settings((SITE + more).encode()), lambda: ShapeTables(pl.concat(steps)))


def test_holidays_of_the_region_and_of_the_site_are_sundays(tmp_path):
    more = 'country = "DE"\nsubdivision = "BY"\n[validation]\nholidays = [2016-01-05]\n'
    days = shapes(tmp_path, TRADE, more=more).by_minute("trade", Month(2016, 1)).reshape(-1, DAY)
    # New Year's Day, a weekend, a Monday, the site's own holiday, Epiphany and a Thursday.
    assert days.sum(axis=1)[:7] == approx([0, 24, 0, 48, 0, 0, 48])


@pytest.mark.parametrize("more", ['country = "XX"', 'country = "DE"\nsubdivision = "Q"'])
def test_an_unknown_region_is_refused(more):
    with pytest.raises(SettlementError, match=r"'XX'|'Q'"):
        parse_settings((SITE + more).encode())


def test_a_months_own_rows_go_before_the_others(tmp_path):
    table = "profile,day_type,time,weight,month\n" + "".join(
        f"p,{day},00:00,{weight},{month}\n"
        for day in ("weekday", "saturday", "sunday")
        for weight, month in ((24, ""), (48, "10"))
    )
    own = shapes(tmp_path, table)
    assert own.by_minute("p", Month(2016, 3)).sum() == approx(743)
    assert own.by_minute("p", Month(2016, 10)).sum() == approx(2 * 745)


def test_a_dated_shape_may_have_a_weight_for_each_month(tmp_path):
    own = shapes(tmp_path, "profile,interval_start,weight\np,2016-02-01,3\np,2016-03-01,5\n")
    totals = [own.by_minute("p", Month(2016, number)).sum() for number in (2, 3, 4)]
    assert totals == approx([3, 5, np.nan], nan_ok=True)


def test_a_shape_may_not_be_given_twice_or_take_a_built_in_name(tmp_path):
    with pytest.raises(SettlementError, match="built in"):
        shapes(tmp_path, TRADE.replace("trade", "Flat")).knows("p")
    dated = "profile,interval_start,weight\np,2016-02-01,3\np,2016-03-01,5\n"
    with pytest.raises(SettlementError, match="given twice"):
        shapes(tmp_path, dated, dated).knows("p")


def dynamisation(day):
    return -3.92e-10 * day**4 + 3.2e-7 * day**3 - 7.02e-5 * day**2 + 2.1e-3 * day + 1.24


def test_h25_has_the_published_values_and_their_dynamisation(tmp_path):
    weights = shapes(tmp_path, more='country = "DE"\n').by_minute("bdew:h25", Month(2016, 1))
    # The BDEW's first quarter hour in January: of a holiday, a Saturday and a working day.
    published = {1: 23.148, 2: 22.152, 4: 20.126}
    ratios = [weights[(day - 1) * DAY] / kwh / dynamisation(day) for day, kwh in published.items()]
    assert ratios == approx([ratios[0]] * 3)


def test_the_older_profiles_follow_the_local_clock_and_only_h0_is_dynamised(tmp_path):
    filters = list(warnings.filters)
    own = shapes(tmp_path)
    # Noon on two Mondays of one season, either side of the clock change.
    before = 20 * DAY + 720
    after = 27 * DAY + 720 - 60
    g0 = own.by_minute("bdew:g0", Month(2016, 3))
    assert g0[after : after + 600] == approx(g0[before : before + 600])
    h0 = own.by_minute("bdew:h0", Month(2016, 3))
    assert h0[after] / h0[before] == approx(dynamisation(88) / dynamisation(81))
    assert ("error", None, Warning, None, 0) not in set(warnings.filters) - set(filters)
