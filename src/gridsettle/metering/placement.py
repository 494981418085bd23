"""Hold a month's long readings against meters.csv and against the meters' interval readings."""

from dataclasses import dataclass
from zoneinfo import ZoneInfo

import polars as pl

from gridsettle.data_contracts.deliveries import Schema
from gridsettle.metering.findings import Flag
from gridsettle.metering.shapes import RESIDUAL, Shapes
from gridsettle.metering.spans import (
    FOREVER,
    START,
    STOP,
    bounds,
    intersect,
    local_text,
    merged,
    subtract,
    to_instant,
    to_minute,
)
from gridsettle.periods import Period

# Registers are often read in whole kWh, so intervals may differ from a total by this much.
ROUNDING_KWH = 1.0
REJECT = ("meter_id", "file_rank", "source_row", "interval_start", "reason", "detail")
SLOTS: Schema = {
    "meter_id": pl.String,
    "start": pl.Int64,
    "stop": pl.Int64,
    "unit": pl.String,
    "value": pl.Float64,
}
WHOLE = {"start": "reading_start", "stop": "reading_stop"}


@dataclass(frozen=True)
class Placed:
    """Long readings, sorted by what meters.csv says of their meters.

    `billed` readings have a `profile`. `rejects` have the columns of `REJECT`.
    """

    billed: pl.DataFrame
    supply: pl.DataFrame
    rejects: pl.DataFrame


@dataclass(frozen=True)
class Remainders:
    """What is left of long readings beside their meters' interval readings.

    `readings` hold only the energy that intervals do not. `measured` is the intervals' time.
    """

    readings: pl.DataFrame
    measured: pl.DataFrame
    rejects: pl.DataFrame
    flags: list[Flag]


def registry_spans(meters: pl.DataFrame, period: Period) -> pl.DataFrame:
    """Return the rows of meters.csv as spans of whole intervals, with profiles in lower case."""
    origin = bounds(period)[0]

    def next_edge(column: str) -> pl.Expr:
        """Round a column's times up to the edge of an interval, in minutes since 1970."""
        return origin - (origin - to_minute(pl.col(column))) // period.minutes * period.minutes

    return meters.select(
        "meter_id",
        "kind",
        pl.col("profile").str.to_lowercase(),
        start=next_edge("valid_from").fill_null(-FOREVER),
        stop=next_edge("valid_to").fill_null(FOREVER),
    ).sort("meter_id", "start")


def place(readings: pl.DataFrame, registry: pl.DataFrame, shapes: Shapes) -> Placed:
    """Give each reading the profile of the last registry row that it overlaps and that has one."""
    zone = shapes.settings.zone
    held = intersect(readings.select("reading", "meter_id", **WHOLE), registry, ["meter_id"])
    kind = pl.col("kind")
    metered = ~kind.is_in(["supply", "unmetered"])
    holders = held.group_by("reading").agg(
        profile=pl.col("profile").filter(metered).drop_nulls().last(),
        metered=metered.any(),
        supply=(kind == "supply").all(),
        unmetered=(kind == "unmetered").any(),
    )
    readings = readings.join(holders, on="reading", how="left", maintain_order="left")
    billed = readings.filter(pl.col("profile").is_not_null())
    for name, meter_id in (
        billed.group_by("profile").agg(pl.col("meter_id").min()).sort("meter_id").rows()
    ):
        shapes.require(name, meter_id)

    of_supply = readings.filter("supply")
    beyond = subtract(of_supply, registry.filter(kind="supply"), ["meter_id"])
    supply = of_supply.join(beyond, on="reading", how="anti", maintain_order="left")
    unplaced = readings.filter(pl.col("profile").is_null()).join(supply, on="reading", how="anti")
    known = pl.col("meter_id").is_in(registry["meter_id"].implode())
    reason = (
        pl.when("metered")
        .then(pl.lit("no_profile"))
        .when("unmetered")
        .then(pl.lit("unmetered"))
        .when(known)
        .then(pl.lit("outside_validity"))
        .otherwise(pl.lit("unregistered"))
    )
    why = reason.replace_strict(
        {
            "no_profile": "Give the meter a profile in meters.csv, or deliver interval readings.",
            "unmetered": "meters.csv says that it is unmetered. Change its kind to use readings.",
            "outside_validity": "meters.csv has no row for the meter for all of that time.",
            "unregistered": "meters.csv has no row for the meter.",
        }
    )
    rejects = [
        _rejects(unplaced, reason, why, zone),
        _beyond_validity(billed, registry.filter(metered), shapes),
    ]
    return Placed(billed.drop("metered", "supply", "unmetered"), supply, pl.concat(rejects))


def _beyond_validity(billed: pl.DataFrame, registry: pl.DataFrame, shapes: Shapes) -> pl.DataFrame:
    """Quarantine the share of each reading that falls where nobody holds the meter."""
    zone = shapes.settings.zone
    outside = subtract(billed.filter(pl.col("value") != 0), registry, ["meter_id"])
    # The residual load is not known yet, so time has to stand in for it in the message.
    shaped = outside.with_columns(pl.col("profile").replace(RESIDUAL, "flat"))
    share = shapes.weigh(shaped) / shapes.weigh(shaped.with_columns(**WHOLE))
    why = pl.format(
        "meters.csv has no metered row for it from {} to {}, so about {} {} of it is not billed. "
        "Correct the dates there, or those of the reading.",
        local_text(START, zone),
        local_text(STOP, zone),
        (pl.col("value") * pl.col("share"))
        .round(3)
        .fill_nan(None)
        .cast(pl.String)
        .fill_null("that share of the"),
        "unit",
    )
    return _rejects(outside.with_columns(share=share), pl.lit("outside_validity"), why, zone)


def _rejects(rows: pl.DataFrame, reason: pl.Expr, why: pl.Expr, zone: ZoneInfo) -> pl.DataFrame:
    """Return `REJECT` and the reading's bounds for these rows, with what each holds."""
    detail = pl.format(
        "It holds {} {} from {} to {}. {}",
        "value",
        "unit",
        local_text(pl.col("reading_start"), zone),
        local_text(pl.col("reading_stop"), zone),
        why,
    )
    # One line for a row of the file is enough, where it has both kWh and kvarh.
    return (
        rows.with_columns(reason=reason, detail=detail)
        .sort("reading", "start")
        .unique(
            ["file_rank", "source_row", "meter_id", "channel", "reason"],
            keep="first",
            maintain_order=True,
        )
        .select(*REJECT, "reading_start", "reading_stop")
    )


def less_intervals(readings: pl.DataFrame, slots: pl.DataFrame, period: Period) -> Remainders:
    """Take what a meter's interval readings hold out of the long readings that overlap them.

    `slots` has `SLOTS` for every complete settlement interval.
    """
    series = ["meter_id", "unit"]
    measured = merged(slots, series)
    if readings.is_empty():
        no_rejects = _rejects(readings, pl.lit("conflict"), pl.lit(""), period.zone)
        return Remainders(readings.with_columns(overlapped=False), measured, no_rejects, [])
    whole = readings.unique("reading", maintain_order=True).with_columns(**WHOLE)
    overlap = (
        intersect(whole.select("reading", *series, "start", "stop"), measured, series)
        .group_by("reading")
        .agg(overlap=(STOP - START).sum())
    )
    rows = _with_interval_energy(whole.join(overlap, on="reading", maintain_order="left"), slots)
    value = pl.col("value")
    rest = value - pl.col("in_intervals")
    complete = pl.col("overlap") == STOP - START
    # A meter that both withdraws and injects may well change its sign in the rest of the time.
    overdrawn = (
        ~complete & pl.col("one_way") & (rest * pl.col("in_intervals").sign() < -ROUNDING_KWH)
    )
    in_intervals = pl.format(
        "Its meter's intervals in that time hold {}.", pl.col("in_intervals").round(3)
    )
    rejects = _rejects(rows.filter(overdrawn), pl.lit("conflict"), in_intervals, period.zone)
    differs = rows.filter(complete, rest.abs() > ROUNDING_KWH).select(
        pl.lit("reading_mismatch").alias("flag"),
        "meter_id",
        to_instant(START),
        pl.format("A reading of {} {} is not used. {}", "value", "unit", in_intervals).alias(
            "detail"
        ),
    )
    remaining = rows.select("reading", rest=pl.when(~overdrawn & ~complete).then(rest))
    readings = (
        readings.join(
            remaining.with_columns(overlapped=True), on="reading", how="left", maintain_order="left"
        )
        .with_columns(pl.col("overlapped").fill_null(False))
        .with_columns(value=pl.when("overlapped").then("rest").otherwise(value))
        .drop_nulls("value")
        .drop("rest")
    )
    return Remainders(readings, measured, rejects, list(differs.iter_rows()))


def _with_interval_energy(readings: pl.DataFrame, slots: pl.DataFrame) -> pl.DataFrame:
    """Add `in_intervals`, the intervals' energy in each reading's time and direction."""
    series = ["meter_id", "unit"]
    ways = {"withdrawn": pl.col("value").clip(0), "injected": pl.col("value").clip(None, 0)}
    running = slots.sort(*series, "start").select(
        *series,
        slot_start=START,
        slot_minutes=STOP - START,
        **ways,
        **{f"{way}_before": (part.cum_sum() - part).over(series) for way, part in ways.items()},
    )

    def until(edge: str) -> pl.DataFrame:
        """Return the energy each way of all intervals up to each reading's start or stop."""
        passed = ((pl.col(edge) - pl.col("slot_start")) / pl.col("slot_minutes")).clip(0, 1)
        return (
            readings.select("reading", *series, edge)
            .sort(edge)
            .join_asof(
                running, left_on=edge, right_on="slot_start", by=series, check_sortedness=False
            )
            .sort("reading")
            .select((pl.col(f"{way}_before") + passed * pl.col(way)).alias(way) for way in ways)
            .fill_null(0)
        )

    withdrawn = pl.col("withdrawn")
    injected = pl.col("injected")
    direction = pl.col("channel").str.extract("^(net|import|export)")
    # Two registers of one direction, such as day and night, each give up their share.
    alike = [*series, "start", "stop", "direction"]
    share = (pl.col("value") / pl.col("value").sum().over(alike)).fill_nan(1 / pl.len().over(alike))
    energy = (
        pl.when(direction="import")
        .then(withdrawn)
        .when(direction="export")
        .then(injected)
        .otherwise(withdrawn + injected)
    )
    return (
        readings.sort("reading")
        .hstack(until("stop") - until("start"))
        .with_columns(direction=direction)
        .with_columns(
            in_intervals=(energy * share).round(9),
            one_way=(pl.col("direction") != "net") | (withdrawn == 0) | (injected == 0),
        )
    )
