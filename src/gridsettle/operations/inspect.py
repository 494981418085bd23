"""Show how a file would be read, without storing anything."""

import re
import tempfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from gridsettle.data_contracts.deliveries import SCHEMAS, Delivery
from gridsettle.data_contracts.metering import Method
from gridsettle.errors import SettlementError, suggest
from gridsettle.readers.accounts import Entry
from gridsettle.readers.dispatch import (
    FORMATS,
    format_of,
    is_large_table,
    read_delivery,
    read_large,
)
from gridsettle.readers.files import MEGABYTE, InputFile, unpacked
from gridsettle.readers.months import by_month
from gridsettle.readers.network.formats import read_any_network
from gridsettle.readers.prose import is_prose
from gridsettle.readers.totals import energy_rows
from gridsettle.site.folder import Site, is_litter

END_ROWS = 3
# Words by which a file outside the inboxes shows where it belongs, if not among the meter data.
INBOX_WORDS = {
    "scada": r"(?i)\btag|pointname",
    "prices": r"(?i)price|preis|prijs|prix|/\s*[km]wh|\bRRP\b|MarketDocument",
}


@dataclass(frozen=True)
class Inspection:
    """How one file, or one member of an archive, is read.

    read_as: its format.
    entries: its columns, series or sections.
    tables: what it gives, by title. Times are on the site's clock.
    refusal: why it is not read, if it is not. The entries then show how far reading got.
    """

    name: str
    read_as: str
    entries: list[Entry]
    notes: list[str]
    tables: dict[str, pl.DataFrame] = field(default_factory=dict)
    refusal: SettlementError | None = None


def inspect_file(site: Site, path: Path, inbox: str | None = None) -> Iterator[Inspection]:
    """Yield how a delivery, each member of an archive, or one of the site's networks is read.

    A file outside the site is read as if it lay in `inbox`, so that [[sources]] applies to it.
    """
    if inbox is not None and inbox not in FORMATS:
        raise SettlementError(f"There is no inbox '{inbox}'.", suggest(inbox, FORMATS))
    path = _found(site, path)
    in_site = _name_in_site(site, path)
    with tempfile.TemporaryDirectory() as scratch:
        file = InputFile(in_site or path.name, path, site.settings(), Path(scratch))
        if in_site.startswith("network/"):
            yield _of_network(site, file)
            return
        if not path.is_file():
            raise file.error("It is not an ordinary file.", "Name one file.")
        own_inbox = re.match(rf"inbox/({'|'.join(FORMATS)})/", in_site)
        inbox = inbox or (own_inbox[1] if own_inbox else _likely_inbox(file))
        if not own_inbox:
            file = replace(file, name=f"inbox/{inbox}/{path.name}")
        _require_within_limit(file)
        for member in unpacked(file):
            yield _of_delivery(member, inbox)


def _found(site: Site, path: Path) -> Path:
    """Return a path that is given from the working folder, or else from the site's."""
    for candidate in (path.expanduser(), site.root / path):
        if candidate.exists():
            # The file may be a link into a provider's folder, and keeps its name in the site.
            return candidate.parent.resolve() / candidate.name
    raise SettlementError(f"There is no file {path}.", "Check the path.")


def _name_in_site(site: Site, path: Path) -> str:
    """Return a path's name within the site; empty if it lies elsewhere."""
    return path.relative_to(site.root).as_posix() if path.is_relative_to(site.root) else ""


def _require_within_limit(file: InputFile) -> None:
    key, limit_mb = file.settings.limits.on(file.name)
    if file.path.stat().st_size > limit_mb * MEGABYTE:
        raise file.error(
            f"It is larger than {limit_mb:,} MB.",
            f"Split it, or raise {key} under [limits] in site.toml.",
        )


def _likely_inbox(file: InputFile) -> str:
    """Return the inbox that a file's first words point to."""
    start = file.head_text[:600]
    if re.search(r"(?i)meter|mpan|\bnmi\b", start):
        return "meter"
    return next((name for name, words in INBOX_WORDS.items() if re.search(words, start)), "meter")


def _of_network(site: Site, file: InputFile) -> Inspection:
    """Read the whole model that a file or folder under network/ belongs to."""
    name = "/".join(file.name.split("/")[:2])
    inputs = [other for other in site.input_names() if f"{other}/".startswith(f"{name}/")]
    if is_litter(file.path.name) or not inputs:
        raise file.error("It holds no model.", "Name a model's file or folder.")
    files = [InputFile(other, site.root / other, file.settings, file.scratch) for other in inputs]
    tables = {}
    refusal = None
    try:
        network = read_any_network(name, files)
        sizes = {"buses": [len(network.buses)], "branches": [len(network.branches)]}
        tables["The model"] = pl.DataFrame(sizes)
    except SettlementError as error:
        refusal = error
    entries = [entry for part in files for entry in part.account.entries]
    notes = [note for part in files for note in part.notes]
    return Inspection(name, "a network model", entries, notes, tables, refusal)


def _of_delivery(file: InputFile, inbox: str) -> Inspection:
    read_as = "no delivery"
    tables = {}
    refusal = None
    try:
        if not is_prose(file):
            read_as = format_of(file, inbox).name
        summary = _summary_of(file, inbox)
        by_month(file, summary.delivered)
        tables = _tables(summary, file.settings.timezone)
    except SettlementError as error:
        refusal = error
    notes = list(dict.fromkeys(file.notes))
    return Inspection(file.name, read_as, file.account.entries, notes, tables, refusal)


class _Summary(NamedTuple):
    """Totals by meter, and the delivery. Of a large table, only its ends and rejects are kept."""

    meter_totals: pl.DataFrame
    delivered: Delivery


def _summary_of(file: InputFile, inbox: str) -> _Summary:
    batches = []
    if is_large_table(file, inbox):
        batches = read_large(file, _in_process, _summary_of_batch)
    if not batches:
        delivered = read_delivery(file, inbox)
        return _Summary(_meter_totals(energy_rows(delivered)), delivered)
    kinds = [kind for kind in SCHEMAS if any(kind in batch.delivered for batch in batches)]
    return _Summary(
        pl.concat(batch.meter_totals for batch in batches).sort("first_row", maintain_order=True),
        {
            kind: pl.concat(batch.delivered[kind] for batch in batches if kind in batch.delivered)
            for kind in kinds
        },
    )


def _in_process(work: Callable[[None, Any], Any], pieces: Iterable[Any]) -> Iterator[Any]:
    """Work through pieces without a store."""
    return (work(None, piece) for piece in pieces)


def _summary_of_batch(_store: None, delivered: Delivery) -> _Summary:
    ends = {
        kind: rows if kind == "rejects" else _end_rows(rows) for kind, rows in delivered.items()
    }
    return _Summary(_meter_totals(energy_rows(delivered)), ends)


def _tables(summary: _Summary, zone: str) -> dict[str, pl.DataFrame]:
    """Return a delivery's totals, its first and last rows, and its rejects."""
    delivered = summary.delivered
    tables = {}
    if summary.meter_totals.height:
        totals = _without_blank_columns(summary.meter_totals.drop("first_row"))
        tables["Totals by meter (withdrawal is positive)"] = totals
    if "prices" in delivered:
        tables["Prices per MWh"] = _price_totals(delivered["prices"])
    if "samples" in delivered:
        tables["Samples by tag"] = _tag_totals(delivered["samples"])
    for kind, rows in delivered.items():
        if kind != "rejects":
            tables[f"First and last {kind.replace('_', ' ')}"] = _ends(kind, rows)
    if "rejects" in delivered:
        rejects = delivered["rejects"].sort("source_row", maintain_order=True)
        tables["Rows that go to quarantine"] = rejects.select("source_row", "reason", "detail")
    local = pl.col(pl.Datetime("us", "UTC")).dt.convert_time_zone(zone)
    return {
        title: table.with_columns(local.dt.strftime("%Y-%m-%d %H:%M%:z"))
        for title, table in tables.items()
    }


def _span() -> dict[str, pl.Expr]:
    """Return the aggregates for the lengths of a group's intervals, its start and its end."""
    start = pl.col("interval_start")
    lengths = pl.col("minutes").unique().sort().head(3).cast(pl.String).fill_null("unknown")
    end = start + pl.duration(minutes=pl.col("minutes").fill_null(0))
    return {"minutes": lengths.str.join(", "), "from": start.min(), "to": end.max()}


def _total(name: str) -> pl.Expr:
    return pl.when(pl.col(name).count() > 0).then(pl.col(name).sum()).alias(name)


def _meter_totals(energy: pl.DataFrame) -> pl.DataFrame:
    return energy.group_by("meter_id", "channel", maintain_order=True).agg(
        _total("kwh"),
        _total("kvarh"),
        values=pl.len(),
        not_measured=(pl.col("method") != Method.metered.value).sum(),
        **_span(),
        first_row=pl.col("source_row").min(),
    )


def _price_totals(prices: pl.DataFrame) -> pl.DataFrame:
    price = pl.col("price_per_mwh")
    return prices.select(
        values=pl.len(), lowest=price.min(), mean=price.mean(), highest=price.max(), **_span()
    )


def _tag_totals(samples: pl.DataFrame) -> pl.DataFrame:
    value = pl.col("value")
    start = pl.col("interval_start")
    totals = samples.group_by("tag", maintain_order=True).agg(
        samples=pl.len(),
        bad=(value.is_null() & pl.col("state").is_null()).sum(),
        lowest=value.min(),
        highest=value.max(),
        first=start.min(),
        last=start.max(),
    )
    return _without_blank_columns(totals)


def _end_rows(rows: pl.DataFrame) -> pl.DataFrame:
    """Return a copy of the first and last rows in the order of the file."""
    order = rows.select(pl.arg_sort_by("source_row", maintain_order=True)).to_series()
    if rows.height > 2 * END_ROWS:
        order = pl.concat([order.head(END_ROWS), order.tail(END_ROWS)])
    # Through Python, since long text would otherwise hold on to its whole batch.
    return pl.DataFrame(rows[order].to_dict(as_series=False), rows.schema)


def _ends(kind: str, rows: pl.DataFrame) -> pl.DataFrame:
    """Return the first and last values in the order of the file."""
    rows = _end_rows(rows)
    if "method" in rows.columns:
        names = {method.value: method.name for method in Method}
        rows = rows.with_columns(pl.col("method").replace_strict(names, return_dtype=pl.String))
    if kind == "samples":
        state = pl.col("state").replace_strict({True: "closed", False: "open"}, default=None)
        is_bad = pl.col("value").is_null() & pl.col("state").is_null()
        rows = rows.with_columns(state=pl.when(is_bad).then(pl.lit("bad")).otherwise(state))
    if kind in ("samples", "registers"):
        rows = rows.rename({"interval_start": "time"})
    shown = rows.select("source_row", pl.exclude("source_row", "doubtful_end"))
    # An export of nothing is a negative zero.
    number = pl.col(pl.Float64)
    shown = shown.with_columns(number.replace(-0.0, 0.0))
    return _without_blank_columns(shown)


def _without_blank_columns(table: pl.DataFrame) -> pl.DataFrame:
    return table.select(column.name for column in table if column.count())
