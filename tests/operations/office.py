"""A settlement office that does things at random, and knows what its ledger must hold.

The stateful test makes its writes fail, and the soak kills it. Both then call `check`.
"""

import errno
import shutil
import uuid
from contextlib import contextmanager, suppress
from decimal import Decimal
from pathlib import Path
from unittest import mock

import polars as pl

from gridsettle.errors import SettlementError
from gridsettle.operations.audit import audit_site, repair_derived
from gridsettle.operations.closing import close_month, reopen_month, tidy_inbox
from gridsettle.operations.issue import Approval, issue_month
from gridsettle.operations.prune import prune_store
from gridsettle.periods import Month
from gridsettle.site.folder import Site
from tests.operations.damage import lower_first_amount, stored_table
from tests.sites import readings, tariff

MONTHS = ("2016-01", "2016-02")
LEDGER = "SELECT * FROM billing.ledger"
ISSUES = "SELECT digest, strftime(month, '%Y-%m'), total, issued_at FROM billing.issues"
SUMS = """SELECT tariff_id, account_id, meter_id, component, unit, sum(quantity), sum(amount)
    FROM billing.{} WHERE strftime(month, '%Y-%m') = ? GROUP BY ALL
    HAVING sum(quantity) <> 0 OR sum(amount) <> 0 ORDER BY ALL"""
SHOP_KWH = """SELECT sum(quantity) FROM billing.ledger
    WHERE strftime(month, '%Y-%m') = ? AND meter_id = 'shop' AND component = 'energy'"""
BILLED_AND_METERED = """SELECT (SELECT round(sum(quantity)) FROM billing.charges
    WHERE component = 'energy'), round(sum(kwh)) FROM metering.intervals"""


def work(site, command, month):
    """Do one command that writes, without Dagster around it. A refusal is an answer too."""
    month = Month.parse(month)
    with site.open() as workspace, suppress(SettlementError):
        if command == "run":
            workspace.publish(workspace.begin(month).record(uuid.uuid4().hex))
        elif command == "issue":
            issue_month(workspace, month, Approval())
        elif command == "close":
            close_month(workspace, month)
            tidy_inbox(workspace)
        elif command == "reopen":
            reopen_month(workspace, month)
        elif command == "prune":
            prune_store(workspace)
        else:
            assert command == "open"


class DiskFull(OSError):
    pass


def fill_the_disk():
    raise DiskFull(errno.ENOSPC, "No space left on device")


@contextmanager
def at_write(number, strike):
    """Call `strike` just before a file is moved into place or deleted for the `number`th time."""
    count = 0

    def counted(real):
        def write(path, *arguments, **options):
            nonlocal count
            count += 1
            if count == number:
                strike()
            return real(path, *arguments, **options)

        return write

    with (
        mock.patch.object(Path, "replace", counted(Path.replace)),
        mock.patch.object(Path, "unlink", counted(Path.unlink)),
    ):
        yield


class Office:
    """It starts from the small site, with both months settled and none issued."""

    def __init__(self, site, random):
        self.site = site
        self.random = random
        self.files = 0
        self.rows = set()
        self.issues = set()
        self.issued_sums = {}
        self.noon_kwh = {}
        self.old_catalog = (site.root / "store/catalog.json").read_bytes()

    def deliver(self, month):
        """Correct the shop's reading at noon on the 13th."""
        self.files += 1
        kwh = self.random.choice([1, 379, 600])
        row = f"meter_id,interval_start,kwh\nshop,{month}-13 12:00,{kwh}\n"
        self.site.write(f"inbox/meter/fix-{self.files:05d}.csv", row)
        self.noon_kwh[month] = kwh

    def change_tariff(self):
        """Add, alter or withdraw a version that starts in mid-January."""
        losses = self.random.choice(["average", "marginal", None])
        path = self.site.root / "tariffs/new.toml"
        path.unlink(missing_ok=True)
        if losses:
            path.write_text(tariff(losses, "postage_energy", losses, "2016-01-20"))

    def damage(self, month):
        """Spoil something that is derived."""
        store = self.site.root / "store"
        kind = self.random.choice(["amount", "table", "memo", "catalog", "database"])
        if kind == "amount":
            lower_first_amount(stored_table(self.site, "billing.charges", month), 1000)
        elif kind == "table":
            name = self.random.choice(["metering.prices", "metering.intervals", "shares"])
            stored_table(self.site, name, month).write_bytes(b"")
        elif kind == "memo":
            for memo in sorted((store / "memos").iterdir())[:: self.random.randint(3, 9)]:
                memo.write_bytes(memo.read_bytes().replace(b"1", b"2"))
        elif kind == "catalog":
            (store / "catalog.json").write_bytes(self.old_catalog)
        else:
            self.site.remove("settlement.duckdb")

    def next_command(self):
        """Perhaps change the site's files, and return a fitting command with its month."""
        month = self.random.choice(MONTHS)
        status = self.site.status()[month]
        if self.random.random() < 0.15:
            return "prune", month
        if status.state == "closed":
            if self.random.random() < 0.5:
                self.deliver(month)
            return self.random.choice(["reopen", "reopen", "run"]), month
        if status.state == "issued" and self.random.random() < 0.4:
            return "close", month
        if status.state == "issued":
            self.deliver(month) if self.random.random() < 0.6 else self.change_tariff()
        return ("issue" if status.state == "draft" else "run"), month

    def check_as_left(self):
        """Before any repair, the database is a whole one: the old or the new."""
        ((billed, metered),) = self.site.rows(BILLED_AND_METERED)
        assert billed == metered
        assert self.rows <= set(self.site.rows(LEDGER))

    def check(self):
        """No issued row has changed, and each month's ledger adds up to its last issue."""
        work(self.site, "open", MONTHS[0])
        rows = set(self.site.rows(LEDGER))
        issues = set(self.site.rows(ISSUES))
        assert self.rows <= rows and self.issues <= issues
        assert bool(rows - self.rows) == bool(issues - self.issues)
        for _, month, *_ in issues - self.issues:
            self.issued_sums[month] = self.site.rows(SUMS.format("charges"), month)
            assert self.site.value(SHOP_KWH, month) == self._delivered_kwh(month)
        for month, sums in self.issued_sums.items():
            assert self.site.rows(SUMS.format("ledger"), month) == sums
        self.rows = rows
        self.issues = issues

    def _delivered_kwh(self, month):
        start = pl.col("interval_start")
        is_noon = (start.dt.day() == 13) & (start.dt.hour() == 12)
        kwh = pl.when(is_noon).then(pl.lit(self.noon_kwh.get(month))).fill_null(pl.col("kwh"))
        shop = readings(month).filter(meter_id="shop")
        return round(Decimal(shop.select(kwh.sum()).item()), 3)

    def faults(self, repair=False):
        if repair:
            with self.site.open() as workspace:
                repair_derived(workspace)
        return audit_site(Site.at(self.site.root)).faults


def afresh(site, root):
    """Copy a site into a folder, in place of whatever is there."""
    shutil.rmtree(root, ignore_errors=True)
    return site.copy(root)
