"""What profiled and unmetered connections use in the time that no reading covers."""

from dataclasses import dataclass
from datetime import date
from typing import Literal

import polars as pl

from gridsettle.data_contracts.metering import Method
from gridsettle.errors import SettlementError, first_few
from gridsettle.metering.findings import NO_FILE
from gridsettle.metering.placement import WHOLE
from gridsettle.metering.shapes import FLAT, RESIDUAL, Shapes
from gridsettle.metering.spans import (
    FOREVER,
    START,
    STOP,
    bounds,
    describe_span,
    epoch_minute,
    intersect,
    merged,
    subtract,
)
from gridsettle.metering.spreading import RATES, as_rates, require_weights
from gridsettle.periods import DAY_MINUTES, Month, Period, midnight

MAX_ANNUAL_KWH = 1e12
LENGTH = pl.col("reading_stop") - pl.col("reading_start")
# The next reading is due one cycle after the last. Months differ in length by up to three days.
NEXT_DUE = pl.col("reading_stop") + LENGTH - pl.min_horizontal(3 * DAY_MINUTES, LENGTH // 10)


def gaps_for_shapes(
    gaps: pl.DataFrame,
    history: pl.DataFrame,
    short: pl.DataFrame,
    on_scada: list[str],
    limit_percent: float,
) -> pl.DataFrame:
    """Keep the gaps that a shape fills. The others are gaps in a series of interval readings.

    `history` has all long readings of kWh, and `short` the spans of recent interval readings.
    `limit_percent` is how much of a meter's month may be estimated from its own intervals.
    """
    meter = pl.col("meter_id")
    for name, spans in (("long", history), ("short", short)):
        ends = merged(spans, ["meter_id"]).select("meter_id", "start", STOP.alias(f"{name}_until"))
        gaps = gaps.sort("start").join_asof(
            ends, on="start", by="meter_id", allow_exact_matches=False, check_sortedness=False
        )
    followed = history.select("meter_id", stop=START, before_long=True).unique()
    gaps = gaps.join(followed, on=["meter_id", "stop"], how="left")
    by_intervals = meter.is_in(short["meter_id"].unique().implode()) | meter.is_in(on_scada)
    after_long = pl.col("long_until") >= pl.col("short_until").fill_null(-FOREVER)
    # A smart meter that was fitted late in the month, before any long reading has come.
    before_intervals = (
        pl.col("short_until").is_null()
        & pl.col("annual_kwh").is_not_null()
        & ~meter.is_in(on_scada)
        & (limit_percent * pl.col("meter_minutes") < 100 * (STOP - START))
    )
    return (
        gaps.filter(
            (pl.col("kind") == "unmetered")
            | ~by_intervals
            | after_long
            | (pl.col("long_until") == START)
            | pl.col("before_long")
            | before_intervals
        )
        .drop("long_until", "short_until", "before_long")
        .sort("user_index", "start")
    )


@dataclass(frozen=True)
class ShapeEstimates:
    """Estimates as `RATES`, and the `overdue` gaps, whose reading was due by the month's end."""

    rates: pl.DataFrame
    overdue: pl.DataFrame


@dataclass(frozen=True)
class ShapeEstimator:
    """Estimates a month's gaps by shapes.

    `history` has every long reading of kWh, in order, and `names` their files by rank.

    `hint` is a sentence to add when a meter cannot be estimated.
    """

    month: Month
    shapes: Shapes
    history: pl.DataFrame
    names: list[str]
    hint: str = ""

    @property
    def period(self) -> Period:
        """The month's settlement intervals."""
        return self.shapes.settings.period(self.month)

    def estimate(self, gaps: pl.DataFrame, unmeasured: pl.DataFrame) -> ShapeEstimates:
        """Fill `gaps`, and the channels that lag behind others within the `unmeasured` spans."""
        if gaps.is_empty() and self.history.is_empty():
            no_gaps = gaps.select("meter_id", "start", "stop")
            return ShapeEstimates(pl.DataFrame(schema=RATES), no_gaps)
        gaps = gaps.with_columns(pl.col("profile").fill_null(FLAT)).with_row_index("gap")
        for name, meter_id in (
            gaps.unique("profile", maintain_order=True).select("profile", "meter_id").rows()
        ):
            self.shapes.require(name, meter_id)
        has_annual = pl.col("annual_kwh").is_not_null() | (pl.col("kind") == "unmetered")
        bases = self._bases(gaps.filter(pl.col("kind") != "unmetered"))
        self._require_bases(gaps.filter(~has_annual).join(bases, on="gap", how="anti"))
        rates = [
            self._by_annual(gaps.filter(has_annual)),
            self._by_use(bases.filter(~has_annual)),
            self._by_use(self._lagging_channels(unmeasured)),
        ]
        late = bases.filter(pl.col("reading_stop") <= START, bounds(self.period)[1] >= NEXT_DUE)
        overdue = gaps.join(late, on="gap", how="semi", maintain_order="left")
        return ShapeEstimates(pl.concat(rates), overdue.select("meter_id", "start", "stop"))

    def _bases(self, gaps: pl.DataFrame) -> pl.DataFrame:
        """Join each gap to the latest reading before it on each channel that is still in use.

        A gap before a meter's first reading takes that one, if it starts within the month.
        """
        readings = self.history.rename({"start": "counts_from"}).drop("stop")
        channels = readings.select("meter_id", "channel").unique().sort(pl.all())
        pairs = gaps.join(channels, on="meter_id", maintain_order="left_right").sort("start")

        def nearest(strategy: Literal["backward", "forward"]) -> pl.DataFrame:
            """Join each gap and channel to the nearest reading in one direction of time."""
            return pairs.join_asof(
                readings,
                left_on="start",
                right_on="counts_from",
                by=["meter_id", "channel"],
                strategy=strategy,
                check_sortedness=False,
            ).drop_nulls("reading")

        is_net = pl.col("channel") == "net"
        latest_is_net = is_net.sort_by("counts_from").last().over("gap")
        in_use = (pl.col("counts_from").max().over("gap") < NEXT_DUE) & (is_net == latest_is_net)
        earlier = nearest("backward").filter(in_use)
        later = (
            nearest("forward")
            .join(earlier, on="gap", how="anti")
            .filter(pl.col("counts_from") == pl.col("counts_from").min().over("gap"))
            .filter(pl.col("counts_from") < bounds(self.period)[1])
        )
        return pl.concat([earlier, later]).sort("gap", "channel")

    def _lagging_channels(self, unmeasured: pl.DataFrame) -> pl.DataFrame:
        """Return the spans in which one channel is read and another, still in use, is not."""
        channels = self.history.filter(pl.col("channel") != "net")
        holes = channels.with_columns(
            start=STOP, stop=START.shift(-1, fill_value=FOREVER).over("meter_id", "channel")
        ).filter(START < STOP)
        others = channels.select("meter_id", "start", "stop", other_start=START)
        lagging = intersect(holes, others, ["meter_id"]).filter(pl.col("other_start") < NEXT_DUE)
        spans = merged(lagging, ["reading"]).join(
            holes.drop("start", "stop").unique("reading"), on="reading", maintain_order="left"
        )
        return intersect(
            subtract(spans, self.history.filter(channel="net"), ["meter_id"]),
            unmeasured,
            ["meter_id"],
        )

    def _by_use(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Return `RATES` that carry on the rate of the reading that each gap is joined to."""
        weighed = rows.with_columns(self.shapes.weigh(rows.with_columns(**WHOLE)))
        require_weights(weighed, self.shapes, self.names)
        rate = pl.when(value=0).then(0).otherwise(pl.col("value") / pl.col("weight"))
        rates = weighed.with_columns(rate=rate, method=Method.latest_use.value, file_rank=NO_FILE)
        self._require_cover(rates.filter(pl.col("rate") != 0))
        return as_rates(rates)

    def _by_annual(self, gaps: pl.DataFrame) -> pl.DataFrame:
        """Return `RATES` that spread each gap's annual_kwh over its shape's calendar year."""
        if gaps.is_empty():
            return pl.DataFrame(schema=RATES)
        annual = pl.col("annual_kwh")
        for broken, problem, remedy in (
            (annual.is_null(), "is unmetered and has no annual_kwh", "Fill it in."),
            (
                annual.is_nan() | (annual.abs() > MAX_ANNUAL_KWH),
                "needs its annual_kwh, which cannot be read",
                "Write a plain number, without a unit or a mark between thousands.",
            ),
            (
                (annual > 0) & (pl.col("kind") == "generator"),
                "is a generator with a positive annual_kwh",
                "Write it with a minus sign: injection is negative.",
            ),
        ):
            if (faulty := gaps.filter(broken)).height:
                meters = first_few(faulty["meter_id"].unique(maintain_order=True))
                raise SettlementError(f"Meter {meters} {problem}.", remedy, "meters.csv")
        first_meters = gaps.unique("profile", maintain_order=True).select("profile", "meter_id")
        weights = {
            name: self._year_weight(name, meter_id) for name, meter_id in first_meters.rows()
        }
        deemed = pl.when(kind="unmetered").then(Method.deemed.value)
        return as_rates(
            gaps.with_columns(
                unit=pl.lit("kWh"),
                rate=annual / pl.col("profile").replace_strict(weights, return_dtype=pl.Float64),
                method=deemed.otherwise(Method.annual_kwh.value),
                file_rank=NO_FILE,
            )
        )

    def _year_weight(self, name: str, meter_id: str) -> float:
        """Return a shape's weight over the calendar year.

        The residual load of a year is not known in advance, so the month stands for it.
        """
        zone = self.period.zone
        year_start = epoch_minute(midnight(date(self.month.year, 1, 1), zone))
        year_stop = epoch_minute(midnight(date(self.month.year + 1, 1, 1), zone))
        start, stop = bounds(self.period) if name == RESIDUAL else (year_start, year_stop)
        weight = self.shapes.weigh(pl.DataFrame({"profile": name, "start": start, "stop": stop}))[0]
        if not weight > 0:
            raise self._uncovered(name, meter_id, start, stop, "its annual_kwh")
        return float(weight * (year_stop - year_start) / (stop - start))

    def _require_cover(self, rates: pl.DataFrame) -> None:
        """Refuse an estimate for a time in which its shape has no weights."""
        uncovered = rates.filter(self.shapes.weigh(rates).is_nan())
        if uncovered.height:
            gap = uncovered.row(0, named=True)
            raise self._uncovered(
                gap["profile"], gap["meter_id"], gap["start"], gap["stop"], "its estimate"
            )

    def _uncovered(
        self, name: str, meter_id: str, start: int, stop: int, what: str
    ) -> SettlementError:
        remedy = "Deliver the supply by the interval" if name == RESIDUAL else "Extend its table"
        return SettlementError(
            f"Meter {meter_id} needs the profile {name} for {what}, but that has no weights for "
            f"some or all of the time {describe_span(start, stop, self.period.zone)}.",
            f"{remedy}, or give the meter another profile.",
            "meters.csv",
        )

    def _require_bases(self, lacking: pl.DataFrame) -> None:
        """Refuse the gaps that have neither a reading nor an annual_kwh to go by."""
        if lacking.height:
            lacking = lacking.sort("gap")
            span = describe_span(lacking["start"][0], lacking["stop"][0], self.period.zone)
            raise SettlementError(
                f"Meter {first_few(lacking['meter_id'].unique(maintain_order=True))} lacks "
                f"readings that nothing can stand in for, first {span}.{self.hint}",
                "Deliver them, or give the meter an annual_kwh, or its valid_from and valid_to, in "
                "meters.csv.",
                "inbox/meter",
            )
