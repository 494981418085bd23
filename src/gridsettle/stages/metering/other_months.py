"""What a reading that spans months needs to know of each of them, from that month's inputs alone.

That is the residual load, and how a supply meter's reading divides among the months.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import polars as pl

from gridsettle.digests import buffer_digest, digest
from gridsettle.engine.code_version import stage_code_digest
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.engine.stage import frame_digest
from gridsettle.errors import SettlementError
from gridsettle.grid.arrays import Floats
from gridsettle.metering.energy import Energy
from gridsettle.metering.findings import Flag, file_name
from gridsettle.metering.residual import residual_load
from gridsettle.metering.shapes import RESIDUAL, Shapes
from gridsettle.metering.spans import START, STOP, bounds, describe_span, months_of
from gridsettle.metering.supply import measure_supply, on_grid, supply_rows
from gridsettle.periods import Month
from gridsettle.stages.grid.network_model import dated_networks, supply_buses_in
from gridsettle.stages.grid.solving import network_sources, solve_month
from gridsettle.stages.metering.fill_batches import fill_batches
from gridsettle.stages.metering.filling import Delivered, plan_filling
from gridsettle.stages.metering.long_readings import file_order, long_month, site_shapes
from gridsettle.stages.metering.outputs import ConnectionEnergy
from gridsettle.stages.metering.readings import month_of_readings, supply_meters
from gridsettle.stages.metering.scada import month_of_scada


def _first_guess(inputs: MonthInputs) -> Iterator[Energy]:
    """Yield the month's energy by batches, with a flat residual load, which needs no network."""
    readings = inputs.once(month_of_readings)
    scada = inputs.once(month_of_scada).values
    delivered = Delivered(readings.measured, readings.gaps, readings.files, scada)
    shapes = replace(
        inputs.once(site_shapes),
        residual=lambda month: np.ones(inputs.settings.period(month).count),
    )
    for batch in fill_batches(inputs, delivered, plan_filling(inputs, delivered, shapes)):
        yield batch.energy(inputs.snapshot.store)


def residual_kwh(inputs: MonthInputs) -> Floats:
    """Return the residual load of each interval; NaN where the supply is not measured in it."""
    period = inputs.period
    scada = inputs.once(month_of_scada).values
    scada_mw = scada.supply_mw
    unknown = np.full(period.count, np.nan)
    if not scada_mw and not inputs.deliveries("meter").parts:
        return unknown
    readings = inputs.once(month_of_readings).supply
    if not scada_mw and readings.is_empty():
        return unknown
    dated = dated_networks(inputs)
    in_force = [
        (
            supply_buses_in(inputs.snapshot.model(name)).to_list(),
            dated.index(period.count) == index,
        )
        for index, name in enumerate(dated.names)
    ]
    supply_mw = measure_supply(supply_meters(inputs), readings, scada_mw, in_force, period).mw
    batches = list(_first_guess(inputs))
    guessed_kwh = np.concatenate([batch.kwh for batch in batches])
    guessed_kvarh = np.concatenate([batch.kvarh for batch in batches])
    residual = np.concatenate([batch.has_profile(RESIDUAL) for batch in batches])
    del batches

    def computed_kwh(kwh: Floats, kvarh: Floats) -> Floats:
        """Return the supply in each interval that a power flow finds for these energies."""
        solved = solve_month(
            inputs, scada, ConnectionEnergy(inputs.connections, period, kwh, kvarh)
        )
        return solved.system_flows().supply_mw * 1000 * period.interval_hours

    # It takes several power flows of the month, and `status` asks for it too.
    arrays = (guessed_kwh, guessed_kvarh, residual, supply_mw)
    key = digest(
        RESIDUAL,
        str(inputs.month),
        [buffer_digest(array.data) for array in arrays],
        [frame_digest(inputs.connections), frame_digest(scada.rows)],
        network_sources(inputs),
        stage_code_digest(__name__),
    )
    store = inputs.snapshot.store
    if (known := store.recall(f"memos/{key}.json")) is None:
        supply_kwh = supply_mw * 1000 * period.interval_hours
        load = residual_load(guessed_kwh, guessed_kvarh, residual, supply_kwh, computed_kwh)
        known = pl.Series(load).fill_nan(None).to_list()
        store.remember(f"memos/{key}.json", known)
    return np.array(known, float)


def shapes_with_residual(inputs: MonthInputs, used: dict[Month, Floats]) -> Shapes:
    """Return the site's shapes. `used` collects each month's residual load, as it is asked for."""

    def residual(month: Month) -> Floats:
        """Return a month's residual load in kWh, never below zero."""
        try:
            used[month] = inputs.of_month(month).once(residual_kwh)
        except SettlementError as error:
            if month == inputs.month:
                raise
            problem = f"The residual profile needs {month} too. {error.problem}"
            raise SettlementError(problem, error.remedy, error.where) from None
        return used[month].clip(0)

    return replace(inputs.once(site_shapes), residual=residual)


def supply_readings(
    inputs: MonthInputs, by_interval: pl.DataFrame
) -> tuple[pl.DataFrame, list[Flag]]:
    """Return metering.supply_readings, from the interval readings and the long ones, and flags.

    A long reading counts unless intervals cover all of its time in the month.
    """
    period = inputs.period
    long = on_grid(inputs.once(long_month).supply, period)
    long = long.with_columns(source_file=file_name("file_rank", file_order(inputs)))
    first, stop = bounds(period)
    shares = []
    flags: list[Flag] = []
    for row in long.iter_rows(named=True):
        whole = (row["reading_start"], row["reading_stop"])
        part = (max(row["start"], first), min(row["stop"], stop))
        share = 1.0 if part == whole else _share_by_energy(inputs, part, whole)
        if share is None:
            share = (part[1] - part[0]) / (whole[1] - whole[0])
            detail = f"Its reading {describe_span(*whole, period.zone)} is divided by time."
            flags.append(("supply_divided_by_time", row["meter_id"], None, detail))
        shares.append(share)
    long = long.with_columns(
        pl.col("start", "stop").clip(first, stop),
        kwh=pl.col("value") * pl.Series(shares, dtype=pl.Float64),
    )
    return supply_rows(by_interval, long.filter(START < STOP), supply_meters(inputs), period), flags


def _share_by_energy(
    inputs: MonthInputs, part: tuple[int, int], whole: tuple[int, int]
) -> float | None:
    """Return the share that `part` of a supply reading's time has in all meters' net energy.

    There is none if a month cannot be filled yet, or if the net energy changes direction.
    """

    def net_kwh(month: Month, start: int, stop: int) -> float:
        """Return the net energy of all meters in the part of a span that is in the month."""
        other = inputs.of_month(month)
        minutes_in = np.array([start, stop]) - bounds(other.period)[0]
        first, last = minutes_in.clip(0) // other.period.minutes
        return float(other.once(_net_kwh)[first:last].sum())

    span = pl.DataFrame({"start": whole[0], "stop": whole[1]})
    try:
        parts = np.array(
            [net_kwh(month, *whole) for month in months_of(span, inputs.settings.zone)]
        )
    except SettlementError:
        return None
    if not ((parts > 0).all() or (parts < 0).all()):
        return None
    return net_kwh(inputs.month, *part) / float(parts.sum())


def _net_kwh(inputs: MonthInputs) -> Floats:
    """Return all meters' net energy in each interval, added up row by row across the batches."""
    net_kwh = np.zeros(inputs.period.count)
    for batch in _first_guess(inputs):
        net_kwh = np.vstack([net_kwh, batch.kwh]).sum(axis=0)
    return net_kwh
