"""AEMO's spot prices: the PRICE_AND_DEMAND file, and the price tables of an MMS report."""

from datetime import datetime, timedelta

import polars as pl

from gridsettle.data_contracts.base import INSTANT
from gridsettle.data_contracts.deliveries import Delivery, delivery
from gridsettle.errors import counted, first_few
from gridsettle.readers.contradictions import contradict, selection
from gridsettle.readers.coverage import YEARS
from gridsettle.readers.files import InputFile
from gridsettle.readers.prices.aemo_tables import DISPATCH, TRADING, read_price_rows
from gridsettle.readers.prices.price_units import require_currency
from gridsettle.readers.tabular.rejects import Rule, accepted, judged, rejected
from gridsettle.site.questions import choices_of

MARKET_TIME = timedelta(hours=10)
MARKET_ZONES = ("Etc/GMT-10", "Australia/Brisbane", "Australia/Lindeman")
# Trading intervals that end after this last 5 minutes, and earlier ones 30.
FIVE_MINUTE_SETTLEMENT = datetime(2021, 10, 1)
MAX_PRICE = 1e9
ISO_ORDER = "%Y-%m-%d"
DATE_ORDERS = {"day_first": "%d-%m-%Y", "month_first": "%m-%d-%Y"}


def read_aemo(file: InputFile) -> Delivery:
    """Read one region's prices, as the market settles on them."""
    require_currency(file, "AUD")
    _require_own_declarations(file)
    frame = _of_pricing_runs(file, _of_one_region(file, read_price_rows(file)))
    frame = frame.with_columns(
        end=_market_times(file, frame["SETTLEMENTDATE"]),
        changed=_market_times(file, frame["LASTCHANGED"]),
    )
    frame = _without_dispatch_repeats(file, frame.with_columns(minutes=_minutes()))
    start = pl.col("end") - pl.duration(minutes="minutes")
    frame = frame.with_columns(
        meter_id=pl.lit(None, pl.String),
        interval_start=(start - MARKET_TIME).cast(INSTANT),
        updated_at=(pl.col("changed") - MARKET_TIME).cast(INSTANT),
        price_per_mwh=pl.col("RRP").str.replace(r"^(-?\d+),(\d\d?)$", "$1.$2"),
    ).cast({"price_per_mwh": pl.Float64}, strict=False)
    frame = judged(frame, _rules())
    _account(file, accepted(frame))
    frame = frame.with_columns(zone="region " + pl.col("REGIONID").str.to_uppercase())
    return delivery(prices=accepted(frame), rejects=rejected(frame))


def _require_own_declarations(file: InputFile) -> None:
    layout = file.layout
    if layout.unit and layout.unit.lower() != "mwh":
        contradict(file, "unit", "AEMO's prices are per MWh")
    if layout.money not in (None, "whole"):
        contradict(file, "money", "AEMO's prices are in whole dollars")
    if layout.stamp == "start":
        contradict(file, "stamp", "SETTLEMENTDATE is the interval's end")
    if layout.timezone and layout.timezone not in MARKET_ZONES:
        contradict(file, "timezone", "AEMO's times are in market time, UTC+10")


def _of_one_region(file: InputFile, frame: pl.DataFrame) -> pl.DataFrame:
    """Return the rows of the declared region, or of the only one, and those that name none."""
    region = pl.when("is_whole").then(pl.col("REGIONID").str.to_uppercase())
    regions = frame.select(region.drop_nulls().unique().sort()).to_series().to_list()
    wanted = selection(file, {"REGIONID": "REGIONID", "REGION": "REGIONID"}).get("REGIONID")
    if not regions or (wanted is None and len(regions) == 1):
        return frame
    if wanted is None or wanted.upper() not in regions:
        lacking = f", and none for {wanted}" if wanted else ""
        declared = (key for key in file.layout.where if key.upper() == "REGION")
        choices = choices_of(f"where.{next(declared, 'REGIONID')}", *regions)
        file.ask(f"It has prices for {first_few(regions)}{lacking}.", *choices)
        return frame
    others = [other for other in regions if other != wanted.upper()]
    for other in others:
        file.harmless(f"region {other}", f"site.toml selects {wanted}")
    return frame.filter(~pl.col("REGIONID").str.to_uppercase().is_in(others).fill_null(False))


def _of_pricing_runs(file: InputFile, frame: pl.DataFrame) -> pl.DataFrame:
    """Return the rows without those of an intervention's physical run, and without forecasts."""
    for column, settled in (("INTERVENTION", "0"), ("PERIODTYPE", "TRADE")):
        code = pl.col(column).str.to_uppercase()
        is_other = (pl.col("is_whole") & (code != settled)).fill_null(False)
        firsts = frame.filter(is_other).unique(column, keep="first", maintain_order=True)
        for other, row in firsts.select(code, "source_row").iter_rows():
            name = f"{column} {other}"
            if name == "INTERVENTION 1":
                file.harmless(name, "the physical run of an intervention sets no price")
                file.notes.append("The prices of an intervention's physical run are not used.")
            else:
                file.unknown(name, f"Rows with {name} are not known to be settled prices.", row)
        frame = frame.filter(~is_other)
    return frame


def _market_times(file: InputFile, cells: pl.Series) -> pl.Series:
    """Return times without a zone. A spreadsheet may have put the year last, and cut seconds."""
    text = (
        cells.str.replace_all(r"[/.]", "-")
        .str.replace("T", " ")
        .str.replace(r"^([\d-]+)$", "$1 0:00")
        .str.replace(r" (\d+:\d\d)$", " $1:00")
    )

    def parsed(order: str) -> pl.Series:
        times = text.str.to_datetime(f"{order} %H:%M:%S", time_unit="us", strict=False)
        return times.set(~times.dt.year().is_between(YEARS[0], YEARS[-1]).fill_null(True), None)

    year_first = parsed(ISO_ORDER)
    if file.layout.date_order:
        return year_first.fill_null(parsed(DATE_ORDERS[file.layout.date_order]))
    day_first, month_first = map(parsed, DATE_ORDERS.values())
    if day_first.null_count() == month_first.null_count() and not day_first.equals(month_first):
        problem = "Its dates can be read with the day first or with the month first."
        file.ask(problem, *choices_of("date_order", *DATE_ORDERS))
    return year_first.fill_null(min(day_first, month_first, key=pl.Series.null_count))


def _minutes() -> pl.Expr:
    """Return each row's length: that of the market at its time, unless the stamps show another."""
    end = pl.col("end")
    is_early = end <= FIVE_MINUTE_SETTLEMENT
    era = ("table", is_early.alias("is_early"))
    # One stray stamp must not shorten all the others.
    half_hourly = (end.dt.minute() % 30 == 0).mean().over(era) > 0.5
    is_a_series = end.drop_nulls().n_unique().over(era) > 1
    lasts_30 = (pl.col("table") != DISPATCH) & half_hourly & (is_early | is_a_series)
    return pl.when(lasts_30).then(30).otherwise(5)


def _without_dispatch_repeats(file: InputFile, frame: pl.DataFrame) -> pl.DataFrame:
    """Return the rows without the dispatch prices of an interval that has a trading price."""
    is_repeat = pl.lit(False)
    for (minutes,), trading in frame.filter(table=TRADING).group_by("minutes"):
        last_minute = pl.col("end") - timedelta(minutes=1)
        end = last_minute.dt.truncate(f"{minutes}m") + timedelta(minutes=minutes)
        is_repeat |= end.is_in(trading["end"].drop_nulls().implode())
    kept = frame.filter(~((pl.col("table") == DISPATCH) & is_repeat).fill_null(False))
    if kept.height < frame.height:
        file.notes.append(f"{DISPATCH} is not used where {TRADING} covers the same time.")
    return kept


def _rules() -> list[Rule]:
    price = pl.col("price_per_mwh")
    end = pl.col("end")
    is_off_grid = (end.dt.minute() % pl.col("minutes") != 0) | (end.dt.second() != 0)
    return [
        Rule(~pl.col("is_whole"), "bad_shape", "The row does not fit its table's header."),
        Rule(pl.col("REGIONID").is_null(), "no_id", "The region is blank."),
        Rule(end.is_null(), "bad_time", "SETTLEMENTDATE is not like 2016/01/31 23:30:00."),
        Rule(is_off_grid, "bad_time", "SETTLEMENTDATE is not the end of an interval."),
        Rule(pl.col("RRP").is_null(), "no_value", "There is no price."),
        Rule(price.is_null() | ~(price.abs() <= MAX_PRICE), "bad_value", "RRP is not a number."),
        Rule(pl.col("INVALIDFLAG") != "0", "bad_value", "Its INVALIDFLAG is set."),
        Rule(
            pl.col("LASTCHANGED").is_not_null() & pl.col("changed").is_null(),
            "bad_time",
            "LASTCHANGED is not like 2016/01/31 23:30:00.",
        ),
    ]


def _account(file: InputFile, prices: pl.DataFrame) -> None:
    """Account for each table's prices, and note those that AEMO may still revise."""
    kinds = prices.select("table", "REGIONID", "minutes").unique(maintain_order=True)
    for table, region, minutes in kinds.iter_rows():
        file.used(table, f"prices of {region}, AUD per MWh, {minutes} minutes, UTC+10")
    open_prices = prices.filter(pl.col("PRICE_STATUS").str.to_uppercase() != "FIRM")
    if open_prices.height:
        statuses = first_few(open_prices["PRICE_STATUS"].unique(maintain_order=True))
        file.notes.append(
            f"PRICE_STATUS is {statuses} for {counted(open_prices.height, 'price')}, "
            "which AEMO may still revise."
        )
