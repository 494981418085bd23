import csv
import re
from decimal import Decimal

import openpyxl
import polars as pl
import pytest

from gridsettle import api
from tests.sites import FORMULA, MARKUP, REPOSITORY, readings

MONTHS = ("--month", "2016-01", "--to", "2016-02")
EXAMPLES = re.findall(
    r'(?:```sql|"""(?=\n +SELECT))\n(.*?)(?:```|""")',
    "".join((REPOSITORY / name).read_text() for name in ("README.md", "docs/queries.md")),
    re.DOTALL,
)


def test_csv_marks_drafts_keeps_names_as_text_and_has_control_totals(odd_names, tmp_path):
    odd_names.ok("export", *MONTHS, "--out", tmp_path / "out.csv")
    rows, totals = (
        list(csv.DictReader((tmp_path / name).read_text().splitlines()))
        for name in ("out.csv", "out.totals.csv")
    )
    assert {row["account_id"] for row in rows} == {MARKUP, f"'{FORMULA}", "farm"}
    assert {(row["month"], row["status"]) for row in rows} == {
        ("2016-01-01", "issued"),
        ("2016-02-01", "draft"),
    }
    assert sum(Decimal(row["amount"]) for row in rows) == odd_names.value(
        "SELECT sum(amount) FROM billing.charges"
    )
    assert [
        (int(row["lines"]), Decimal(row["amount"])) for row in totals if row["component"] == "total"
    ] == odd_names.rows(
        "SELECT count(*), sum(amount) FROM billing.charges GROUP BY month ORDER BY month"
    )


def test_a_workbook_holds_no_formula(odd_names, tmp_path):
    odd_names.ok("export", *MONTHS, "--out", tmp_path / "out.xlsx")
    book = openpyxl.load_workbook(tmp_path / "out.xlsx")
    assert book.sheetnames == ["charges", "control totals"]
    columns = {head.value: cells for head, *cells in book["charges"].columns}
    assert {(cell.value, cell.data_type) for cell in columns["account_id"]} == {
        (MARKUP, "s"),
        (FORMULA, "s"),
        ("farm", "s"),
    }
    assert sum(Decimal(str(cell.value)) for cell in columns["amount"]) == odd_names.value(
        "SELECT sum(amount) FROM billing.charges"
    )


def test_parquet_of_the_ledger(odd_names, tmp_path):
    api.export(odd_names.root, "2016-01", tmp_path / "out.parquet", issued=True)
    found = pl.read_parquet(tmp_path / "out.parquet").drop("status")
    assert sorted(found.rows()) == sorted(odd_names.rows("SELECT * FROM billing.ledger"))
    assert (
        "has not been issued"
        in odd_names.cli("export", *MONTHS, "--issued", "--out", tmp_path / "x.csv")[0]
    )
    assert (
        ".csv, .xlsx or .parquet"
        in odd_names.cli("export", *MONTHS, "--out", tmp_path / "x.txt")[0]
    )


def test_bus_rates_are_weighted_means_and_give_the_billed_amount(settled, tmp_path):
    settled.ok("export", "--month", "2016-01", "--rates", "--out", tmp_path / "rates.csv")
    bus = pl.read_csv(tmp_path / "rates.csv").filter(bus_id=4).row(0, named=True)
    factor = settled.frame(
        "SELECT loss_factor_p FROM grid.bus_intervals WHERE bus_id = '4' ORDER BY interval_start"
    ).to_series()
    kwh = readings().filter(meter_id="shop")["kwh"]
    assert bus["loss_factor_time_weighted"] == pytest.approx(factor.mean())
    assert bus["loss_factor_energy_weighted"] == pytest.approx((factor * kwh).sum() / kwh.sum())
    billed = settled.value(
        "SELECT amount FROM billing.charges WHERE meter_id = 'shop' AND component = "
        "'network_active'"
    )
    assert bus["locational_rate_per_mwh_energy_weighted"] * kwh.sum() / 1000 == pytest.approx(
        float(billed), abs=0.01
    )


def test_the_views(odd_names):
    def view(name, order="month"):
        return api.query(odd_names.root, f"SELECT * FROM analysis.{name} ORDER BY {order}")

    farm = odd_names.frame("SELECT * FROM billing.charges WHERE account_id = 'farm'")
    january, february = farm.group_by("month").agg(pl.col("amount").sum()).sort("month")["amount"]
    bills = view("account_bills").filter(account_id="farm")
    assert bills.select("total", "issued").rows() == [(january, january), (february, 0)]
    assert (bills["energy"] + bills["losses"] + bills["network"]).to_list() == [january, february]
    assert view("month_on_month").filter(account_id="farm")["change"].to_list() == [
        february - january
    ]
    assert view("generator_revenue")["total"].to_list() == [-january, -february]
    assert view("estimated_share").filter(account_id="farm").row(0)[2:] == (3000 * 31, 0, 0)
    loading = odd_names.frame("SELECT loading_percent FROM grid.branch_intervals")
    assert view("branch_loading")["max_loading_percent"].max() == loading.to_series().max()


@pytest.mark.parametrize("query", EXAMPLES, ids=range(len(EXAMPLES)))
def test_each_example_query_finds_rows(odd_names, query):
    assert api.query(odd_names.root, query).height


@pytest.mark.parametrize(
    ("query", "parameters", "message"),
    [
        ("SELEKT 1", (), "syntax error"),
        ("SELECT * FROM billing.nothing", (), "nothing does not exist"),
        ("SELECT ?, ?", (1,), "parameters"),
        ("SELECT meter_id::INT FROM billing.charges", (), "Could not convert"),
        ("DELETE FROM billing.charges", (), "read-only mode"),
        ("-- only a comment", (), "returns no table"),
    ],
)
def test_a_bad_query_is_a_refusal(settled, query, parameters, message):
    with pytest.raises(api.SettlementError, match=message):
        api.query(settled.root, query, parameters)
