"""What issuing a month would add to the ledger, and why."""

from collections.abc import Iterable
from dataclasses import dataclass

import polars as pl

from gridsettle.billing.ledger import account_changes, differences, moved_meters
from gridsettle.billing.money import total_of
from gridsettle.errors import counted, first_few
from gridsettle.operations.late_data import late_losers
from gridsettle.operations.status import changes, despite_upgrade, scan_charges
from gridsettle.warehouse.catalog import Issue, RunRecord, read_run
from gridsettle.warehouse.ledger import scan_ledger
from gridsettle.warehouse.parquet import write_parquet
from gridsettle.warehouse.store import Store

LEDGER_IS_OFF = "no input; the ledger did not add up to the calculation"


@dataclass(frozen=True)
class Review:
    """The next version of a month.

    lines: a scan of what it adds, while the store is open. It has none if the ledger agrees.
    accounts: each account's amounts before and after, and its debits, credits and change.
    what_changed: the inputs that differ from the version before, if there is one.
    remarks: meters that changed accounts, and deliveries that lost although they came later.
    """

    run: RunRecord
    version: int
    lines: pl.LazyFrame
    line_count: int
    accounts: pl.DataFrame
    what_changed: str | None
    remarks: list[str]

    @property
    def adds_nothing(self) -> bool:
        return self.version > 1 and not self.line_count

    def gross_amounts(self) -> list[str]:
        """Say for each currency how much moves each way, which a net sum of zero would hide."""
        sentences = []
        for currency in self.accounts["currency"].unique().sort():
            change = self.accounts.filter(currency=currency)["change"]
            billed = _in_words(change.filter(change > 0), currency)
            credited = _in_words(change.filter(change < 0), currency)
            sentences.append(f"Billed: {billed}. Credited: {credited}. Net: {total_of(change):,}.")
        return sentences


def _in_words(amounts: pl.Series, currency: str) -> str:
    """Give the size of some accounts' changes, which are all of one sign."""
    if amounts.is_empty():
        return "nothing"
    return f"{abs(total_of(amounts)):,} {currency} to {counted(amounts.len(), 'account')}"


def review_of(store: Store, run: RunRecord, earlier: list[Issue]) -> Review:
    """Set a run against the ledger. `earlier` has its month's issues."""
    ledger = scan_ledger(store, earlier)
    latest = scan_charges(store, run)
    lines = latest
    what_changed = None
    remarks = []
    if earlier:
        lines = _set_aside(store, differences(ledger, latest))
        what_changed = _what_changed(read_run(store, earlier[-1].run_id), run)
        moves = [
            f"{meter_id} from {first_few(before)} to {first_few(now)}"
            for meter_id, before, now in moved_meters(ledger, latest).iter_rows()
        ]
        remarks = [f"Meters that change accounts: {first_few(moves)}."] if moves else []
    return Review(
        run=run,
        version=len(earlier) + 1,
        lines=lines,
        line_count=lines.select(pl.len()).collect().item(),
        accounts=account_changes(ledger, lines),
        what_changed=what_changed,
        remarks=remarks + late_losers(store, run),
    )


def _set_aside(store: Store, parts: Iterable[pl.DataFrame]) -> pl.LazyFrame:
    """Write lines to a scratch file, and return a scan of it."""
    path = store.temporary()
    with path.open("wb") as stream:
        write_parquet(parts, stream)
    return pl.scan_parquet(path, glob=False)


def _what_changed(before: RunRecord, now: RunRecord) -> str:
    """Name the inputs that differ between two runs of a month."""
    changed = []
    for name, stage in now.stages.items():
        if name not in before.failed_stages:
            sources_before = before.stages[name].sources if name in before.stages else {}
            changed += changes(sources_before, stage.sources)
    reasons = despite_upgrade(list(dict.fromkeys(changed)), before.files, now.files)
    return "; ".join(reasons) or LEDGER_IS_OFF
