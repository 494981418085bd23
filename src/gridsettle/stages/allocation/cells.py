"""Energy by *cell*: a time band and a direction. Factors and rates are set and billed by those."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from gridsettle.data_contracts.rates import DIRECTIONS
from gridsettle.grid.arrays import Flags, Floats, Indices
from gridsettle.site.bands import MonthBands
from gridsettle.stages.allocation.stretches import PieceEnergy, Stretch

ENERGY_SUMS = ("kwh", "kvarh", "absolute_kvarh", "kwh_times_price")


def is_injection(kwh: Floats, is_generator: Flags) -> Flags:
    """Say which energies inject. An idle interval may have kvarh, and a generator's then does."""
    return np.where(kwh == 0, is_generator, kwh < 0)


@dataclass(frozen=True, eq=False)
class Cells:
    """Which cell each value of a matrix of connections by intervals is in."""

    band: Indices
    injects: Flags
    band_count: int

    @classmethod
    def of(
        cls, bands: MonthBands, intervals: slice | Indices, connections: pl.DataFrame, kwh: Floats
    ) -> "Cells":
        """Place the `kwh` of some intervals of a month."""
        is_generator = (connections["kind"] == "generator").to_numpy()
        injects = is_injection(kwh, is_generator[:, None])
        return cls(bands.index[intervals], injects, len(bands.names))

    def sums(self, values: Floats) -> Floats:
        """Add up connections by intervals, to connections by bands by `DIRECTIONS`."""
        in_band = np.equal.outer(self.band, np.arange(self.band_count)).astype(float)
        withdrawn = np.where(self.injects, 0, values) @ in_band
        injected = np.where(self.injects, values, 0) @ in_band
        return np.stack([withdrawn, injected], axis=-1)


def cell_rows(users: Indices, bands: MonthBands, sums: dict[str, Floats]) -> pl.DataFrame:
    """Return user_index, band, direction and some `Cells.sums`, wherever one is not zero."""
    connection, band, direction = np.nonzero(np.any(list(sums.values()), axis=0))
    return pl.DataFrame(
        {
            "user_index": pl.Series(users[connection], dtype=pl.UInt32),
            "band": pl.Series(bands.names).gather(band),
            "direction": pl.Series(DIRECTIONS).gather(direction),
            **{name: values[connection, band, direction] for name, values in sums.items()},
        }
    )


def added_up(pieces: list[pl.DataFrame]) -> pl.DataFrame:
    """Add up the pieces' `cell_rows`."""
    key = ("user_index", "band", "direction")
    return pl.concat(pieces).group_by(key).agg(pl.exclude(key).sort().sum()).sort(key)


def energy_by_cell(stretch: Stretch, bands: MonthBands) -> pl.DataFrame:
    """Return the `cell_rows` of `ENERGY_SUMS` in a stretch."""
    work = partial(_energy_rows, bands, stretch.solved.prices.price_per_mwh)
    return added_up([rows for _, rows in stretch.of_energy(work)])


def _energy_rows(bands: MonthBands, price_per_mwh: Floats, energy: PieceEnergy) -> pl.DataFrame:
    cells = Cells.of(bands, energy.intervals, energy.connections, energy.kwh)
    sums = (
        cells.sums(energy.kwh),
        cells.sums(energy.kvarh),
        cells.sums(np.abs(energy.kvarh)),
        cells.sums(energy.kwh * price_per_mwh[energy.intervals]),
    )
    users = energy.connections["user_index"].to_numpy()
    return cell_rows(users, bands, dict(zip(ENERGY_SUMS, sums, strict=True)))
