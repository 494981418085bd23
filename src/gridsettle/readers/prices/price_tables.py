"""Prices from a table, ENTSO-E's web download included."""

import re

import polars as pl

from gridsettle.data_contracts.deliveries import Delivery, delivery
from gridsettle.readers.files import InputFile
from gridsettle.readers.meter.day_rows import find_day_columns, read_day_rows
from gridsettle.readers.tabular.clock import series_numbers
from gridsettle.readers.tabular.headers import Roles, find_roles, header_score, unrecognised
from gridsettle.readers.tabular.numbers import read_numbers
from gridsettle.readers.tabular.rejects import NO_TIME, TOO_WIDE, Rule, accepted, judged, rejected
from gridsettle.readers.tabular.tables import Table, normalise, read_table
from gridsettle.readers.tabular.timing import read_timing, read_updates

PER_MWH = {"mwh": 1.0, "kwh": 1e3, "wh": 1e6}
MAX_MINUTES = 366 * 1440
MAX_PRICE = 1e9


def require_currency(file: InputFile, currency: str, row: int | None = None) -> None:
    if currency.upper() != file.settings.currency:
        raise file.error(
            f"Its prices are in {currency}, and the site settles in {file.settings.currency}.",
            "Convert them, or correct the currency in site.toml.",
            row,
        )


def read_price_table(file: InputFile) -> Delivery:
    table = read_table(
        file, lambda cells: header_score(file, cells) + sum("price" in c.lower() for c in cells) / 4
    )
    roles = find_roles(table)
    if "currency" in roles.at:
        for currency in table.text(roles.at["currency"]).unique().drop_nulls():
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
        at = _price_column(table, roles)
        frame, scale = _long_frame(table, roles, rows, at), _scale(table, at)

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


def _long_frame(table: Table, roles: Roles, rows: pl.DataFrame, at: int) -> pl.DataFrame:
    keys = ["sequence"] if "sequence" in roles.at else []
    rows = rows.with_columns(table.text(roles.at[key]).alias(key) for key in keys)
    timing = read_timing(table, roles, series_numbers(rows, keys))
    frame = rows.with_columns(
        interval_start=timing.start,
        minutes=timing.minutes,
        value=read_numbers(table, [at])[0],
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
    if "value" in roles.at:
        return roles.at["value"]
    words = {at: normalise(header) for at, header in enumerate(table.headers)}
    found = [at for at, word in words.items() if "price" in word or word.endswith("mwh")]
    if len(found) > 1:
        found = [at for at in found if "dayahead" in words[at] or words[at] == "pricepermwh"]
    if len(found) != 1:
        raise unrecognised(table, "the price", "value", more=['unit = "MWh"  # or "kWh"'])
    return found[0]


def _scale(table: Table, at: int) -> float:
    file, header = table.file, table.headers[at]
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
