"""A month's network charges by class, large meter, band and direction.

The charges are those that were billed. A locational one falls in the intervals in which it arose,
and a residual that is set at peaks in those. Any other follows the meter's energy.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import polars as pl

from gridsettle.allocation.method import NetworkMethod, Options
from gridsettle.allocation.methods.long_term import LONG_TERM
from gridsettle.allocation.methods.published import RATES
from gridsettle.billing.costs import total_cost
from gridsettle.data_contracts.components import (
    METHOD_POTS,
    locational_names,
    name_in_pot,
    names_in,
)
from gridsettle.errors import SettlementError
from gridsettle.periods import Month
from gridsettle.site.bands import MonthBands
from gridsettle.stages.allocation.assessments import Assessment
from gridsettle.stages.allocation.cells import energy_by_cell
from gridsettle.stages.allocation.peak_window import assessments_of
from gridsettle.stages.allocation.portions import Given, Question, answers
from gridsettle.stages.allocation.stretches import Stretch
from gridsettle.stages.grid.solved_month import SolvedMonth
from gridsettle.stages.rates.base_months import CELL, OWNER, BaseMonth, Version, summed
from gridsettle.stages.rates.cell_shares import shares_by_cell
from gridsettle.stages.rates.losses import WITH_A_TARIFF
from gridsettle.stages.rates.spreading import Way, spread

AMOUNTS = ("active", "reactive")
METER_CELLS = {
    **dict.fromkeys(("meter_id", *CELL), pl.String),
    **dict.fromkeys(AMOUNTS, pl.Float64),
}


def network_charges(month: BaseMonth, version: Version) -> Iterator[pl.DataFrame]:
    """Yield, for each pool that has a method, its `AMOUNTS` by pool, `OWNER` and `CELL`.

    The cell is null for a meter without energy in the month, such as one that a year trues up.
    """
    tariff = version.tariff
    billed = {
        pot.pot for pot in month.settled.network_allocation.pots if pot.tariff_id == tariff.id
    }
    connections = month.settled.intervals.connections
    owners = month.owners.with_columns(meter=connections["meter_id"]).drop("user_index")
    owner_of_meter = owners.unique("meter", keep="last", maintain_order=True)
    for pool in (pool for pool in METHOD_POTS if pool in billed):
        if (method := tariff.rule_of(pool).method) in (RATES, LONG_TERM):
            raise SettlementError(
                f"{month.settled.month} was billed on {method}, which is set in advance too.",
                WITH_A_TARIFF,
            )
        by_meter = _by_meter(month, version, pool).rename({"meter_id": "meter"})
        owned = by_meter.join(owner_of_meter, on="meter", how="left").drop("meter")
        yield summed(owned, *OWNER, *CELL).with_columns(pool=pl.lit(pool))


def _by_meter(month: BaseMonth, version: Version, pool: str) -> pl.DataFrame:
    """Return a pool's `METER_CELLS`, which add up to each meter's lines."""
    of_pool = (
        assessment
        for assessment in assessments_of(month.settled)
        if assessment.pool == pool and assessment.tariff_id == version.tariff.id
    )
    assessment = next(of_pool, None)
    basis = version.tariff.rule_of(pool).residual
    located = pl.DataFrame(schema=METER_CELLS)
    if assessment:
        basis = basis or assessment.method.residual.basis
        located = _located(month, assessment)

    def ways(energy: pl.DataFrame) -> list[Way]:
        """Spread by the energy that bears a residual, or else by any."""
        weights = energy.select("meter_id", *CELL, weight=pl.col("kwh").abs())
        bearing = weights if basis == "all" else weights.filter(direction="withdrawal")
        return [(bearing, ["meter_id"]), (weights, ["meter_id"])]

    by_energy = ways(_with_meter_ids(version.energy, version.stretch.solved))
    by_any_energy = by_energy[-1]
    lines = _billed(month, version, pool)
    parts = [located]
    if assessment and assessment.peaks:
        is_residual = pl.col("component") == name_in_pot("network_residual", pool)
        at_peaks = ways(_energy_at_peaks(month, assessment))
        residual = lines.filter(is_residual).select("meter_id", "active")
        parts.append(spread(residual, "active", [*at_peaks, *by_energy]))
        lines = lines.filter(~is_residual)
    is_locational = pl.col("component").is_in(locational_names(pool))
    for name in AMOUNTS:
        parts.append(spread(lines.filter(~is_locational).select("meter_id", name), name, by_energy))
        billed = lines.filter(is_locational).select("meter_id", name)
        left = pl.concat([billed, located.select("meter_id", -pl.col(name))])
        # On withdrawals alone, a generator's rounded cent would make a rate of its standby draw.
        parts.append(spread(left, name, [by_any_energy]))
    return pl.concat(parts, how="diagonal")


def _billed(month: BaseMonth, version: Version, pool: str) -> pl.DataFrame:
    """Return the meter_id, component and `AMOUNTS` of a pool's lines."""
    amount = pl.col("amount").cast(pl.Float64)
    is_reactive = pl.col("unit").is_in(["kvarh", "kvar"])
    return (
        month.settled.charges.scan_lines()
        .filter(pl.col("component").is_in(names_in(pool)), tariff_id=version.tariff.id)
        .select(
            "meter_id", "component", active=amount * ~is_reactive, reactive=amount * is_reactive
        )
        .collect()
    )


def _with_meter_ids(rows: pl.DataFrame, solved: SolvedMonth) -> pl.DataFrame:
    """Put each connection's meter_id in the place of its user_index."""
    meter_ids = solved.connections["meter_id"].gather(rows["user_index"])
    return rows.drop("user_index").with_columns(meter_ids)


def _energy_at_peaks(month: BaseMonth, assessment: Assessment) -> pl.DataFrame:
    """Return the meters' energy by cell at the network's peaks."""
    frames = []
    for peak in assessment.peaks:
        holder = assessment.solved_month(Month.parse(peak.month))
        stretch = Stretch(holder, slice(peak.interval, peak.interval + 1))
        energy = energy_by_cell(stretch, month.bands_in(holder.period))
        frames.append(_with_meter_ids(energy, holder))
    return pl.concat(frames)


def _located(month: BaseMonth, assessment: Assessment) -> pl.DataFrame:
    """Return the `METER_CELLS` of the method's own shares."""
    method = (assessment.method, assessment.options)
    frames = [pl.DataFrame(schema=METER_CELLS)]
    for portion in assessment.portions():
        ask = partial(_shares_in_piece, month.bands_in(portion.holder.period), *method)
        for answer in answers([Question(portion, ask)], method):
            frames.append(_with_meter_ids(answer.value, portion.holder).select(*METER_CELLS))
    located = summed(pl.concat(frames), "meter_id", *CELL)
    return located.with_columns(pl.col(AMOUNTS) * _months_part(month, assessment))


def _months_part(month: BaseMonth, assessment: Assessment) -> float:
    """Return the part of the assessed cost that the month bills. A true-up assesses the year's."""
    allocation = month.settled.network_allocation
    assessed = total_cost(assessment.steps)
    if not (allocation.trues_up and assessed):
        return 1
    pot = allocation.pot(assessment.pool, assessment.tariff_id)
    return pot.money.to_amount(pot.required_cents) / assessed


def _shares_in_piece(
    bands: MonthBands, method: NetworkMethod[Any], options: Options, given: Given
) -> pl.DataFrame:
    return shares_by_cell(
        given,
        bands,
        lambda period, columns: method.allocate(period, given.branch_cost[:, columns], options),
        method.by_interval,
    )
