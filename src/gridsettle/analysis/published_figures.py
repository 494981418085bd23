"""The published factors and rates behind a bill, band by band."""

from collections.abc import Iterator
from typing import Any

import polars as pl

from gridsettle.allocation.methods.published import FACTORS, TableOptions
from gridsettle.analysis.calculation import Calculation
from gridsettle.billing.rate_table import PublishedRates
from gridsettle.data_contracts.components import METHOD_POTS
from gridsettle.data_contracts.rates import DIRECTIONS
from gridsettle.engine.deliveries import Inbox
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.engine.snapshot import Snapshot
from gridsettle.site.tariffs import TariffPart
from gridsettle.stages.allocation.cells import is_injection
from gridsettle.stages.allocation.classes import classes_of
from gridsettle.stages.allocation.published_rates import published_table

CELL = ("meter_id", "class", "band", "direction")
BANDS: dict[str, Any] = {
    **dict.fromkeys(("tariff_id", "pot", *CELL, "figure"), pl.String),
    "value": pl.Float64,
    "quantity": pl.Float64,
    "unit": pl.String,
}
UNITS = {"loss_factor": "kWh", "rate_per_mwh": "kWh", "rate_per_mvarh": "kvarh"}


def published_figures(calculation: Calculation, intervals: pl.DataFrame) -> pl.DataFrame:
    """Return the `BANDS` of some rows of metering.intervals. Rates are as scaled."""
    settled = calculation.settled
    scales = settled.network_allocation.rate_scales
    frames = [pl.DataFrame(schema=BANDS)]
    if intervals.is_empty() or not (scales or FACTORS in settled.loss_allocation.method):
        return frames[0]
    snapshot = Snapshot.of_run(settled.store, settled.run)
    inputs = MonthInputs(Inbox(snapshot), settled.month, lambda month: None)
    for part in inputs.tariff_parts:
        cells = _cells(inputs, part, intervals, settled.intervals.connections)
        for pot, figure, table in _tables(inputs, part):
            pool = "network" if pot == "losses" else pot
            scale = scales.get(part.tariff.id, {}).get(pot, 1)
            rows = cells.select(
                *CELL,
                tariff_id=pl.lit(part.tariff.id),
                pot=pl.lit(pot),
                figure=pl.lit(figure),
                value=table.look_up(cells, figure, pool)[figure] * scale,
                quantity=UNITS[figure].lower(),
                unit=pl.lit(UNITS[figure]),
            )
            frames.append(rows.drop_nulls("value").filter(pl.col("quantity") != 0).select(*BANDS))
    return pl.concat(frames)


def _tables(inputs: MonthInputs, part: TariffPart) -> Iterator[tuple[str, str, PublishedRates]]:
    """Yield each pot that a tariff version bills on a table, each of its figures, and the table."""
    tariff = part.tariff
    if isinstance(options := tariff.losses.options, TableOptions):
        yield "losses", "loss_factor", published_table(inputs, options)
    for pool in METHOD_POTS:
        if isinstance(options := tariff.rule_of(pool).options, TableOptions):
            yield pool, "rate_per_mwh", published_table(inputs, options)
            yield pool, "rate_per_mvarh", published_table(inputs, options)


def _cells(
    inputs: MonthInputs, part: TariffPart, intervals: pl.DataFrame, connections: pl.DataFrame
) -> pl.DataFrame:
    """Return the kwh and kvarh of each `CELL` under one tariff version."""
    period = inputs.period
    own = connections.filter(pl.col("meter_id").is_in(intervals["meter_id"].unique().implode()))
    labels = own.select("meter_id", "first", "kind", classes_of(inputs, own))
    index = (pl.col("interval_start") - period.start).dt.total_minutes() // period.minutes
    rows = (
        intervals.select("meter_id", "kwh", "kvarh", first=index.cast(labels.schema["first"]))
        .filter(pl.col("first").is_between(part.first, part.stop - 1))
        .sort("first")
        .join_asof(labels.sort("first"), on="first", by="meter_id", check_sortedness=False)
    )
    bands = inputs.bands
    band = pl.Series(bands.names).gather(bands.index[rows["first"].to_numpy()])
    injects = is_injection(rows["kwh"].to_numpy(), (rows["kind"] == "generator").to_numpy())
    placed = rows.with_columns(
        band=band, direction=pl.Series(DIRECTIONS).gather(injects.astype(int))
    )
    return placed.group_by(CELL).agg(pl.col("kwh", "kvarh").sum()).sort(CELL)
