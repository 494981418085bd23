"""Readings that last longer than an hour, and which of them count after revisions.

A row is one unit of one reading. `reading_start` and `reading_stop` are the reading's own bounds,
and `start` and `stop` the part of it that counts, which is less only after a partial revision.
"""

from dataclasses import dataclass
from pathlib import Path
from zoneinfo import ZoneInfo

import polars as pl

from gridsettle import sql
from gridsettle.data_contracts.deliveries import Schema
from gridsettle.data_contracts.metering import Method
from gridsettle.metering.spans import (
    START,
    STOP,
    describe_span,
    intersect,
    merged,
    to_minute,
    touches,
)
from gridsettle.periods import DAY_MINUTES, Period
from gridsettle.site.layouts import Layout
from gridsettle.site.questions import Question, refusal

SERIES = ("meter_id", "unit")
VERDICT: Schema = {
    "verdict": pl.String,
    "rival_rank": pl.Int32,
    "rival_row": pl.UInt32,
    "rival_value": pl.Float64,
}
# A day, whether or not the clocks change in it.
ABOUT_A_DAY = (DAY_MINUTES - 60, DAY_MINUTES + 60)


@dataclass(frozen=True)
class History:
    """The long readings of all months, after revisions.

    No two `readings` of a channel overlap. `losers` also have the columns of `VERDICT`.
    """

    readings: pl.DataFrame
    losers: pl.DataFrame


def resolve_revisions(delivered: pl.DataFrame, scratch: Path) -> History:
    """Choose among readings, given as `LONG_READINGS` with a file_rank, by the rules for intervals.

    A reading that is superseded for only a part of its time keeps the rest, as an estimate.
    """
    rows = (
        delivered.rename({"kwh": "kWh"})
        .unpivot(["kWh", "kvarh"], index=pl.selectors.exclude("kWh", "kvarh"), variable_name="unit")
        .drop_nulls("value")
        .with_columns(start=to_minute(pl.col("interval_start")))
        .with_columns(stop=START + pl.col("minutes"))
        .with_columns(reading_start=START, reading_stop=STOP)
        .sort(*SERIES, "start", "stop", "channel", "file_rank", "source_row")
        .with_row_index("reading")
    )
    if rows.is_empty():
        return History(rows, rows.hstack(pl.DataFrame(schema=VERDICT)))
    # Most revisions keep their bounds, and need not be cut into pieces.
    same_bounds = pl.struct(*SERIES, "start", "stop")
    verdicts = _judge(rows.filter(same_bounds.is_duplicated()), same_bounds.rle_id(), scratch)
    lost = verdicts.filter(pl.col("verdict") != "wins")
    rows = rows.join(lost, on="reading", how="anti", maintain_order="left")

    remains, overlapped = _revise_in_pieces(_overlapping(rows), scratch)
    untouched = rows.join(overlapped, on="reading", how="anti", maintain_order="left")
    losers = pl.concat([lost.filter(pl.col("verdict") != "repeat"), overlapped])
    return History(pl.concat([untouched, remains]).sort("reading", "start"), losers.sort("reading"))


def _judge(rows: pl.DataFrame, slot: pl.Expr, scratch: Path) -> pl.DataFrame:
    """Add the columns of `VERDICT`. Rows of a meter and unit compete if they share a slot."""
    if rows.is_empty():
        return rows.hstack(pl.DataFrame(schema=VERDICT))
    with sql.connect(scratch) as connection:
        connection.register("candidates", rows.with_columns(slot=slot, mask=1).to_arrow())
        sql.run(connection, "ingest/judge_candidates")
        verdicts = connection.table("verdicts").pl()
    return verdicts.select(*rows.columns, *VERDICT).cast(dict(rows.schema))


def _overlapping(rows: pl.DataFrame) -> pl.DataFrame:
    """Keep the rows that are in a chain of overlaps whose bounds are not all alike."""
    starts_chain = (STOP.cum_max().shift().over(SERIES) <= START).fill_null(True)
    unlike = (START.min() != START.max()) | (STOP.min() != STOP.max())
    return (
        rows.with_columns(chain=starts_chain.cum_sum()).filter(unlike.over("chain")).drop("chain")
    )


def _revise_in_pieces(rows: pl.DataFrame, scratch: Path) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return what remains of the readings that lose anywhere, and those readings with verdicts."""
    edges = pl.concat([rows.select(*SERIES, "start"), rows.select(*SERIES, start=STOP)])
    between = edges.unique().sort(pl.all()).with_columns(stop=START.shift(-1).over(SERIES))
    pieces = intersect(rows, between.drop_nulls(), SERIES)
    # Readings with other bounds never repeat each other, so their numbers stand in for the values.
    verdicts = _judge(pieces.with_columns(value=pl.col("reading").cast(pl.Float64)), START, scratch)
    rival_values = rows.select(rival=pl.col("reading").cast(pl.Float64), rival_value="value")
    worst = (
        verdicts.filter(pl.col("verdict") != "wins")
        .sort("reading", "verdict", "start")
        .unique("reading", keep="first")
        .select("reading", "verdict", "rival_rank", "rival_row", rival="rival_value")
        .join(rival_values, on="rival")
        .drop("rival")
    )
    losers = rows.join(worst, on="reading", maintain_order="left")
    remains = (
        losers.filter(verdict="superseded")
        .drop("start", "stop")
        .join(merged(verdicts.filter(verdict="wins"), ["reading"]), on="reading")
        .with_columns(method=pl.lit(Method.earlier_revision.value, pl.Int8))
    )
    return remains.select(rows.columns), losers


def require_plain_end_dates(
    readings: pl.DataFrame, period: Period, names: list[str], zone: ZoneInfo
) -> None:
    """Refuse a hole of one day after a reading whose end may have been meant as its last day.

    An estimate for that day would bill its energy a second time.
    """
    following = START.shift(-1).over("meter_id", "channel")
    holes = (
        readings.filter(unit="kWh")
        .with_columns(start=STOP, stop=following)
        .filter(
            "doubtful_end",
            (STOP - START).is_between(*ABOUT_A_DAY),
            pl.col("reading_stop") - pl.col("reading_start") > ABOUT_A_DAY[1],
            touches(period),
        )
    )
    if holes.height:
        hole = holes.row(0, named=True)
        question = Question(
            f"Meter {hole['meter_id']} has no reading for the one day "
            f"{describe_span(hole['start'], hole['stop'], zone)}. Is the end date of this reading "
            "its last day?",
            (
                'end_date = "included"  # the reading covers that day',
                'end_date = "excluded"  # that day is estimated',
            ),
            hole["source_row"],
        )
        raise refusal(Layout(pattern=names[hole["file_rank"]]), [question])
