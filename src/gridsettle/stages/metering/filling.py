"""Everything that fills a month's intervals beside the interval readings themselves."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from datetime import timedelta

import polars as pl

from gridsettle import sql
from gridsettle.data_contracts.metering import Method
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.errors import SettlementError, first_few
from gridsettle.grid.arrays import Flags, Floats
from gridsettle.metering.cumulative_reads import register_energy
from gridsettle.metering.energy import Energy, assemble, gap_rows, unmeasured
from gridsettle.metering.estimation import ESTIMATES, Estimator
from gridsettle.metering.findings import NO_FILE, read_pieces
from gridsettle.metering.profile_estimates import ShapeEstimator, as_spans, gaps_for_shapes
from gridsettle.metering.revisions import usable_readings
from gridsettle.metering.shapes import Shapes
from gridsettle.metering.spans import START, intersect, merged, subtract, to_minute, within
from gridsettle.metering.spreading import (
    as_rates,
    connection_spans,
    covered,
    reading_rates,
    spread,
)
from gridsettle.stages.metering.long_readings import (
    file_order,
    long_history,
    long_month,
    short_readings,
)
from gridsettle.stages.metering.outputs import ScadaValues

# Readings this far into the next month can close a gap at the end of this one.
LONGEST_DAY = timedelta(hours=25)


@dataclass(frozen=True)
class Delivered:
    """A month's interval readings and SCADA values.

    measured: reads, part by part, a row for each connection and interval that has a reading.
    files: the files of those rows, by rank.
    hint: a sentence on what was quarantined, for a refusal.
    """

    measured: Callable[[], Iterable[pl.DataFrame]]
    files: list[str]
    scada: ScadaValues
    hint: str = ""


@dataclass(frozen=True)
class Filling:
    """What fills a month's intervals beside the interval readings.

    `readings` and `by_shape` are `RATES`; `files` extends the files of the interval readings.

    weights: each shape's weight in each minute of the month.
    by_series: `ESTIMATES` for the gaps in series of interval readings.
    overdue: the spans for which a long reading should have come.
    """

    readings: pl.DataFrame
    by_shape: pl.DataFrame
    weights: dict[str, Floats]
    by_series: pl.DataFrame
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
    missing = unmeasured(delivered.measured(), inputs.connections, period.count)

    active = readings.filter(unit="kWh")
    # A row without a profile may still hold the end of a reading, if it took a smart meter.
    inherited = active.unique("user_index", keep="last").select("user_index", of_reading="profile")
    profiled = (
        connections.join(inherited, on="user_index", how="left", maintain_order="left")
        .with_columns(profile=pl.coalesce("profile", "of_reading"))
        .drop("of_reading")
        .filter(pl.col("profile").is_not_null() | (pl.col("kind") == "unmetered"))
    )
    holes = as_spans(missing, profiled, period)
    gaps = subtract(holes, active, ["user_index"])
    history = inputs.once(long_history).history.readings.filter(unit="kWh")
    on_scada = list(delivered.scada.points("meter_power"))
    limit = inputs.settings.validation.max_meter_estimated_percent
    gaps = gaps_for_shapes(gaps, history, _recent_intervals(inputs, gaps), on_scada, limit)
    estimator = ShapeEstimator(inputs.month, shapes, history, file_order(inputs), delivered.hint)
    estimates = estimator.estimate(gaps, subtract(holes, gaps, ["user_index"]))

    missing &= ~covered(pl.concat([active, estimates.rates]), connections.height, period)
    names = pl.concat([readings, estimates.rates])["profile"].unique().sort()
    return Filling(
        readings,
        estimates.rates.sort(pl.all()),
        {name: shapes.by_minute(name, inputs.month) for name in names},
        _series_estimates(inputs, missing, delivered.scada),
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
    meters = gaps["meter_id"].unique()
    months = [inputs.month.plus(-1), inputs.month] if meters.len() else []
    for month in months:
        delivered, steps = short_readings(inputs, month, meters)
        rows = pl.concat([read_pieces(delivered.pieces("readings"), "readings"), steps.lazy()])
        spans.append(
            rows.filter(pl.col("meter_id").is_in(meters.implode()), pl.col("kwh").is_not_null())
            .with_columns(start=to_minute(pl.col("interval_start")))
            .select("meter_id", "start", stop=START + pl.col("minutes").fill_null(1))
            .collect()
        )
    return merged(pl.concat(spans), ["meter_id"])


def _series_estimates(inputs: MonthInputs, missing: Flags, scada: ScadaValues) -> pl.DataFrame:
    """Estimate gaps from the meters' own intervals. Only those meters are looked up around."""
    period = inputs.period
    scratch = inputs.snapshot.store.scratch
    gaps = gap_rows(missing, inputs.connections)
    if gaps.is_empty():
        return pl.DataFrame(schema=ESTIMATES)

    meters = gaps["meter_id"].unique().to_list()
    before = inputs.settings.period(inputs.month.plus(-1))
    window = replace(period, start=before.start, end=period.end + LONGEST_DAY)
    months = [inputs.month.plus(step) for step in (-1, 0, 1)]
    around = inputs.deliveries("meter", months)
    dials = read_pieces(around.pieces("registers"), "registers").filter(
        pl.col("meter_id").is_in(meters)
    )
    registers = register_energy(dials.collect(), window, scratch).readings
    with usable_readings(around.pieces("readings"), registers, window, scratch, meters) as database:
        history = sql.fetch(database, "ingest/active_readings")
    scada_kwh = {
        meter: rows["value"].to_numpy() * 1000 * period.interval_hours
        for meter, rows in scada.points("meter_power").items()
    }
    holidays = {day for month in months for day in inputs.settings.holidays_in(month.year)}
    rules = inputs.settings.validation.model_copy(update={"holidays": tuple(sorted(holidays))})
    return Estimator(period, window, rules).estimate(gaps, history, inputs.connections, scada_kwh)


def fill(inputs: MonthInputs, delivered: Delivered, filling: Filling) -> Energy:
    """Give every connection its energy in every interval, or refuse."""
    connections = inputs.connections
    period = inputs.period
    if (hopeless := filling.by_series.filter(pl.col("kwh").is_nan())).height:
        meters = connections[hopeless["user_index"].unique(maintain_order=True)]["meter_id"]
        raise SettlementError(
            f"Meter {first_few(meters)} lacks readings that nothing can stand in for, first at "
            f"{period.label(hopeless['slot'][0])}.{delivered.hint}",
            "Deliver them, or give the meter its valid_from and valid_to in meters.csv. If it is "
            "read by the day or the month, give it a profile there.",
            "inbox/meter",
        )
    return assemble(
        delivered.measured(),
        spread(pl.concat([filling.readings, filling.by_shape]), filling.weights, period),
        filling.by_series,
        connections,
        period.count,
        inputs.settings.validation.default_power_factor,
    )
