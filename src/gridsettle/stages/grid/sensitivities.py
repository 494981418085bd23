"""Stage: loss factors and nodal prices."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from gridsettle.allocation.inputs import KWH_PER_MWH, linearised_loss_mw, peak_index
from gridsettle.allocation.methods.marginal import reconciliation_factor
from gridsettle.data_contracts.grid import BusIntervals, MeterIntervals, SystemIntervals
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.engine.stage import Computed, Stage
from gridsettle.engine.table_parts import WrittenParts, write_parts
from gridsettle.grid.arrays import Flags, Floats
from gridsettle.metering.connections import active
from gridsettle.metering.findings import interval_starts
from gridsettle.stages.grid.outputs import EnergyBalanceOutput, PowerFlowOutput, SensitivitiesOutput
from gridsettle.stages.grid.sections import GridPiece
from gridsettle.stages.grid.solved_piece import SolvedPiece
from gridsettle.stages.long_tables import by_meter, in_parts, long_table
from gridsettle.stages.metering.outputs import IntervalsOutput, PricesOutput
from gridsettle.warehouse.store import Store


@dataclass(frozen=True, eq=False)
class _PieceFactors:
    """A piece's rows, its part of the linearised loss, and the range of its active factors."""

    bus_rows: WrittenParts
    meter_rows: WrittenParts
    linearised_loss_mw: Floats
    lowest: float
    highest: float


def compute_sensitivities(
    inputs: MonthInputs,
    intervals: IntervalsOutput,
    prices: PricesOutput,
    power_flow: PowerFlowOutput,
    energy_balance: EnergyBalanceOutput,
) -> Computed[SensitivitiesOutput]:
    """Compute every bus's loss factors and nodal prices, and the system's totals."""
    period = inputs.period
    price = prices.price_per_mwh
    pieces = power_flow.pieces()
    found = list(power_flow.map(_piece_factors, pieces))
    linearised_mw = np.zeros(period.count)
    for piece, factors in zip(pieces, found, strict=True):
        linearised_mw[piece.intervals] += factors.linearised_loss_mw
    loss_mw = power_flow.loss_mw
    to_mw = 1 / KWH_PER_MWH / period.interval_hours
    system = power_flow.system.hstack(energy_balance.balance).with_columns(
        interval_start=interval_starts(period),
        price_per_mwh=price,
        demand_mw=pl.col("demand_kwh") * to_mw,
        generation_mw=pl.col("generation_kwh") * to_mw,
        surplus=price * (linearised_mw - loss_mw) * period.interval_hours,
        reconciliation_factor=reconciliation_factor(
            loss_mw, power_flow.no_load_loss_mw, linearised_mw
        ),
        is_peak=np.arange(period.count) == peak_index(power_flow.supply_mw),
    )
    return Computed(
        {
            BusIntervals: WrittenParts.joined(factors.bus_rows for factors in found),
            MeterIntervals: WrittenParts.joined(factors.meter_rows for factors in found),
            SystemIntervals: system,
            "linearised": pl.DataFrame({"loss_mw": linearised_mw}),
        },
        {
            "lowest_loss_factor": min(factors.lowest for factors in found),
            "highest_loss_factor": max(factors.highest for factors in found),
        },
    )


def _piece_factors(store: Store, piece: GridPiece) -> _PieceFactors:
    """Find a piece's loss factors, and write its rows."""
    solved = piece.solve(store)
    factors = solved.loss_factors
    month = piece.section.month
    return _PieceFactors(
        write_parts(store, month, BusIntervals, _bus_rows(solved)),
        write_parts(store, month, MeterIntervals, _meter_rows(solved)),
        linearised_loss_mw(factors, solved.grid.withdrawal_mva),
        float(factors.real.min()),
        float(factors.real.max()),
    )


def _null_unless(frame: pl.DataFrame, live: Flags, columns: list[str]) -> pl.DataFrame:
    if live.all():
        return frame
    return frame.with_columns(pl.when(pl.Series(live.ravel())).then(pl.col(columns)))


def _bus_rows(solved: SolvedPiece) -> Iterator[pl.DataFrame]:
    """Yield the rows of grid.bus_intervals. The first points are the buses."""
    period = solved.period
    live = solved.live_points
    buses = pl.DataFrame({"bus_id": solved.rows.bus_ids})
    for part in in_parts(buses.height, period):
        voltage = solved.bus_voltages.phasor_pu(part)
        own = solved.loss_factors[part]
        marginal = {"loss_factor_p": own.real, "loss_factor_q": own.imag}
        polar = {"vm_pu": np.abs(voltage), "va_degree": np.angle(voltage, deg=True)}
        frame = long_table(buses[part], period, polar | marginal)
        frame = _null_unless(frame, polar["vm_pu"] > 0, ["va_degree"])
        yield _null_unless(frame, live[part], list(marginal))


def _meter_rows(solved: SolvedPiece) -> Iterator[pl.DataFrame]:
    """Yield the rows of grid.meter_intervals."""
    period = solved.period
    meters = solved.meters
    connections = meters.energy.connections
    live = solved.live_points
    for part in by_meter(connections, period):
        points = meters.point_of_connection[part]
        own = solved.loss_factors[points]
        for connection, intervals in zip(*solved.overruled_kvarh, strict=True):
            if part.start <= connection < part.stop:
                own.imag[connection - part.start, intervals] = 0
        marginal = {"loss_factor_p": own.real, "loss_factor_q": own.imag}
        frame = long_table(connections[part].select("meter_id"), period, marginal)
        frame = _null_unless(frame, live[points] & meters.is_in_network[part, None], list(marginal))
        held = active(connections[part], period.count)
        yield frame if held.all() else frame.filter(held.ravel())


STAGE = Stage(
    SensitivitiesOutput,
    "Marginal loss factors, and nodal active and reactive prices, for every bus and interval.",
    compute_sensitivities,
    contracts=(BusIntervals, MeterIntervals, SystemIntervals),
)
