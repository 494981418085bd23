"""Energy and prices that are about ten times those of the month before, or a tenth."""

import polars as pl

from gridsettle.metering.spans import START, STOP, bounds, touches
from gridsettle.metering.suspects import MonthEvidence, about, as_suspects
from gridsettle.metering.totals import HAS_KWH, levels
from gridsettle.site.settings import Validation

DAY_HOURS = 24
WEEK_HOURS = 168
MOST_OF_A_MONTH_HOURS = 25 * DAY_HOURS
# A connection at rest swings less than a third as much as in use. A misread one swings as before.
MAX_RESTING_SWING = 1 / 3
MIN_SWING_IN_USE = 0.05
HIGH_PRICE_QUANTILE = 0.95

KW = pl.col("kw")
KW_BEFORE = pl.col("kw_before")
RISES = KW > KW_BEFORE
FOLLOWS_WEATHER = pl.col("kind").is_in(["generator", "storage"])


def meter_jumps(evidence: MonthEvidence) -> pl.DataFrame:
    """Return `SUSPECTS` for the meters that jump: in the month, a long reading or one file."""
    meters = evidence.compared
    found = _jumps(meters.with_columns(is_part=False), evidence)
    for parts in (_long_readings(evidence), _files(evidence)):
        new = parts.join(found, on="meter_id", how="anti", maintain_order="left")
        if new.height:
            found = pl.concat([found, _jumps(new, evidence)])
    return found


def _files(evidence: MonthEvidence) -> pl.DataFrame:
    """Return what each file gives of a meter that several give, beside its month before."""
    shared = evidence.totals.filter(HAS_KWH).filter(
        pl.col("source_file").n_unique().over("meter_id") > 1
    )
    parts = levels(shared, "source_file")
    before = evidence.compared.drop(parts.drop("meter_id").columns, strict=False)
    joined = parts.join(before, on="meter_id", maintain_order="left")
    return joined.with_columns(is_part=pl.col("hours") < MOST_OF_A_MONTH_HOURS)


def _long_readings(evidence: MonthEvidence) -> pl.DataFrame:
    """Return each reading of a week or more that is in the month, beside the one before it.

    A reading across the month's start is in both months, which therefore look alike.
    """
    hours = (pl.col("reading_stop") - pl.col("reading_start")) / 60
    kw = pl.col("value") / hours
    measures = ("hours", "kw", "withdrawn_kw", "injected_kw")
    readings = evidence.long_readings.filter(hours >= WEEK_HOURS)
    earlier = readings.filter(bounds(evidence.period)[0] >= STOP)
    latest = earlier.filter(STOP.max().over("meter_id") == STOP)
    return (
        pl.concat([latest, readings.filter(touches(evidence.period))])
        .group_by("meter_id", "start", "stop")
        .agg(
            hours=hours.max(),
            withdrawn_kw=kw.clip(0).sum(),
            injected_kw=(-kw).clip(0).sum(),
            main_file=pl.col("source_file").max(),
        )
        .with_columns(kw=pl.col("withdrawn_kw") + pl.col("injected_kw"))
        .sort("meter_id", "start", "stop")
        .with_columns(pl.col(measures).shift().over("meter_id").name.suffix("_before"))
        .filter(touches(evidence.period), STOP.shift().over("meter_id") <= START)
        .join(evidence.meters, on="meter_id", maintain_order="left")
        .with_columns(
            pl.lit(None, pl.Float64).alias(name)
            for name in ("peak_kw", "peak_kw_before", "swing", "swing_before")
        )
        .with_columns(is_part=False, largest_file="main_file")
    )


def _jumps(rows: pl.DataFrame, evidence: MonthEvidence) -> pl.DataFrame:
    """Return `SUSPECTS` among rows that have the columns of `MonthEvidence.compared`."""
    factor = _factor(evidence.rules)
    peak = pl.col("peak_kw")
    peak_before = pl.col("peak_kw_before")
    # A misread meter's highest interval moves with it. That of a dull or short month does not.
    up = (factor * KW_BEFORE <= KW) & (peak >= factor * peak_before).fill_null(True)
    down = (factor * KW <= KW_BEFORE) & (peak_before >= factor * peak).fill_null(True)

    is_generator = pl.col("kind") == "generator"
    is_idle = is_generator & (_of_lower("injected_kw") <= _of_lower("withdrawn_kw"))
    # Any meter's hours may well be almost empty, and so may the days of sun, wind and storage.
    can_be_empty = (pl.col("hours") < DAY_HOURS) | (FOLLOWS_WEATHER & pl.col("is_part"))
    has_past = (KW_BEFORE > 0) & (pl.col("hours_before") >= DAY_HOURS)
    jumps = rows.filter(has_past, ~is_idle, up | (down & ~can_be_empty))

    swings_as_at_rest = (_of_higher("swing") >= MIN_SWING_IN_USE) & (
        _of_lower("swing") < MAX_RESTING_SWING * _of_higher("swing")
    )
    is_vacated = (KW == 0) | (pl.col("changed_hands") & ~RISES)
    source_file = pl.when(RISES).then("largest_file").otherwise("main_file")
    return as_suspects(
        jumps,
        source_file=source_file,
        stake_kwh=(KW - KW_BEFORE).abs() * pl.min_horizontal("hours", "held_hours"),
        excused=is_vacated,
        idle_kwh=pl.when(swings_as_at_rest).then(_of_lower("kw") * pl.col("held_hours")),
        detail=pl.format(
            "{} kWh a day in {}, after {}",
            about(KW * DAY_HOURS),
            source_file,
            about(KW_BEFORE * DAY_HOURS),
        ),
    )


def _factor(rules: Validation) -> pl.Expr:
    """Return the factor that makes a jump. It is wider where a large change is ordinary."""
    is_short = pl.col("is_part") | (pl.min_horizontal("hours", "hours_before") < WEEK_HOURS)
    # A generator's highest interval is bounded by its size, whatever the weather.
    peak_rises = RISES & pl.col("peak_kw").is_not_null() & pl.col("peak_kw_before").is_not_null()
    may_be_weather = FOLLOWS_WEATHER & ~peak_rises
    is_wide = is_short | may_be_weather | pl.col("changed_hands")
    wide_factor = max(rules.wide_jump_factor, rules.jump_factor)
    return pl.when(is_wide).then(wide_factor).otherwise(rules.jump_factor)


def _of_lower(column: str) -> pl.Expr:
    """Return a column of whichever of the two months has less energy."""
    return pl.when(RISES).then(f"{column}_before").otherwise(column)


def _of_higher(column: str) -> pl.Expr:
    """Return a column of whichever of the two months has more energy."""
    return pl.when(RISES).then(column).otherwise(f"{column}_before")


def price_jumps(
    prices: pl.DataFrame, before: pl.DataFrame, interval_hours: float, rules: Validation
) -> list[tuple[str, str]]:
    """Return the file and the figures, if the month's prices or those of one file jump.

    Both frames have price_per_mwh and source_file for each interval with a price. A wrong unit
    moves both the median and the high prices, where spikes or a glut move one of them.
    """
    size = pl.col("price_per_mwh").abs()
    measures = {
        "median": size.median(),
        "high": size.quantile(HIGH_PRICE_QUANTILE),
        "hours": pl.len() * interval_hours,
    }
    median_before, high_before, hours_before = before.select(**measures).row(0)
    if hours_before < WEEK_HOURS or not high_before:
        return []

    factor = rules.price_jump_factor
    median = pl.col("median")
    high = pl.col("high")
    up = (median >= factor * median_before) & (high >= factor * high_before)
    down = (median * factor <= median_before) & (high * factor <= high_before)
    # One windy day can be almost free, but not a week.
    jumps = (up & (pl.col("hours") >= DAY_HOURS)) | (down & (pl.col("hours") >= WEEK_HOURS))
    jumps &= (high - high_before).abs() >= rules.price_jump_min_per_mwh

    by_file = prices.group_by("source_file", maintain_order=True).agg(**measures).filter(jumps)
    whole = prices.select(pl.col("source_file").first(), **measures).filter(jumps)
    detail = pl.format(
        "a median price of {} per MWh, after {} the month before",
        about(median),
        about(pl.lit(median_before)),
    )
    return (by_file if by_file.height else whole).select("source_file", detail).rows()
