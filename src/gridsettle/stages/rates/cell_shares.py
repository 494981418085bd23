"""Take a method's shares apart by band and direction.

A method gives each connection one amount. So each connection is cut into several, which have its
energy in one cell and none in the others.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import polars as pl

from gridsettle.allocation.inputs import SolvedPeriod
from gridsettle.allocation.shares import Share
from gridsettle.grid.arrays import Floats, Indices
from gridsettle.site.bands import MonthBands
from gridsettle.stages.allocation.cells import Cells, cell_rows
from gridsettle.stages.allocation.portions import Given

# Takes a period, and the places of its intervals among those that the piece was given.
Allocate = Callable[[SolvedPeriod, Indices], list[Share]]


def shares_by_cell(
    given: Given, bands: MonthBands, allocate: Allocate, by_interval: bool
) -> pl.DataFrame:
    """Return a piece's `cell_rows` of the amounts on `active` and on `reactive` energy.

    A method whose shares add up `by_interval` gets one band at a time, which takes less memory.
    """
    connections = given.piece.meters.energy.connections
    band = bands.index[given.intervals]
    runs = [np.flatnonzero(band == own) for own in np.unique(band)]
    amounts = np.zeros((2, connections.height, len(bands.names), 2))
    for columns in runs if by_interval else [np.arange(band.size)]:
        period = given.period.select(columns)
        cells = Cells.of(bands, given.intervals[columns], connections, period.kwh)
        places, in_cells = _cut_into_cells(period, cells)
        for share in allocate(in_cells, columns) if in_cells.kwh.size else ():
            amounts[int(share.unit == "kvarh")][places] += share.amount
    return cell_rows(given.piece.users, bands, {"active": amounts[0], "reactive": amounts[1]})


def _cut_into_cells(period: SolvedPeriod, cells: Cells) -> tuple[tuple[Indices, ...], SolvedPeriod]:
    """Return the connection, band and direction of each cell with energy, and those as a period."""
    metered_kvarh = period.kvarh if period.metered_kvarh is None else period.metered_kvarh
    places = np.nonzero(cells.sums(np.abs(period.kwh) + np.abs(metered_kvarh)))
    connection, band, direction = places
    is_own = (cells.band == band[:, None]) & (cells.injects[connection] == direction[:, None])

    def own(energy: Floats) -> Floats:
        return energy[connection] * is_own

    return places, replace(
        period,
        point_of_connection=period.point_of_connection[connection],
        kwh=own(period.kwh),
        kvarh=own(period.kvarh),
        metered_kvarh=None if period.metered_kvarh is None else own(metered_kvarh),
    )
