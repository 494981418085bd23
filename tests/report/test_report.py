"""The pages in a real browser that has no network."""

import json
import os
import shutil

import pytest
from selenium import webdriver
from selenium.webdriver.support.ui import Select

from gridsettle import api
from tests.planning.test_long_term import plan, with_study
from tests.sites import FORMULA, MARKUP


def open_browser():
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    for flag in (
        "--headless",
        "--window-size=1200,900",
        "--host-resolver-rules=MAP * ~NOTFOUND",
        "--disable-dev-shm-usage",
    ):
        options.add_argument(flag)
    if os.geteuid() == 0:  # Chromium does not start as root otherwise
        options.add_argument("--no-sandbox")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    return webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver")))


@pytest.fixture(scope="module")
def _driver():
    if not (shutil.which("chromium") and shutil.which("chromedriver")):
        pytest.skip("needs chromium and chromedriver")
    with open_browser() as driver:
        yield driver


@pytest.fixture
def browser(_driver):
    _driver.get_log("performance")
    yield _driver
    assert _driver.get_log("browser") == []
    events = [json.loads(entry["message"])["message"] for entry in _driver.get_log("performance")]
    asked = [
        one["params"]["request"]["url"]
        for one in events
        if one["method"] == "Network.requestWillBeSent"
    ]
    assert {url.partition(":")[0] for url in asked} - {"data", "blob", "chrome"} == {"file"}


def texts(browser, selector):
    return [one.text for one in browser.find_elements("css selector", selector)]


def test_the_month_report(browser, odd_names, tmp_path):
    odd_names.ok("report", "--month", "2016-02", "--out", tmp_path / "page.html")
    browser.get((tmp_path / "page.html").as_uri())
    assert texts(browser, "h2")[:2] == ["Reconciliation", "Data quality"]
    for (collected,) in odd_names.rows(
        "SELECT collected FROM billing.reconciliation WHERE month = '2016-02-01'"
    ):
        assert f"{collected:,}" in texts(browser, "#pots td")
    for colour, title in (
        ("rate", "locational rate"),
        ("loading", "highest loading"),
        ("price", "nodal price"),
    ):
        Select(browser.find_element("id", "colour")).select_by_value(colour)
        assert title in texts(browser, "#network")[0]
    assert sorted(texts(browser, "#network .textpoint")) == ["1", "2", "3", "4"]
    assert texts(browser, "#prices .hm image")
    assert "2016-02-29 23:00" in texts(browser, "#system .annotation-text")[0]
    for table in ("accounts", "changes"):
        assert set(texts(browser, f"#{table} td:first-child")) == {MARKUP, FORMULA, "farm"}
    browser.find_element("id", "search").send_keys("007")
    assert texts(browser, "#accounts td:first-child") == [MARKUP]


def test_a_statement_holds_one_customers_data(browser, odd_names, tmp_path):
    page = api.report(odd_names.root, "2016-01", tmp_path / "page.html", account=MARKUP)
    browser.get(page.as_uri())
    assert texts(browser, "h1") == [f"Statement for {MARKUP}"]
    total = odd_names.value("SELECT sum(amount) FROM billing.ledger WHERE account_id = ?", MARKUP)
    assert f"{total:,}" in texts(browser, "tfoot td")
    assert [name for name in ("shop", "farm", ">pv<", FORMULA) if name in page.read_text()] == []


def test_the_report_colours_an_unbalanced_network_by_its_unbalance(browser, village_site, tmp_path):
    browser.get(api.report(village_site.root, "2016-01", tmp_path / "page.html").as_uri())
    Select(browser.find_element("id", "colour")).select_by_value("unbalance")
    assert "voltage unbalance, %" in texts(browser, "#network")[0]
    drawn = set(texts(browser, "#network .textpoint"))
    assert {"pole", "mill"} < drawn
    assert not {"house", "barn"} & drawn, "a bus without three phases has no unbalance"


def test_a_statement_adds_up_an_account_of_many_meters(browser, village_site, tmp_path):
    page = api.report(village_site.root, "2016-01", tmp_path / "page.html", account="parish")
    browser.get(page.as_uri())
    owed = village_site.rows(
        "SELECT meter_id, sum(amount) FROM billing.charges WHERE account_id = 'parish' "
        "GROUP BY ALL ORDER BY ALL"
    )
    assert texts(browser, "#meters td:last-child") == [f"{amount:,}" for _, amount in owed]
    assert texts(browser, "tfoot td")[1] == f"{sum(amount for _, amount in owed):,}"
    assert sum(text.startswith("Energy") for text in texts(browser, "td")) == 1


def test_the_report_shows_the_plans(browser, drafts, tmp_path):
    with_study(drafts).edit("planning/branches.csv", "new,", "<i>new,")
    plan(drafts)
    browser.get(api.report(drafts.root, "2016-01", tmp_path / "page.html").as_uri())
    Select(browser.find_element("id", "against")).select_by_value("losses_mwh")
    assert (
        len(texts(browser, "#plans .scatterlayer .point"))
        == drafts.value("SELECT count(*) FROM planning.plans") + 2
    )
    assert texts(browser, "#chosen td:last-child") == ["now: <i>new", "nothing"]
    assert "2.50" in texts(browser, "#long-term td")


def test_the_page_of_a_sweep(browser, settled, tmp_path):
    unit = f'[[add]]\nmeter_id = "{MARKUP}"\nkind = "constant"\nbus_id = [3, 2]\n'
    path = tmp_path / "sweep.toml"
    path.write_text(unit + "kw = [500, 1000, 6000, 900000]")
    page = tmp_path / "sweep.html"
    output = settled.ok("compare", "--month", "2016-01", "--with", path, "--out", page)
    assert "passes max_loading_percent = 100" in output
    browser.get(page.as_uri())
    assert " ".join(texts(browser, "#cases .badge")) == "ok ok limit failed ok ok ok failed"
    assert texts(browser, "#best-sizes td:nth-child(2)") == ["1,000.0", "1,000.0"]
    assert texts(browser, "#best-buses td:first-child") == ["3", "3", "2"]
    assert texts(browser, "#sweep .legendtext") == ["3", "2"]
    # Six that could be solved, and marks on the two best, the one past a limit and two failures.
    assert len(texts(browser, "#sweep .scatterlayer .point")) == 6 + 2 + 1 + 2
    Select(browser.find_element("id", "measure")).select_by_value("total")
    assert "the newcomer's bill, EUR" in texts(browser, "#sweep .ytitle")
