"""Estimates for the gaps in series of interval readings. Only those meters are looked up around."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import timedelta
from itertools import pairwise

import polars as pl

from gridsettle import sql
from gridsettle.digests import buffer_digest
from gridsettle.engine.deliveries import Selection
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.engine.stage import frame_digest
from gridsettle.grid.arrays import Floats
from gridsettle.metering.batches import AFTER_ALL, MeterRange, PieceIndex, StoredRange
from gridsettle.metering.cumulative_reads import register_energy
from gridsettle.metering.estimation import Estimator, gap_rows
from gridsettle.metering.revisions import usable_readings
from gridsettle.metering.spans import START, STOP, bounds
from gridsettle.stages.metering.outputs import ScadaValues
from gridsettle.stages.metering.remembered import Kept, contents, memo_name, remembered
from gridsettle.warehouse.store import Store

# Readings this far into the next month can close a gap at the end of this one.
LONGEST_DAY = timedelta(hours=25)
# A batch has the meters of this many intervals. It reads three months of each.
BATCH_INTERVALS = 150_000


@dataclass(frozen=True)
class EstimateFile:
    """A file of `ESTIMATES` in order, for connections from `first` to `last`.

    `hopeless` is true if nothing can stand in for one of its gaps.
    """

    sha256: str
    first: int
    last: int
    hopeless: bool


@dataclass(frozen=True)
class _Batch:
    """Some meters' runs of intervals to estimate, their connections, and their data around."""

    estimator: Estimator
    gaps: pl.DataFrame
    connections: pl.DataFrame
    readings: StoredRange
    dials: StoredRange
    scada_kwh: dict[str, Floats]


def series_estimates(
    inputs: MonthInputs, spans: pl.DataFrame, scada: ScadaValues
) -> list[EstimateFile]:
    """Estimate spans of whole intervals, each with a user_index, from their meters' other readings.

    The files follow from the estimates alone, and are kept while the deliveries around stay.
    """
    if spans.is_empty():
        return []
    period = inputs.period
    origin = bounds(period)[0]
    gaps = spans.sort("user_index", "start").select(
        "user_index",
        meter_id=pl.lit(inputs.connections["meter_id"]).gather(pl.col("user_index")),
        first=(START - origin) // period.minutes,
        stop=(STOP - origin) // period.minutes,
    )
    connections = inputs.connections.select("meter_id", "first", "stop").join(
        gaps, on="meter_id", how="semi", maintain_order="left"
    )
    around = inputs.deliveries("meter", [inputs.month.plus(step) for step in (-1, 0, 1)])
    estimator = _estimator(inputs, around)
    scada_kwh = {
        meter: rows["value"].to_numpy() * 1000 * period.interval_hours
        for meter, rows in scada.points("meter_power").items()
    }

    def estimate() -> Kept:
        batches = _batches(estimator, gaps, connections, around, scada_kwh)
        files = list(inputs.inbox.executor.map(_estimate, batches))
        hashes = [file.sha256 for file in files]
        return Kept({"estimates": hashes}, {"files": [vars(file) for file in files]})

    name = memo_name(
        inputs,
        __name__,
        [frame_digest(gaps), frame_digest(connections)],
        contents(around),
        estimator.rules.model_dump(),
        {meter: buffer_digest(kwh.data) for meter, kwh in scada_kwh.items()},
    )
    kept = remembered(inputs, name, f"the estimate of {inputs.month}'s gaps", estimate)
    return [EstimateFile(**file) for file in kept.facts["files"]]


def _estimator(inputs: MonthInputs, around: Selection) -> Estimator:
    """Return the month's estimator, with the holidays of the months around."""
    period = inputs.period
    settings = inputs.settings
    before = settings.period(inputs.month.plus(-1))
    window = replace(period, start=before.start, end=period.end + LONGEST_DAY)
    holidays = {day for month in around.months for day in settings.holidays_in(month.year)}
    rules = settings.validation.model_copy(update={"holidays": tuple(sorted(holidays))})
    return Estimator(period, window, rules)


def _batches(
    estimator: Estimator,
    gaps: pl.DataFrame,
    connections: pl.DataFrame,
    around: Selection,
    scada_kwh: dict[str, Floats],
) -> Iterator[_Batch]:
    """Cut the meters by their number alone, so that no delivery moves the files' hashes."""
    readings = PieceIndex(around.pieces("readings"))
    dials = PieceIndex(around.pieces("registers"))
    meter_ids = gaps["meter_id"].unique(maintain_order=True)
    firsts = meter_ids.gather_every(max(BATCH_INTERVALS // estimator.month.count, 1))
    for ends in pairwise([*firsts, AFTER_ALL]):
        meters = MeterRange(*ends)
        yield _Batch(
            estimator,
            meters.rows_of(gaps),
            meters.rows_of(connections),
            readings.within(meters),
            dials.within(meters),
            {meter: scada_kwh[meter] for meter in meters.among(meter_ids) if meter in scada_kwh},
        )


def _estimate(store: Store, batch: _Batch) -> EstimateFile:
    """Estimate a batch's gaps, and store the estimates."""
    window = batch.estimator.window
    meters = batch.gaps["meter_id"].unique()
    steps = register_energy(batch.dials.scan_only(meters).collect(), window, store.scratch).readings
    readings = pl.concat([batch.readings.scan_only(meters).collect(), steps])
    with usable_readings(readings, window, store.scratch) as database:
        history = sql.fetch(database, "ingest/active_readings")
    estimates = batch.estimator.estimate(
        gap_rows(batch.gaps), history, batch.connections, batch.scada_kwh
    )
    users = estimates["user_index"]
    return EstimateFile(store.put(estimates), users[0], users[-1], estimates["kwh"].is_nan().any())
