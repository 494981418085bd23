"""Each connection's energy in each interval, with how it was obtained."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from gridsettle.data_contracts.metering import REACTIVE_METHODS, Method
from gridsettle.grid.arrays import Flags, Floats
from gridsettle.metering.connections import active
from gridsettle.metering.findings import interval_starts
from gridsettle.periods import Period

NO_FILE = -1
METERED, REGISTERED, OBSERVED, DEFAULT = range(len(REACTIVE_METHODS))


@dataclass(frozen=True)
class Energy:
    """Connections by intervals. Outside a connection's own intervals everything is zero."""

    connections: pl.DataFrame
    active: Flags
    kwh: Floats
    kvarh: Floats
    method: NDArray[np.int8]
    reactive_method: NDArray[np.int8]
    file_rank: NDArray[np.int32]

    def has_quality(self, quality: str) -> Flags:
        return np.array([one.quality == quality for one in Method])[self.method] & self.active


def gaps_in(
    measured: Iterable[pl.DataFrame], connections: pl.DataFrame, count: int
) -> pl.DataFrame:
    missing = active(connections, count)
    for known in map(pl.DataFrame.drop_nulls, measured):
        missing[known["user_index"].to_numpy(), known["slot"].to_numpy()] = False
    connection, slot = np.nonzero(missing)
    return connections[connection].select("user_index", "meter_id", slot=pl.Series(slot))


def assemble(
    measured: Iterable[pl.DataFrame],
    estimates: pl.DataFrame,
    connections: pl.DataFrame,
    count: int,
    default_power_factor: float,
) -> Energy:
    held = active(connections, count)
    kwh, kvarh = np.zeros(held.shape), np.where(held, np.nan, 0)
    method, file_rank = np.zeros(held.shape, np.int8), np.full(held.shape, NO_FILE, np.int32)
    for part in measured:
        at = part["user_index"].to_numpy(), part["slot"].to_numpy()
        kwh[at], kvarh[at] = part["kwh"].to_numpy(), part["kvarh"].to_numpy()
        method[at] = part["method"].fill_null(0).to_numpy()
        file_rank[at] = part["file_rank"].fill_null(NO_FILE).to_numpy()

    ratio, source = _reactive_ratios(
        kwh, kvarh, connections["power_factor"].to_numpy(), default_power_factor
    )
    at = estimates["user_index"].to_numpy(), estimates["slot"].to_numpy()
    kwh[at] = estimates["kwh"].to_numpy()
    method[at] = np.maximum(method[at], estimates["method"].to_numpy())

    reactive_method = np.zeros(held.shape, np.int8)
    connection, slot = np.nonzero(np.isnan(kvarh))
    kvarh[connection, slot] = (ratio[connection] * kwh[connection, slot]).round(9)
    reactive_method[connection, slot] = source[connection]
    return Energy(connections, held, kwh, kvarh, method, reactive_method, file_rank)


def _reactive_ratios(
    kwh: Floats, kvarh: Floats, registered: Floats, default: float
) -> tuple[Floats, NDArray[np.int8]]:
    """kvarh per kWh for each connection that lacks some, and where the figure comes from."""
    lacking = np.flatnonzero(np.isnan(kvarh).any(axis=1))
    p, q = kwh[lacking], kvarh[lacking]
    observed = np.full(registered.size, np.nan)
    # Least squares, because a prosumer's net energy, the obvious divisor, can be near zero.
    with np.errstate(invalid="ignore"):
        observed[lacking] = np.nansum(p * q, axis=1) / np.nansum(p * p + 0 * q, axis=1)
    choices = [~np.isnan(registered), ~np.isnan(observed)]
    ratio = np.select(
        choices, [np.tan(np.arccos(registered)), observed], np.tan(np.arccos(default))
    )
    return ratio, np.select(choices, [REGISTERED, OBSERVED], DEFAULT).astype(np.int8)


def interval_rows(
    energy: Energy, names: list[str], period: Period, connections: slice
) -> pl.DataFrame:
    """In order of connection and time, so that `active` puts a column back into its matrix."""
    energy = Energy(*(field[connections] for field in vars(energy).values()))
    held = energy.active
    connection, slot = np.nonzero(held)
    method = energy.method[held]
    return energy.connections.select("meter_id", "account_id", "bus_id")[connection].with_columns(
        interval_start=interval_starts(period).gather(slot),
        kwh=energy.kwh[held],
        kvarh=energy.kvarh[held],
        quality=pl.Series([one.quality for one in Method]).gather(method),
        method=pl.Series([one.name for one in Method]).gather(method),
        reactive_method=pl.Series(list(REACTIVE_METHODS)).gather(energy.reactive_method[held]),
        source_file=pl.Series([*names, None], dtype=pl.String).gather(energy.file_rank[held]),
    )
