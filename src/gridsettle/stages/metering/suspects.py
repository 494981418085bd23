"""Look for a month's suspect meters, by batches. Whether they matter is for the whole month."""

from dataclasses import dataclass

import polars as pl

from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.grid.arrays import Floats
from gridsettle.metering.batches import PieceIndex, StoredRange
from gridsettle.metering.dials import rising_intervals
from gridsettle.metering.directions import missing_channels, withdrawing_generators
from gridsettle.metering.findings import Piece
from gridsettle.metering.jumps import meter_jumps
from gridsettle.metering.suspects import MonthEvidence
from gridsettle.metering.totals import TOTALS, long_totals
from gridsettle.periods import Period
from gridsettle.site.settings import Validation
from gridsettle.warehouse.store import Store

BATCH_METERS = 50_000
BATCH_TOTALS = 400_000


@dataclass(frozen=True)
class Found:
    """A batch's `SUSPECTS` for each check, and its share of the `MonthScale`."""

    rising: pl.DataFrame
    jumps: pl.DataFrame
    reversed: pl.DataFrame
    missing: pl.DataFrame
    expected_kwh: Floats
    file_sizes: pl.DataFrame


@dataclass(frozen=True)
class _Batch:
    """A range of meters, with its totals in the month and in the one before."""

    period: Period
    period_before: Period
    rules: Validation
    meters: pl.DataFrame
    long_readings: pl.DataFrame
    totals: StoredRange
    totals_before: StoredRange


def find_suspects(
    inputs: MonthInputs,
    meters: pl.DataFrame,
    long_readings: pl.DataFrame,
    totals: list[str],
    totals_before: list[str],
) -> list[Found]:
    """Return what each batch finds. The frames are in order of meter, and the totals are hashes."""
    store = inputs.snapshot.store
    now = PieceIndex([Piece(0, store.table(sha256)) for sha256 in totals])
    before = PieceIndex([Piece(0, store.table(sha256)) for sha256 in totals_before])
    batches = (
        _Batch(
            inputs.period,
            inputs.settings.period(inputs.month.plus(-1)),
            inputs.settings.validation,
            stored.meters.rows_of(meters),
            stored.meters.rows_of(long_readings),
            stored,
            before.within(stored.meters),
        )
        for stored in now.cut(meters["meter_id"], BATCH_METERS, BATCH_TOTALS)
    )
    return list(inputs.inbox.executor.map(_find, batches))


def _find(store: Store, batch: _Batch) -> Found:
    """Run the checks on a batch of meters."""
    is_billed = pl.col("meter_id").is_in(batch.meters["meter_id"].implode())

    def totals(stored: StoredRange, period: Period) -> pl.DataFrame:
        intervals = stored.scan(TOTALS).filter(is_billed).select(*TOTALS).collect()
        return pl.concat([intervals, long_totals(batch.long_readings, period)])

    evidence = MonthEvidence(
        batch.period,
        batch.rules,
        batch.meters,
        totals(batch.totals, batch.period),
        totals(batch.totals_before, batch.period_before),
        batch.long_readings.filter(unit="kWh"),
    )
    return Found(
        rising_intervals(evidence),
        meter_jumps(evidence),
        withdrawing_generators(evidence),
        missing_channels(evidence),
        evidence.expected_kwh,
        evidence.file_sizes,
    )
