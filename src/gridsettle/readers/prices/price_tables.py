"""Prices from a table, ENTSO-E's web download included."""

import re
from collections.abc import Sequence

import polars as pl

from gridsettle.data_contracts.deliveries import Delivery, delivery
from gridsettle.errors import first_few
from gridsettle.periods import DAY_MINUTES
from gridsettle.readers.files import InputFile
from gridsettle.readers.meter.day_rows import (
    DayColumns,
    account_for_run,
    find_day_columns,
    read_day_rows,
)
from gridsettle.readers.prices.money import PRICE, price_unit
from gridsettle.readers.prices.price_units import is_in_currency, price_factors
from gridsettle.readers.tabular.broken_rows import refuse_second_header, shifted_rows
from gridsettle.readers.tabular.clock import series_numbers
from gridsettle.readers.tabular.contents import Content, content_of
from gridsettle.readers.tabular.headers import (
    Roles,
    column_choices,
    find_roles,
    header_score,
    listed,
    without_role,
)
from gridsettle.readers.tabular.leftovers import account_for_rest
from gridsettle.readers.tabular.numbers import read_numbers
from gridsettle.readers.tabular.rejects import (
    BAD_UPDATE,
    NO_TIME,
    TOO_WIDE,
    Rule,
    accepted,
    judged,
    rejected,
)
from gridsettle.readers.tabular.series import read_series_table
from gridsettle.readers.tabular.tables import Table, normalise
from gridsettle.readers.tabular.time_columns import find_days, find_time_cells
from gridsettle.readers.tabular.timing import read_timing, read_updates
from gridsettle.readers.tabular.words import says
from gridsettle.site.questions import choices_of, quoted

MAX_MINUTES = 366 * DAY_MINUTES
MAX_PRICE = 1e9
TRADED = r"volumes?|demand|load|quantity|buy|sell|traded"
ZONE_HEADER = re.compile(
    r"(price|bidding|delivery|market)?(zone|area|region|node|hub)(id|code|name)?"
)
PRICE_PER_MWH = pl.col("price_per_mwh")
RULES = [
    NO_TIME,
    BAD_UPDATE,
    Rule(PRICE_PER_MWH.is_null(), "no_value", "There is no price."),
    Rule(
        PRICE_PER_MWH.is_nan() | (PRICE_PER_MWH.abs() > MAX_PRICE),
        "bad_value",
        "The price is not a number.",
    ),
    Rule(~pl.col("minutes").is_between(1, MAX_MINUTES), "bad_length", "It ends before it starts."),
]


def read_price_table(file: InputFile) -> Delivery:
    """Read prices per MWh from a table with a row for each price, or for each day."""

    def score(cells: Sequence[str]) -> float:
        """Score a row as a header. A word for a price counts a little."""
        return header_score(file, cells) + sum("price" in cell.lower() for cell in cells) / 4

    table = read_series_table(file, score)
    roles = find_roles(table)
    runs = find_day_columns(table)
    frame, keys = _day_frame(table, roles, runs) if runs else _long_frame(table, roles)
    account_for_rest(table, roles, keys, lambda name, content: [])

    frame = frame.with_columns(
        meter_id=pl.lit(None, pl.String),
        price_per_mwh=(pl.col("value") * pl.col("factor")).round(9),
    )
    frame = judged(frame, RULES)
    delivered = delivery(prices=accepted(frame), rejects=rejected(frame, table))
    refuse_second_header(table, delivered.get("rejects"))
    return delivered


def _rows(table: Table, roles: Roles, column: int, header: str, zone: str) -> pl.DataFrame:
    """Return each row's number, update time and `factor`, and account for the prices' column."""
    table.use(column, "the price")
    factors = price_factors(table, roles, column, header)
    if factors.n_unique() == 1:
        currency = table.file.settings.currency
        table.use(column, f"the price, times {factors[0]:g} for {currency} per MWh")
    updates = read_updates(table, roles, zone)
    rows = table.cells.select("source_row").hstack(updates)
    return rows.with_columns(factor=factors, zone=_zones(table))


def _zones(table: Table) -> pl.Expr:
    """Return each row's price zone, if a column names it."""
    for column, header in table.open_columns(with_filters=True):
        if ZONE_HEADER.fullmatch(normalise(header)):
            return f"{normalise(header)} " + pl.lit(table.text(column).str.to_uppercase())
    return pl.lit(None, pl.String)


def _day_frame(
    table: Table, roles: Roles, runs: list[DayColumns]
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return a row for each `value` of a table with a row for each day, and each row's day."""
    if len(runs) > 1:
        raise table.file.error(
            "It has several runs of interval columns.", "Deliver one price to a file."
        )
    run = runs[0]
    days = find_days(table, roles)
    cells = read_day_rows(table, days, runs)[0]
    rows = _rows(table, roles, run.columns[0], run.words, days.zone)
    account_for_run(table, run)
    for column in without_role(table, roles):
        if says(table.headers[column], r"min\w*|max\w*|average|avg|mean|base\w*|\w*peak\w*"):
            table.leave(column, "a summary of the day's prices")
    frame = rows[cells["index"]].hstack(cells).with_columns(minutes=run.minutes)
    return frame, rows.select("updated_at", interval_start=days.cells["date"])


def _long_frame(table: Table, roles: Roles) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return the time and `value` of each day's first auction, and each row's series and time."""
    times = find_time_cells(table, roles)
    for time_column in times.columns:
        table.use(time_column, "the time")
    column = _price_column(table, roles)
    rows = _rows(table, roles, column, table.headers[column], times.zone)
    auctions = ["sequence"] if "sequence" in roles.columns else []
    rows = rows.with_columns(table.text(roles.columns[key]).alias(key) for key in auctions)
    timing = read_timing(table, roles, times, series_numbers(rows, auctions))
    frame = rows.with_columns(
        interval_start=timing.start,
        minutes=timing.minutes,
        value=read_numbers(table, [column])[0],
        overflowing=shifted_rows(table),
    )
    keys = frame.select("interval_start", "updated_at", *auctions)
    # ENTSO-E keeps a row, without a price, for the hour that the clocks skip.
    frame = frame.filter(pl.col("interval_start").is_not_null() | pl.col("value").is_not_null())
    if auctions:
        frame = _first_auctions(table, roles.columns["sequence"], frame, times.zone)
    return judged(frame, [TOO_WIDE]), keys


def _first_auctions(table: Table, column: int, frame: pl.DataFrame, zone: str) -> pl.DataFrame:
    """Keep each day's first auction, and ask if a day has only a later one."""
    sequence = pl.col("sequence")
    table.use(column, "the auction")
    if frame["sequence"].n_unique() > 1:
        day = pl.col("interval_start").dt.convert_time_zone(zone).dt.date()
        auctions = frame["sequence"].unique().drop_nulls().sort()
        frame = frame.filter(sequence.eq_missing(sequence.min().over(day)))
        table.file.notes.append("It holds several auctions; each day's first sequence is used.")
    else:
        auctions = frame["sequence"].unique().drop_nulls()
    later = [cell for cell in frame["sequence"].unique().drop_nulls() if re.search("[2-9]", cell)]
    # A column that counts the rows is no auction.
    if later and column not in table.filters and auctions.len() < frame.height:
        table.file.ask(
            f"For some days it has only a later auction: {first_few(sorted(later))}.",
            *choices_of(f"where.{quoted(table.name(column))}", *auctions.head(9)),
        )
    return frame


def _price_column(table: Table, roles: Roles) -> int:
    """Return the declared column of prices, or the only one that looks like it.

    The other columns of prices and of traded energy are accounted for.
    """
    free = without_role(table, roles)
    named = [column for column in free if _names_price(table.headers[column])]
    chosen = roles.columns.get("value")
    if chosen is None:
        chosen = _evident_price(table, named)
    if chosen is None:
        numeric = [column for column in free if content_of(table, column) is Content.NUMBER]
        named = list(dict.fromkeys([*named, *numeric]))
        problem = f"Cannot tell the price among {listed(table)}."
        choices = column_choices(table, "value", named)
        usable = [column for column in named if _fits_site(table, column) and column in numeric]
        if not usable:
            raise table.file.undeclared(problem, *choices)
        table.file.ask(problem, *choices)
        chosen = usable[0]

    for column in free:
        if column == chosen or content_of(table, column) is not Content.NUMBER:
            continue
        if column in named or says(table.headers[column], TRADED):
            table.leave(column, f"the price is '{table.name(chosen)}'")
        elif "value" in roles.declared and not says(table.headers[column], r"factor|mult\w*"):
            # A table of prices may have a column for each zone, under any name.
            table.leave(column, f"site.toml chooses '{table.name(chosen)}'")
            table.file.notes.append(f"The column '{table.name(column)}' is not read.")
    return chosen


def _names_price(header: str) -> bool:
    word = normalise(header)
    return "price" in word or says(header, PRICE) or word.endswith("mwh")


def _fits_site(table: Table, column: int) -> bool:
    return is_in_currency(table.file, price_unit(table.headers[column]))


def _evident_price(table: Table, named: list[int]) -> int | None:
    """Return the one column of prices: the only one, in the site's currency, or day-ahead."""

    def is_day_ahead(column: int) -> bool:
        """Return whether a header names the day-ahead price, or is the plain one."""
        word = normalise(table.headers[column])
        return "dayahead" in word or word == "pricepermwh"

    numeric = [column for column in named if content_of(table, column) is not Content.TEXT]
    in_currency = [column for column in numeric if _fits_site(table, column)]
    for candidates in (named, numeric, in_currency, list(filter(is_day_ahead, in_currency))):
        if len(candidates) == 1:
            return candidates[0]
    return None
