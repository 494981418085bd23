"""The kWh of loss that each class and large meter is held to cause, by each method."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from gridsettle.allocation.inputs import KWH_PER_MWH
from gridsettle.allocation.method import LossMethod, Options
from gridsettle.allocation.methods.marginal import RECONCILED
from gridsettle.allocation.registry import LOSS_METHODS, loss_method
from gridsettle.data_contracts.rates import DIRECTIONS
from gridsettle.errors import SettlementError
from gridsettle.grid.arrays import Flags, Floats
from gridsettle.periods import Month
from gridsettle.site.bands import MonthBands
from gridsettle.stages.allocation.cells import Cells, added_up, cell_rows
from gridsettle.stages.allocation.portions import Given, Portion, Question, answers
from gridsettle.stages.grid.section_grid import LoadedBlock
from gridsettle.stages.grid.sections import GridPiece
from gridsettle.stages.grid.solving import solve_block
from gridsettle.stages.rates.base_months import CELL, OWNER, BaseMonth, Version
from gridsettle.stages.rates.cell_shares import shares_by_cell
from gridsettle.stages.rates.spreading import spread
from gridsettle.warehouse.store import Store

# Substitution solves the months again for each class and large meter.
MOST_SUBSTITUTED = 200
LOSS_ROWS = {**dict.fromkeys((*OWNER, *CELL), pl.String), "loss_kwh": pl.Float64}
WITH_A_TARIFF = "Name a tariff whose methods follow the power flows, with --tariff."


def allocated_losses(month: BaseMonth, version: Version) -> pl.DataFrame:
    """Return `LOSS_ROWS` by the tariff's loss method. They add up to the losses of each band."""
    tariff = version.tariff
    if tariff.losses.method not in LOSS_METHODS:
        raise SettlementError(
            f"{month.settled.month} was billed on {tariff.losses.method}, which allocates no loss.",
            WITH_A_TARIFF,
        )
    method = loss_method(tariff.losses.method, tariff.edition)
    # Marginal shares come to about twice the loss, and could not add up to the supply.
    method = RECONCILED if method.yields_surplus else method
    located = _ask(month, version, partial(_allocated, month.bands, method, tariff.losses.options))
    left = (
        pl.concat([_losses_by_band(month, version), located.select("band", -pl.col("loss_kwh"))])
        .group_by("band", maintain_order=True)
        .sum()
    )
    energy = month.by_owner(version.energy).select(*OWNER, *CELL, weight=pl.col("kwh").abs())
    bearers = energy if tariff.losses.residual == "all" else energy.filter(direction="withdrawal")
    shared = spread(left, "loss_kwh", [(bearers, ["band"]), (energy, ["band"])])
    return pl.concat([located, shared], how="diagonal").select(*LOSS_ROWS)


def marginal_losses(month: BaseMonth, version: Version) -> pl.DataFrame:
    """Return `LOSS_ROWS` of kWh x dLoss/dP."""
    return _ask(month, version, partial(_marginal, month.bands))


def _ask(month: BaseMonth, version: Version, ask: partial[pl.DataFrame]) -> pl.DataFrame:
    """Add up each piece's `cell_rows` of loss_kwh."""
    question = Question(Portion(version.stretch.solved, version.stretch.intervals), ask)
    return month.by_owner(added_up([answer.value for answer in answers([question])]))


def _losses_by_band(month: BaseMonth, version: Version) -> pl.DataFrame:
    """Return the band and the loss_kwh of each of a version's intervals."""
    intervals = version.stretch.intervals
    loss_mwh = month.settled.power_flow.loss_mw[intervals] * month.settled.period.interval_hours
    band = pl.Series(month.bands.names).gather(month.bands.index[intervals])
    return pl.DataFrame({"band": band, "loss_kwh": loss_mwh * KWH_PER_MWH})


def _allocated(
    bands: MonthBands, method: LossMethod[Any], options: Options, given: Given
) -> pl.DataFrame:
    # At a price of 1 for each kWh, a method's amounts are kWh.
    unit_price = np.full(given.intervals.size, float(KWH_PER_MWH))
    in_kwh = replace(given, period=replace(given.period, price_per_mwh=unit_price))
    rows = shares_by_cell(in_kwh, bands, lambda period, _: method.allocate(period, options), True)
    return rows.select("user_index", *CELL, loss_kwh=pl.col("active") + pl.col("reactive"))


def _marginal(bands: MonthBands, given: Given) -> pl.DataFrame:
    period = given.period
    cells = Cells.of(bands, given.intervals, given.piece.meters.energy.connections, period.kwh)
    loss_kwh = period.kwh * period.loss_factors.real[period.point_of_connection]
    return cell_rows(given.piece.users, bands, {"loss_kwh": cells.sums(loss_kwh)})


def substituted_losses(month: BaseMonth, version: Version) -> pl.DataFrame:
    """Return `LOSS_ROWS` of the losses with each owner's energy, less those without it."""
    owner_count = month.owners.n_unique(OWNER)
    if owner_count > MOST_SUBSTITUTED:
        raise SettlementError(
            f"Substitution solves each month again for every class and large meter. There are "
            f"{owner_count:,}, and the limit is {MOST_SUBSTITUTED}.",
            "Raise the power from which a meter is large, or choose another method.",
        )
    power_flow = month.settled.power_flow
    work = partial(_substituted, month.bands, month.owners, version.stretch.intervals)
    rows = [row for found in power_flow.map(work, power_flow.pieces()) for row in found]
    return pl.DataFrame(rows, LOSS_ROWS, orient="row")


def _substituted(
    bands: MonthBands, owners: pl.DataFrame, stretch: slice, store: Store, piece: GridPiece
) -> list[tuple[Any, ...]]:
    """Return a piece's rows. Switches, taps and capacitors stay where they were."""
    intervals = np.arange(piece.intervals.start, piece.intervals.stop)
    counts = (intervals >= stretch.start) & (intervals < stretch.stop)
    if not counts.any():
        return []
    block = piece.load(store)
    energy = block.meters.energy
    cells = Cells.of(bands, intervals, energy.connections, energy.kwh)
    month = piece.section.month
    actual_kwh = _loss_kwh(month, block)
    rows = []
    for (class_name, meter_id), direction, gone in _removals(block, cells, owners):
        lesser = replace(energy, kwh=energy.kwh * ~gone, kvarh=energy.kvarh * ~gone)
        try:
            without = replace(block, meters=replace(block.meters, energy=lesser))
            caused_kwh = actual_kwh - _loss_kwh(month, without)
        except SettlementError as error:
            who = f"meter {meter_id}" if meter_id else f"class {class_name}"
            problem = f"Without the {direction} of {who}: {error.problem}"
            raise SettlementError(problem, "Choose another method.", error.where) from None
        by_band = np.bincount(cells.band[counts], caused_kwh[counts], len(bands.names))
        rows += [
            (class_name, meter_id, band, direction, kwh)
            for band, kwh in zip(bands.names, by_band, strict=True)
        ]
    return rows


def _removals(
    block: LoadedBlock, cells: Cells, owners: pl.DataFrame
) -> Iterator[tuple[tuple[Any, ...], str, Flags]]:
    """Yield each `OWNER` and direction that has energy, and where it is in the block."""
    connections = block.meters.energy.connections
    own = owners[connections["user_index"]].with_row_index("connection")
    for owner, rows in own.group_by(OWNER, maintain_order=True):
        is_member = np.isin(np.arange(connections.height), rows["connection"].to_numpy())
        for injects, direction in enumerate(DIRECTIONS):
            gone = is_member[:, None] & (cells.injects == injects) & block.meters.carrying
            if gone.any():
                yield owner, direction, gone


def _loss_kwh(month: Month, block: LoadedBlock) -> Floats:
    """Solve a block, and return its loss in each interval."""
    loss_mw = solve_block(month, block).system_flows().loss_mw
    return loss_mw * block.meters.energy.period.interval_hours * KWH_PER_MWH


LOSSES_BY = {
    "allocated": allocated_losses,
    "marginal": marginal_losses,
    "substitution": substituted_losses,
}
