"""Prices from a table, ENTSO-E's web download included."""

import re

import polars as pl

from gridsettle.data_contracts.deliveries import Delivery, delivery
from gridsettle.periods import DAY_MINUTES
from gridsettle.readers.files import InputFile
from gridsettle.readers.meter.day_rows import find_day_columns, read_day_rows
from gridsettle.readers.tabular.clock import series_numbers
from gridsettle.readers.tabular.headers import Roles, find_roles, header_score, unrecognised
from gridsettle.readers.tabular.numbers import read_numbers
from gridsettle.readers.tabular.rejects import NO_TIME, TOO_WIDE, Rule, accepted, judged, rejected
from gridsettle.readers.tabular.tables import Table, normalise, read_table
from gridsettle.readers.tabular.timing import read_timing, read_updates

PER_MWH = {"mwh": 1.0, "kwh": 1e3, "wh": 1e6}
MAX_MINUTES = 366 * DAY_MINUTES
MAX_PRICE = 1e9


def require_currency(file: InputFile, currency: str, row: int | None = None) -> None:
    """Refuse prices that are not in the site's currency."""
    if currency.upper() != file.settings.currency:
        raise file.error(
            f"Its prices are in {currency}, and the site settles in {file.settings.currency}.",
            "Convert them, or correct the currency in site.toml.",
            row,
        )


def read_price_table(file: InputFile) -> Delivery:
    """Read prices per MWh from a table with a row for each price, or for each day."""
    table = read_table(
        file,
        lambda cells: (
            header_score(file, cells) + sum("price" in cell.lower() for cell in cells) / 4
        ),
    )
    roles = find_roles(table)
    if "currency" in roles.columns:
        for currency in table.text(roles.columns["currency"]).unique().drop_nulls():
            require_currency(file, currency)
    rows = table.cells.select("source_row").with_columns(
        meter_id=pl.lit(None, pl.String), updated_at=read_updates(table, roles)
    )
    if runs := find_day_columns(table):
        if len(runs) > 1:
            raise file.error(
                "It has several runs of interval columns.", "Deliver one price to a file."
            )
        cells = read_day_rows(table, roles, runs)[0]
        frame = rows[cells["index"]].hstack(cells).with_columns(minutes=runs[0].minutes)
        scale = _scale(table, runs[0].columns[0])
    else:
        column = _price_column(table, roles)
        frame = _long_frame(table, roles, rows, column)
        scale = _scale(table, column)

    price = pl.col("price_per_mwh")
    rules = [
        NO_TIME,
        Rule(price.is_null(), "no_value", "There is no price."),
        Rule(price.is_nan() | (price.abs() > MAX_PRICE), "bad_value", "The price is not a number."),
        Rule(
            ~pl.col("minutes").is_between(1, MAX_MINUTES), "bad_length", "It ends before it starts."
        ),
    ]
    frame = judged(frame.with_columns(price_per_mwh=(pl.col("value") * scale).round(9)), rules)
    return delivery(prices=accepted(frame), rejects=rejected(frame, table))


def _long_frame(table: Table, roles: Roles, rows: pl.DataFrame, column: int) -> pl.DataFrame:
    """Add each row's time and `value`, and keep only each day's first auction."""
    keys = ["sequence"] if "sequence" in roles.columns else []
    rows = rows.with_columns(table.text(roles.columns[key]).alias(key) for key in keys)
    timing = read_timing(table, roles, series_numbers(rows, keys))
    frame = rows.with_columns(
        interval_start=timing.start,
        minutes=timing.minutes,
        value=read_numbers(table, [column])[0],
        overflowing=table.overflowing(),
    )
    # ENTSO-E keeps a row, without a price, for the hour that the clocks skip.
    frame = frame.filter(pl.col("interval_start").is_not_null() | pl.col("value").is_not_null())
    if keys and frame["sequence"].n_unique() > 1:
        day = pl.col("interval_start").dt.convert_time_zone(roles.timezone).dt.date()
        frame = frame.filter(pl.col("sequence").eq_missing(pl.col("sequence").min().over(day)))
        table.file.notes.append("It holds several auctions; each day's first sequence is used.")
    return judged(frame, [TOO_WIDE])


def _price_column(table: Table, roles: Roles) -> int:
    """Return the declared column of prices, or the only one that looks like it."""
    if "value" in roles.columns:
        return roles.columns["value"]
    words = {column: normalise(header) for column, header in enumerate(table.headers)}
    candidates = [
        column for column, word in words.items() if "price" in word or word.endswith("mwh")
    ]
    if len(candidates) > 1:
        candidates = [
            column
            for column in candidates
            if "dayahead" in words[column] or words[column] == "pricepermwh"
        ]
    if len(candidates) != 1:
        raise unrecognised(table, "the price", "value", more=['unit = "MWh"  # or "kWh"'])
    return candidates[0]


def _scale(table: Table, column: int) -> float:
    """Return the factor that turns a column's prices into prices per MWh."""
    file = table.file
    header = table.headers[column]
    if currency := re.search(r"\b([A-Z]{3})\s*/", header):
        require_currency(file, currency[1])
    if re.search(r"(?i)(?<![a-z])(c|ct|cents?|p|pence)[\s_]*(/|per|_)", header):
        raise file.error(
            f"'{header}' is in cents.", "Give prices in whole currency per MWh or kWh."
        )
    named = re.search(r"[km]wh", normalise(header))
    unit = (file.layout.unit or (named[0] if named else "")).lower()
    if unit not in PER_MWH:
        raise file.undeclared(
            f"'{header}' does not say whether the price is per MWh or per kWh.",
            'unit = "MWh"  # or "kWh"',
        )
    return PER_MWH[unit]
