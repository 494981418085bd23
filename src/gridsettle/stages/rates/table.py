"""Add up the months, and divide losses and network charges by energy."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import polars as pl

from gridsettle.allocation.inputs import KWH_PER_MWH
from gridsettle.allocation.methods.published import HIGHEST_FACTOR, LOWEST_FACTOR
from gridsettle.data_contracts.base import conform
from gridsettle.data_contracts.rates import DIRECTIONS, RateTable
from gridsettle.errors import SettlementError, first_few
from gridsettle.stages.rates.base_months import CELL, OWNER, BaseMonth, summed
from gridsettle.stages.rates.choices import Choices
from gridsettle.stages.rates.losses import LOSSES_BY
from gridsettle.stages.rates.network import AMOUNTS, network_charges
from gridsettle.stages.rates.spreading import spread

KEY = (*OWNER, *CELL)
ENERGY = ("kwh", "kvarh", "absolute_kvarh")
# Enough for a table to return a large utility's month to the cent.
DECIMALS = 9
# Where leading and lagging energy cancel further, their net cannot bear a rate.
LEAST_NET_REACTIVE = 0.5
KWH = pl.col("kwh")
FACTOR = pl.when(KWH != 0).then(1 + pl.col("loss_kwh") / KWH)


@dataclass(frozen=True, eq=False)
class Sums:
    """The months' `ENERGY`, loss_kwh, and each pool's charges. All are by `KEY`."""

    energy: pl.DataFrame
    losses: pl.DataFrame
    charges: pl.DataFrame
    hours: float

    @classmethod
    def of(cls, months: Iterable[BaseMonth], method: str) -> "Sums":
        """Go through the months, of which only one is open at a time."""
        energy = []
        losses = []
        charges: list[pl.DataFrame] = []
        hours = 0.0
        for month in months:
            hours += month.settled.period.count * month.settled.period.interval_hours
            for version in month.versions():
                energy.append(month.by_owner(version.energy).select(*KEY, *ENERGY))
                losses.append(LOSSES_BY[method](month, version))
                charges += network_charges(month, version)
        return cls(
            summed(pl.concat(energy), *KEY),
            summed(pl.concat(losses), *KEY),
            summed(pl.concat(charges), "pool", *KEY),
            hours,
        )


def rate_rows(sums: Sums, choices: Choices, bands: Sequence[str]) -> tuple[pl.DataFrame, list[str]]:
    """Return the rows of a `RateTable`, and what its user should know of them."""
    if not sums.energy.filter(KWH != 0).height:
        raise SettlementError("No meter has any energy in these months.", "Choose others.")
    factors, notes = _loss_factors(sums, choices)
    frames = []
    for (pool,), charges in sums.charges.group_by("pool", maintain_order=True):
        rates = _rates(sums.energy, charges).with_columns(pool=pl.lit(pool))
        if pool == "network":
            rates = rates.join(factors, on=KEY, how="left", nulls_equal=True).drop("pool")
        frames.append(rates)
    rows = (
        pl.concat(frames, how="diagonal")
        .with_columns(hours=sums.hours)
        .with_columns(pl.col(pl.Float64).round(DECIMALS).replace(-0.0, 0.0))
    )
    if "pool" not in rows.columns:
        rows = rows.with_columns(pool=None)
    rows = conform(RateTable, rows)
    order = (pl.col("band").cast(pl.Enum(bands)), pl.col("direction").cast(pl.Enum(DIRECTIONS)))
    rows = rows.sort("pool", "meter_id", "class", *order)
    return rows, [*notes, *_gaps(rows, bands)]


def _with_energy(energy: pl.DataFrame, amounts: pl.DataFrame) -> pl.DataFrame:
    """Put some amounts beside the energy of the same `KEY`."""
    return summed(pl.concat([energy, amounts], how="diagonal"), *KEY)


def _onto_energy(rows: pl.DataFrame, name: str) -> pl.DataFrame:
    """Move an amount that has no kWh beside it onto those of its owner, or else of everyone."""
    weights = rows.select(*KEY, weight=KWH.abs())
    ways = [(weights, key) for key in ([*OWNER, "direction"], OWNER, [])]
    moved = spread(rows.filter(KWH == 0).select(*KEY, name), name, ways)
    kept = rows.with_columns(pl.col(name) * (KWH != 0))
    return _with_energy(kept, moved).drop_nulls(CELL)


def _table_rows(rows: pl.DataFrame) -> pl.DataFrame:
    """Add up sums to a row for each class and each large meter, by cell.

    A class that has only large meters in a cell gets their sums, for newcomers. Such a row is
    `spare`.
    """
    rows = rows.filter((KWH != 0) | (pl.col("absolute_kvarh") != 0))
    is_large = pl.col("meter_id").is_not_null()
    no_name = pl.lit(None, pl.String)
    classes = rows.filter(~is_large)
    large = summed(rows.filter(is_large).with_columns(no_name.alias("class")), *KEY)
    spare = summed(rows.filter(is_large).with_columns(meter_id=no_name), *KEY)
    spare = spare.join(classes, on=("class", *CELL), how="anti")
    billed = pl.concat([classes, large]).with_columns(spare=False)
    return pl.concat([billed, spare.with_columns(spare=True)])


def _loss_factors(sums: Sums, choices: Choices) -> tuple[pl.DataFrame, list[str]]:
    """Return the loss_factor of each row of the table, and a note on any that had to be held."""
    rows = _with_energy(sums.energy, sums.losses)
    bounds = (LOWEST_FACTOR, HIGHEST_FACTOR)
    if choices.method == "allocated":
        rows = _onto_energy(rows, "loss_kwh")
    rows = _table_rows(rows)
    if choices.cap:
        bounds = (max(2 - choices.cap, LOWEST_FACTOR), choices.cap)
    beyond = rows.filter(~FACTOR.is_between(*bounds))
    factor = FACTOR.clip(*bounds)
    if choices.method == "allocated" and beyond.height:
        factor = _with_excess_shared(rows, factor)
    notes = []
    if beyond.height:
        names = first_few(_described(row) for row in beyond.iter_rows(named=True))
        notes.append(f"These factors are held within {bounds[0]:g} to {bounds[1]:g}: {names}.")
    return rows.select(*KEY, loss_factor=factor), notes


def _with_excess_shared(rows: pl.DataFrame, held: pl.Expr) -> pl.Expr:
    """Return factors with which the other withdrawals bear the loss that `held` ones go without."""
    billed = rows.filter(~pl.col("spare"))
    excess_kwh = billed.select(((FACTOR - held) * KWH).sum()).item()
    bears = (held == FACTOR) & (KWH > 0)
    bearing_kwh = billed.select(KWH.filter(bears).sum()).item()
    raised = held + pl.when(bears).then(excess_kwh / (bearing_kwh or 1)).otherwise(0)
    return raised.clip(LOWEST_FACTOR, HIGHEST_FACTOR)


def _rates(energy: pl.DataFrame, charges: pl.DataFrame) -> pl.DataFrame:
    """Return one pool's rates, and the energy that they are set on."""
    rows = _with_energy(energy, charges.select(*KEY, *AMOUNTS))
    kvarh = pl.col("kvarh")
    bears_rate = kvarh.abs() > LEAST_NET_REACTIVE * pl.col("absolute_kvarh")
    rows = rows.with_columns(
        active=pl.col("active") + pl.col("reactive") * ~bears_rate,
        reactive=pl.col("reactive") * bears_rate,
    )
    is_billed = ~pl.col("spare")
    return _table_rows(_onto_energy(rows, "active")).select(
        *KEY,
        rate_per_mwh=pl.when(KWH != 0).then(KWH_PER_MWH * pl.col("active") / KWH),
        rate_per_mvarh=pl.when(kvarh != 0)
        .then(KWH_PER_MWH * pl.col("reactive") / kvarh)
        .otherwise(0),
        mwh=KWH * is_billed / KWH_PER_MWH,
        mvarh=kvarh * is_billed / KWH_PER_MWH,
    )


def _described(row: dict[str, object]) -> str:
    owner = f"meter {row['meter_id']}" if row["meter_id"] else f"class {row['class']}"
    return f"{row['direction']} of {owner} in {row['band']}"


def _gaps(rows: pl.DataFrame, bands: Sequence[str]) -> Iterator[str]:
    """Yield a note on the cells that have no energy, where the class has some in that direction."""
    of_classes = rows.drop_nulls(["class", "loss_factor"])
    present = set(of_classes.select("class", "direction", "band").rows())
    directions = of_classes.select("class", "direction").unique(maintain_order=True).rows()
    lacking = [
        f"{direction} of class {name} in {band}"
        for (name, direction), band in product(directions, bands)
        if (name, direction, band) not in present
    ]
    if lacking:
        yield (
            f"These had no energy, and so have no figures: {first_few(lacking)}. A month that "
            "needs one is refused until you add its row."
        )
