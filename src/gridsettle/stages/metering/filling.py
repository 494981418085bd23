"""Everything that fills a month's intervals beside the interval readings themselves."""

from dataclasses import dataclass
from pathlib import Path

import polars as pl

from gridsettle.data_contracts.metering import Method
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.grid.arrays import Floats
from gridsettle.metering.findings import NO_FILE
from gridsettle.metering.profile_estimates import ShapeEstimator, gaps_for_shapes
from gridsettle.metering.shapes import Shapes
from gridsettle.metering.spans import START, bounds, intersect, merged, subtract, to_minute, within
from gridsettle.metering.spreading import as_rates, connection_spans, covered, reading_rates
from gridsettle.periods import Period
from gridsettle.stages.metering.interval_readings import look_up
from gridsettle.stages.metering.long_readings import file_order, long_history, long_month
from gridsettle.stages.metering.outputs import MeasuredFile, ScadaValues
from gridsettle.stages.metering.series_estimates import EstimateFile, series_estimates


@dataclass(frozen=True)
class Delivered:
    """A month's interval readings and SCADA values.

    gaps: the user_index, `first` and `stop` of each run of intervals without a reading of kWh.
    files: the delivered files of `measured`, by rank.
    hint: a sentence on what was quarantined, for a refusal.
    """

    measured: list[MeasuredFile]
    gaps: pl.DataFrame
    files: list[str]
    scada: ScadaValues
    hint: str = ""


@dataclass(frozen=True)
class Filling:
    """What fills a month's intervals beside the interval readings.

    `readings` and `by_shape` are `RATES`; `files` extends the files of the interval readings.

    weights: each shape's weight in each minute of the month.
    by_series: the files with `ESTIMATES` for the gaps in series of interval readings.
    overdue: the spans for which a long reading should have come.
    """

    readings: pl.DataFrame
    by_shape: pl.DataFrame
    weights: dict[str, Floats]
    by_series: list[EstimateFile]
    overdue: pl.DataFrame
    files: list[str]

    def readings_with_file_names(self) -> pl.DataFrame:
        """Return `readings` with each file's name for its rank, which other deliveries move."""
        names = dict(enumerate(self.files))
        file = pl.col("file_rank").replace_strict(names, default=None, return_dtype=pl.String)
        return self.readings.with_columns(file=file).drop("file_rank")


def plan_filling(inputs: MonthInputs, delivered: Delivered, shapes: Shapes) -> Filling:
    """Work out the rates of the long readings, and estimate whatever no reading covers."""
    period = inputs.period
    connections = connection_spans(inputs.connections, period)
    readings, files = _reading_rates(inputs, connections, shapes, delivered.files)
    origin = bounds(period)[0]
    missing = delivered.gaps.select(
        "user_index",
        start=origin + pl.col("first") * period.minutes,
        stop=origin + pl.col("stop") * period.minutes,
    )

    active = readings.filter(unit="kWh")
    # A row without a profile may still hold the end of a reading, if it took a smart meter.
    inherited = active.unique("user_index", keep="last").select("user_index", of_reading="profile")
    profiled = (
        connections.join(inherited, on="user_index", how="left", maintain_order="left")
        .with_columns(profile=pl.coalesce("profile", "of_reading"))
        .drop("of_reading")
        .filter(pl.col("profile").is_not_null() | (pl.col("kind") == "unmetered"))
    )
    holes = profiled.drop("start", "stop").join(
        missing, on="user_index", maintain_order="left_right"
    )
    gaps = subtract(holes, active, ["user_index"])
    history = inputs.once(long_history).history.readings.filter(unit="kWh")
    on_scada = list(delivered.scada.points("meter_power"))
    limit = inputs.settings.validation.max_meter_estimated_percent
    gaps = gaps_for_shapes(gaps, history, _recent_intervals(inputs, gaps), on_scada, limit)
    estimator = ShapeEstimator(inputs.month, shapes, history, file_order(inputs), delivered.hint)
    estimates = estimator.estimate(gaps, subtract(holes, gaps, ["user_index"]))

    shaped = covered(pl.concat([active, estimates.rates]), period)
    in_series = subtract(missing, shaped, ["user_index"])
    names = pl.concat([readings, estimates.rates])["profile"].unique().sort()
    return Filling(
        readings,
        estimates.rates.sort(pl.all()),
        {name: shapes.by_minute(name, inputs.month) for name in names},
        series_estimates(inputs, in_series, delivered.scada),
        estimates.overdue,
        files,
    )


def _reading_rates(
    inputs: MonthInputs, connections: pl.DataFrame, shapes: Shapes, files: list[str]
) -> tuple[pl.DataFrame, list[str]]:
    """Return the long readings as `RATES`, cut at changes of account, and `files` with theirs."""
    billed = inputs.once(long_month).billed
    order = file_order(inputs)
    rates = reading_rates(billed, shapes, order)
    spans = subtract(within(billed.readings, inputs.period), billed.measured, ["meter_id", "unit"])
    metered = connections.filter(pl.col("kind") != "unmetered")
    rows = intersect(
        spans.drop("profile").join(rates, on="reading", maintain_order="left"),
        metered.select("meter_id", "user_index", "start", "stop"),
        ["meter_id"],
    )
    ranks = rows["file_rank"].unique().sort().to_list()
    month_rank = {rank: len(files) + position for position, rank in enumerate(ranks)}
    rows = rows.with_columns(
        pl.col("file_rank").replace_strict(month_rank, default=NO_FILE),
        pl.col("method").clip(Method.profiled.value),
    )
    return as_rates(rows).sort(pl.all()), [*files, *(order[rank] for rank in ranks)]


def _recent_intervals(inputs: MonthInputs, gaps: pl.DataFrame) -> pl.DataFrame:
    """Return when these gaps' meters had interval readings, in the month and the one before."""
    spans = [gaps.select("meter_id", "start", "stop").clear()]
    meters = gaps["meter_id"].unique().sort()
    for month in (inputs.month.plus(-1), inputs.month):
        spans += look_up(inputs, month, meters, _read_spans)
    return merged(pl.concat(spans), ["meter_id"])


def _read_spans(readings: pl.LazyFrame, period: Period, scratch: Path) -> pl.DataFrame:
    """Return the spans in which each meter has delivered readings of kWh."""
    spans = (
        readings.filter(pl.col("kwh").is_not_null())
        .with_columns(start=to_minute(pl.col("interval_start")))
        .select("meter_id", "start", stop=START + pl.col("minutes").fill_null(1))
    )
    return merged(spans.collect(), ["meter_id"])
