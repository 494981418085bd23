"""The settled months on which a table is set, with each connection's class."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import polars as pl

from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.engine.snapshot import Snapshot
from gridsettle.errors import SettlementError, first_few
from gridsettle.metering.connections import connections_in
from gridsettle.periods import Period
from gridsettle.site.bands import MonthBands, check_bands
from gridsettle.site.tariffs import Tariff
from gridsettle.stages.allocation.cells import energy_by_cell
from gridsettle.stages.allocation.classes import classes_of
from gridsettle.stages.allocation.stretches import Stretch
from gridsettle.stages.rates.choices import Choices
from gridsettle.stages.settled_month import SettledMonth

# What a row of the table is for. meter_id is null but for a large meter.
OWNER = ("class", "meter_id")
CELL = ("band", "direction")


@dataclass(frozen=True, eq=False)
class Version:
    """The stretch of a month under one tariff version, and its `energy_by_cell`."""

    tariff: Tariff
    stretch: Stretch
    energy: pl.DataFrame


@dataclass(frozen=True, eq=False)
class BaseMonth:
    """A settled month, and the `inputs` that it was settled from.

    Bands and classes are those of the site's files `today`. They move no power flow, so they may be
    drawn up long after the month was closed.
    """

    settled: SettledMonth
    inputs: MonthInputs
    today: Snapshot
    large_meters: Sequence[str]

    def bands_in(self, period: Period) -> MonthBands:
        """Return the bands of this month, or of an earlier one that holds a peak."""
        settings = self.today.settings
        try:
            check_bands(settings.bands, period.minutes)
        except ValueError as error:
            problem = f"{self.settled.month} was settled in intervals that the bands cut through."
            raise SettlementError(problem, f"{error}.", "site.toml") from None
        return settings.bands_in(period)

    @cached_property
    def bands(self) -> MonthBands:
        return self.bands_in(self.settled.period)

    @cached_property
    def owners(self) -> pl.DataFrame:
        """Each connection's user_index and `OWNER`."""
        settled = self.settled.intervals.connections
        as_settled = settled.get_column("class", default=pl.Series([None] * settled.height))
        listed = connections_in(self.today.meters, self.settled.period)
        connections = settled.select("user_index", "meter_id", "bus_id", "first").join_asof(
            listed.select("meter_id", "first", "class", is_listed=True),
            on="first",
            by="meter_id",
            check_sortedness=False,
        )
        own_class = pl.when("is_listed").then("class").otherwise(as_settled.cast(pl.String))
        return connections.select(
            "user_index",
            classes_of(self.inputs, connections.with_columns(own_class)),
            pl.when(pl.col("meter_id").is_in(self.large_meters)).then("meter_id"),
        )

    def versions(self) -> Iterator[Version]:
        """Yield the month's stretches under each tariff version."""
        for part in self.inputs.tariff_parts:
            stretch = Stretch(self.settled.solved, part.intervals)
            yield Version(part.tariff, stretch, energy_by_cell(stretch, self.bands))

    def by_owner(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Add up some `cell_rows` by `OWNER` and `CELL`."""
        owned = rows.join(self.owners, on="user_index", maintain_order="left").drop("user_index")
        return summed(owned, *OWNER, *CELL)


def summed(rows: pl.DataFrame, *key: str) -> pl.DataFrame:
    """Add up the other columns by a key, to the same bits whatever the rows' order."""
    return rows.group_by(key).agg(pl.exclude(key).sort().sum()).sort(key)


def large_meters(months: Iterable[SettledMonth], choices: Choices) -> list[str]:
    """Return the ids of the meters that get figures of their own."""
    large: set[str] = set()
    unseen = set(choices.meters)
    for settled in months:
        meter_ids = settled.intervals.connections["meter_id"]
        peaks = Stretch(settled.solved, slice(0, settled.period.count)).own_peaks
        withdraws_much = peaks.demand_kw >= choices.large_kw
        injects_much = peaks.generation_kw >= choices.large_injection_kw
        large.update(meter_ids.filter(withdraws_much | injects_much))
        unseen.difference_update(meter_ids.filter(meter_ids.is_in(list(unseen))))
    if unseen:
        raise SettlementError(
            f"There is no meter {first_few(sorted(unseen))} in these months.",
            "Check the id in meters.csv.",
        )
    return sorted({*large, *choices.meters})
