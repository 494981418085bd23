"""The methods `factors` and `rates`: metered energy at figures that a table sets in advance."""

from dataclasses import replace

import numpy as np
import polars as pl

from gridsettle.allocation.inputs import KWH_PER_MWH
from gridsettle.allocation.method import Options
from gridsettle.allocation.methods.published import (
    HIGHEST_FACTOR,
    LOWEST_FACTOR,
    RatesOptions,
    TableOptions,
)
from gridsettle.allocation.shares import Share, total
from gridsettle.billing.costs import total_cost
from gridsettle.billing.rate_table import PublishedRates
from gridsettle.data_contracts.rates import DIRECTIONS, RateTable
from gridsettle.digests import digest
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.engine.stage import frame_digest
from gridsettle.errors import SettlementError, first_few
from gridsettle.site.folder import RATES_FOLDER
from gridsettle.stages.allocation.billed_pools import BilledPool, Lines, Pool
from gridsettle.stages.allocation.cells import energy_by_cell
from gridsettle.stages.allocation.classes import classes_of, require_class_column
from gridsettle.stages.allocation.stretches import Stretch


def table_sources(inputs: MonthInputs, options: Options) -> dict[str, str]:
    """Hash the table and the month's bands, if these are the options of a method that has one."""
    if not isinstance(options, TableOptions):
        return {}
    table = published_table(inputs, options)
    bands = inputs.bands
    return {
        table.name: frame_digest(table.rows.drop("source_row")),
        "bands": digest(bands.names, bands.index.tolist()),
    }


def published_table(inputs: MonthInputs, options: TableOptions) -> PublishedRates:
    """Read and check a method's table, and note it for the lineage."""
    return inputs.once(_read_table, options.table)


def _read_table(inputs: MonthInputs, name: str) -> PublishedRates:
    snapshot = inputs.snapshot
    if name not in snapshot.files:
        tables = [other for other in snapshot.under(RATES_FOLDER) if not other.endswith(".html")]
        raise SettlementError(
            f"The tariff bills on {name}, and the site has no such file.",
            f"Put the table in the site's folder {RATES_FOLDER}, where there is "
            f"{first_few(tables) or 'none'}. `gridsettle factors` writes one.",
            "tariffs",
        )
    inputs.consulted.add(name)
    records = snapshot.records_in(name, RateTable)
    return PublishedRates.of(name, records, inputs.bands.names, snapshot.meters["meter_id"])


def _cells_with(
    inputs: MonthInputs, stretch: Stretch, table: PublishedRates, value: str, pool: str = "network"
) -> tuple[pl.DataFrame, list[str]]:
    """Return the stretch's `energy_by_cell`, and notes on the table's rows that it does not use.

    Each cell has its meter_id and class, and the table's `value` with its source_row.
    """
    require_class_column(inputs.snapshot)
    connections = stretch.solved.connections
    labels = connections.select("user_index", "meter_id", classes_of(inputs, connections))
    classes = labels["class"].drop_nulls().unique(maintain_order=True).to_list()
    table.refuse_misspelt_classes(classes)
    cells = energy_by_cell(stretch, inputs.bands)
    cells = cells.join(labels, on="user_index", maintain_order="left")
    found = table.required(cells, value, pool)
    return cells.hstack(found), table.notes_on_unused_rows(cells, classes, value, pool)


def _share(
    component: str, stretch: Stretch, cells: pl.DataFrame, amount: pl.Expr, unit: str = "kWh"
) -> Share:
    """Add up an amount and the energy of some cells, for each of the month's connections."""
    count = stretch.solved.connections.height
    users = cells["user_index"].to_numpy()
    amounts = cells.select(amount.fill_null(0)).to_series().to_numpy() / KWH_PER_MWH
    quantities = cells[unit.lower()].to_numpy()
    return Share(
        component,
        np.bincount(users, amounts, count).astype(float),
        np.bincount(users, quantities, count).astype(float),
        unit,
    )


def at_loss_factors(
    inputs: MonthInputs, stretch: Stretch, options: TableOptions
) -> tuple[list[Share], list[str]]:
    """Charge price x kWh x (factor - 1). Return the shares, and notes on the table."""
    table = published_table(inputs, options)
    cells, notes = _cells_with(inputs, stretch, table, "loss_factor")
    factor = pl.col("loss_factor")
    for row in cells.filter(~factor.is_between(LOWEST_FACTOR, HIGHEST_FACTOR)).head(1).to_dicts():
        raise table.refusal(
            row,
            f"A loss factor cannot be {row['loss_factor']:g}.",
            f"It is from {LOWEST_FACTOR} to {HIGHEST_FACTOR:g}. For losses of 4%, write 1.04.",
        )
    return [_share("loss_use", stretch, cells, pl.col("kwh_times_price") * (factor - 1))], notes


def at_rates(inputs: MonthInputs, pool: Pool) -> BilledPool:
    """Charge each MWh and Mvarh at its rate. The pot then comes to what those bring in."""
    options = pool.rule.options
    assert isinstance(options, RatesOptions)
    stretch = pool.window.current
    name = pool.pot.pot
    table = published_table(inputs, options)
    cells, notes = _cells_with(inputs, stretch, table, "rate_per_mwh", name)
    cells = cells.with_columns(table.look_up(cells, "rate_per_mvarh", name)["rate_per_mvarh"])
    scale = options.scale if isinstance(options.scale, float) else _to_revenue(table, pool)
    active = scale * pl.col("kwh") * pl.col("rate_per_mwh")
    shares = [
        _share(f"network_rate_{direction}", stretch, cells.filter(direction=direction), active)
        for direction in DIRECTIONS
    ]
    reactive = scale * pl.col("kvarh") * pl.col("rate_per_mvarh")
    priced = cells.filter(pl.col("rate_per_mvarh") != 0)
    shares.append(_share("network_rate_reactive", stretch, priced, reactive, "kvarh"))
    pot = replace(pool.pot, priced_cents=pool.pot.money.to_cents(total(shares)))
    billed = BilledPool.of(pool, pot, [Lines(shares, stretch.solved.connections)])
    if scale != 1:
        notes.append(f"Tariff {pot.tariff_id} scales the rates of {name} by {scale:.6f}.")
    return replace(billed, notes=notes, rate_scale=scale)


def _to_revenue(table: PublishedRates, pool: Pool) -> float:
    """Return the pool's cost over what its rates bring in on the table's own energy.

    That does not depend on the month's readings, so it is known in advance.
    """
    rows = table.rows.filter(pool=pool.pot.pot)
    energy_of = {"rate_per_mwh": "mwh", "rate_per_mvarh": "mvarh"}
    for rate, energy in energy_of.items():
        for row in rows.filter(pl.col(rate) != 0, pl.col(energy).is_null()).head(1).to_dicts():
            raise table.refusal(
                row,
                f'scale = "revenue" needs the {energy} that this row was set on.',
                "Fill it in, or give the tariff's scale as a number.",
            )
    stretch = pool.window.current
    period = stretch.solved.period
    year = period.year_from(pool.tariff.year_start(stretch.month))
    revenue = pl.sum_horizontal(pl.col(rate) * pl.col(energy) for rate, energy in energy_of.items())
    hours = pl.col("hours").fill_null(year.count * period.interval_hours)
    revenue_per_hour = rows.select((revenue / hours).sum()).item()
    if revenue_per_hour <= 0:
        raise SettlementError(
            f"Its rates of {pool.pot.pot} bring in nothing, so they cannot be scaled to a revenue.",
            "Correct the rates or their energy, or give the tariff's scale as a number.",
            table.name,
        )
    cost_per_hour = total_cost(pool.steps) / (stretch.days.size * period.interval_hours)
    return cost_per_hour / revenue_per_hour
