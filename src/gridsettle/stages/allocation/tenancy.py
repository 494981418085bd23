"""Split what a meter owes at a peak among its accounts, by the time for which each held it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import polars as pl

from gridsettle.allocation.peak_shares import NOT_BILLED
from gridsettle.allocation.shares import Share
from gridsettle.grid.arrays import Floats, Indices
from gridsettle.stages.allocation.stretches import Stretch


@dataclass(frozen=True, eq=False)
class Tenancy:
    """Who held each meter in the time that is billed.

    `holdings` has a row for each meter_id and account_id, with the `hours` for which that account
    held the meter, on whatever bus, and their `part` of the meter's hours.
    """

    holdings: pl.DataFrame

    @classmethod
    def of(cls, stretches: Sequence[Stretch]) -> "Tenancy":
        """Return the tenancy over some stretches."""
        held = pl.concat(
            stretch.solved.connections.select("meter_id", "account_id", hours=stretch.hours_held)
            for stretch in stretches
        )
        hours = pl.col("hours")
        return cls(
            held.filter(hours > 0)
            .group_by("meter_id", "account_id")
            .sum()
            .sort("meter_id", "account_id")
            .with_columns(part=hours / hours.sum().over("meter_id"))
        )

    @cached_property
    def meters(self) -> pl.DataFrame:
        """The meters that are billed, in order, each with its `hours`."""
        return self.holdings.group_by("meter_id", maintain_order=True).agg(pl.col("hours").sum())

    @property
    def meter_hours(self) -> Floats:
        """For how long anybody held each of `meters`."""
        return self.meters["hours"].to_numpy()

    def places_of(self, rows: pl.DataFrame) -> Indices:
        """Return the place of each row's meter_id among `meters`, or NOT_BILLED."""
        places = rows["meter_id"].replace_strict(
            self.meters["meter_id"],
            pl.int_range(self.meters.height, eager=True),
            default=NOT_BILLED,
            return_dtype=pl.Int64,
        )
        return places.to_numpy()

    def split(self, share: Share) -> Share:
        """Turn a share of each of `meters` into one of each of `holdings`."""
        place = self.places_of(self.holdings)
        part = self.holdings["part"].to_numpy()
        return replace(
            share, amount=share.amount[place] * part, quantity=share.quantity[place] * part
        )
