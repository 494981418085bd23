"""Each connection's energy in each interval, with how it was obtained."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from gridsettle.data_contracts.metering import REACTIVE_METHODS, Method
from gridsettle.grid.arrays import Flags, Floats
from gridsettle.metering.connections import active
from gridsettle.metering.findings import NO_FILE, interval_starts
from gridsettle.metering.interval_values import held_cells
from gridsettle.metering.spreading import Cells
from gridsettle.periods import Period

NO_PROFILE = -1
METERED, REGISTERED, OBSERVED, DEFAULT = range(len(REACTIVE_METHODS))


@dataclass(frozen=True)
class Energy:
    """A month's energy of some whole meters, and its origin.

    Every array is connections by intervals. Outside a connection's `active` intervals the energy is
    zero. `method` is a `Method`, `reactive_method` a place in `REACTIVE_METHODS`, and `file_rank`
    the value's file or `NO_FILE`.

    `profile` is the place in `profiles` of the shape that gave a value, or `NO_PROFILE`.
    """

    connections: pl.DataFrame
    active: Flags
    kwh: Floats
    kvarh: Floats
    method: NDArray[np.int8]
    reactive_method: NDArray[np.int8]
    file_rank: NDArray[np.int32]
    profile: NDArray[np.int32]
    profiles: list[str]

    def has_quality(self, quality: str) -> Flags:
        """Return where a value has this quality, such as "estimated"."""
        # The methods are in order of quality.
        methods = [method.value for method in Method if method.quality == quality]
        return (self.method >= methods[0]) & (self.method <= methods[-1]) & self.active

    def has_profile(self, name: str) -> Flags:
        """Return where a value was spread by this shape."""
        # NO_PROFILE counts from the end.
        is_named = np.array([*(profile == name for profile in self.profiles), False])
        return is_named[self.profile]


def assemble(
    measured: pl.DataFrame,
    spread: Iterable[Cells],
    estimates: pl.DataFrame,
    connections: pl.DataFrame,
    count: int,
    default_power_factor: float,
) -> Energy:
    """Put together interval readings, energy that is spread by shapes, and estimates for gaps.

    `measured` has the kwh, kvarh, method and file_rank of each interval in which a connection
    holds, with NaN where it is not known. `estimates` has `ESTIMATES`, whose user_index is a row of
    `connections`. `count` is the number of intervals. Missing kvarh comes from a power factor.
    """
    held = active(connections, count)

    def matrix(column: str, blank: int) -> NDArray[Any]:
        """Return a column of `measured` as connections by intervals."""
        values = measured[column].to_numpy(writable=True)
        if values.size == held.size:
            return values.reshape(held.shape)
        cells = np.full(held.shape, blank, values.dtype)
        cells[held] = values
        return cells

    energy = Energy(
        connections,
        held,
        kwh=matrix("kwh", 0),
        kvarh=matrix("kvarh", 0),
        method=matrix("method", 0),
        reactive_method=np.zeros(held.shape, np.int8),
        file_rank=matrix("file_rank", NO_FILE),
        profile=np.full(held.shape, NO_PROFILE, np.int32),
        profiles=[],
    )
    _add_spread(energy, spread)

    registered = connections["power_factor"].to_numpy()
    ratio, source = _reactive_ratios(energy.kwh, energy.kvarh, registered, default_power_factor)
    cells = estimates["user_index"].to_numpy(), estimates["slot"].to_numpy()
    energy.kwh[cells] = estimates["kwh"].to_numpy()
    energy.method[cells] = np.maximum(energy.method[cells], estimates["method"].to_numpy())

    lacking = np.isnan(energy.kvarh)
    if lacking.any():
        derived = ratio[:, None] * energy.kwh
        np.copyto(energy.kvarh, derived.round(9, out=derived), where=lacking)
        np.copyto(energy.reactive_method, source[:, None], where=lacking)
    return energy


def _add_spread(energy: Energy, spread: Iterable[Cells]) -> None:
    """Add to the cells that no interval reading gives. The worst method has to come last."""
    values = {"kWh": energy.kwh.ravel(), "kvarh": energy.kvarh.ravel()}
    free = {unit: np.isnan(cells) for unit, cells in values.items()}
    for cells in spread:
        open_cells = free[cells.unit][cells.flat_index]
        targets = cells.flat_index[open_cells]
        totals = values[cells.unit]
        totals[targets[np.isnan(totals[targets])]] = 0
        np.add.at(totals, targets, cells.energy[open_cells])
        if cells.unit == "kWh":
            if cells.profile not in energy.profiles:
                energy.profiles.append(cells.profile)
            energy.profile.ravel()[targets] = energy.profiles.index(cells.profile)
            energy.method.ravel()[targets] = cells.method
            np.maximum.at(energy.file_rank.ravel(), targets, cells.file_rank[open_cells])


def _reactive_ratios(
    kwh: Floats, kvarh: Floats, registered: Floats, default: float
) -> tuple[Floats, NDArray[np.int8]]:
    """Return kvarh per kWh for each connection, and which reactive method gave the figure.

    `kwh` and `kvarh` are connections by intervals, NaN where unknown. `registered` is each
    connection's power factor or NaN, and goes before the observed ratio and the `default`.
    """
    unknown = np.isnan(kvarh)
    lacking = np.flatnonzero(unknown.any(axis=1) & ~unknown.all(axis=1) & np.isnan(registered))
    p = kwh[lacking]
    q = kvarh[lacking]
    observed = np.full(registered.size, np.nan)
    # Least squares, because a prosumer's net energy, the obvious divisor, can be near zero.
    # Adding 0 * q leaves out the intervals in which q is unknown.
    with np.errstate(invalid="ignore"):
        observed[lacking] = np.nansum(p * q, axis=1) / np.nansum(p * p + 0 * q, axis=1)
    choices = [~np.isnan(registered), ~np.isnan(observed)]
    ratio = np.select(
        choices, [np.tan(np.arccos(registered)), observed], np.tan(np.arccos(default))
    )
    return ratio, np.select(choices, [REGISTERED, OBSERVED], DEFAULT).astype(np.int8)


def interval_rows(energy: Energy, names: list[str], period: Period) -> pl.DataFrame:
    """Return the rows of metering.intervals, with their text as codes.

    They are in order of connection and time, so that `active` puts a column back into its matrix.
    `names` has the files by rank.
    """
    held = energy.active
    connection = np.repeat(np.arange(len(held), dtype=np.uint32), held.sum(axis=1))
    starts = interval_starts(period)
    starts_us = np.broadcast_to(starts.to_physical().to_numpy(), held.shape)
    method = held_cells(energy.method, held)
    holders = energy.connections.select("meter_id", "account_id", "bus_id")
    return pl.DataFrame(
        {
            **{texts.name: _coded(texts).gather(connection) for texts in holders},
            "interval_start": pl.Series(held_cells(starts_us, held)).cast(starts.dtype),
            "kwh": held_cells(energy.kwh, held),
            "kvarh": held_cells(energy.kvarh, held),
            "quality": _labels([method.quality for method in Method], method),
            "method": _labels([method.name for method in Method], method),
            "reactive_method": _labels(
                list(REACTIVE_METHODS), held_cells(energy.reactive_method, held)
            ),
            # NO_FILE and NO_PROFILE count from the end.
            "source_file": _labels([*names, None], held_cells(energy.file_rank, held)),
            "profile": _labels([*energy.profiles, None], held_cells(energy.profile, held)),
        }
    )


def _coded(texts: pl.Series) -> pl.Series:
    return texts.cast(pl.Enum(texts.drop_nulls().unique(maintain_order=True)))


def _labels(texts: Sequence[str | None], places: NDArray[np.integer]) -> pl.Series:
    """Return the text at each of these places."""
    choices = _coded(pl.Series(texts, dtype=pl.String))
    if places.min() == places.max():
        return choices.gather([int(places[0])]).new_from_index(0, places.size)
    return choices.gather(places)
