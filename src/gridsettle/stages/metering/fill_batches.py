"""A month's connections in batches of whole meters, each with all that fills its intervals."""

from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np
import polars as pl

from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.errors import SettlementError, first_few
from gridsettle.grid.arrays import Floats
from gridsettle.metering.energy import Energy, assemble
from gridsettle.metering.estimation import ESTIMATES
from gridsettle.metering.interval_values import unpacked
from gridsettle.metering.spreading import in_turns, spread
from gridsettle.periods import Period
from gridsettle.stages.long_tables import by_meter
from gridsettle.stages.metering.filling import Delivered, Filling
from gridsettle.stages.metering.outputs import MeasuredFile
from gridsettle.warehouse.store import Store

USER = pl.col("user_index")


@dataclass(frozen=True)
class FillBatch:
    """Some whole meters' connections, and what fills them.

    measured: each file with their interval readings, and which of its rows those are.
    rates: their rows of `in_turns`, and `weights` the shapes of those.
    estimates: the hashes of the files that may have `ESTIMATES` for them.
    """

    period: Period
    connections: pl.DataFrame
    measured: list[tuple[MeasuredFile, slice]]
    rates: pl.DataFrame
    weights: dict[str, Floats]
    estimates: list[str]
    default_power_factor: float

    def energy(self, store: Store) -> Energy:
        """Give each connection its energy in every interval."""
        measured = pl.concat(_read(store, file, rows) for file, rows in self.measured)
        estimates = store.get(self.estimates) if self.estimates else pl.DataFrame(schema=ESTIMATES)
        users = self.connections["user_index"]
        own_row = USER - users[0]
        return assemble(
            measured,
            spread(self.rates.with_columns(own_row), self.weights, self.period),
            estimates.filter(USER.is_between(users[0], users[-1])).with_columns(own_row),
            self.connections,
            self.period.count,
            self.default_power_factor,
        )


def _read(store: Store, file: MeasuredFile, rows: slice) -> pl.DataFrame:
    packed = pl.scan_parquet(store.table(file.sha256), glob=False)[rows].collect()
    return unpacked(packed, file.resolution)


def _between(
    files: list[MeasuredFile], first_row: int, stop_row: int
) -> list[tuple[MeasuredFile, slice]]:
    """Return the files that have these rows of the whole, each with its own rows among them."""
    edges = pairwise(accumulate((file.rows for file in files), initial=0))
    return [
        (file, slice(max(first_row, first) - first, min(stop_row, stop) - first))
        for file, (first, stop) in zip(files, edges, strict=True)
        if first < stop_row and first_row < stop
    ]


def fill_batches(inputs: MonthInputs, delivered: Delivered, filling: Filling) -> list[FillBatch]:
    """Return the month's batches in order, or refuse if any interval cannot be filled."""
    _require_estimates(inputs, delivered, filling)
    connections = inputs.connections
    rates = in_turns(pl.concat([filling.readings, filling.by_shape]))
    held = (connections["stop"] - connections["first"]).to_numpy()
    rows_before = np.concatenate([[0], held.cumsum(dtype=np.int64)])

    def batch(part: slice) -> FillBatch:
        ends = pl.Series([part.start, part.stop], dtype=pl.UInt32)
        own_rates = rates[slice(*rates["user_index"].search_sorted(ends, "left"))]
        return FillBatch(
            inputs.period,
            connections[part],
            _between(delivered.measured, int(rows_before[part.start]), int(rows_before[part.stop])),
            own_rates,
            {name: filling.weights[name] for name in own_rates["profile"].unique()},
            [
                file.sha256
                for file in filling.by_series
                if file.first < part.stop and part.start <= file.last
            ],
            inputs.settings.validation.default_power_factor,
        )

    return [batch(part) for part in by_meter(connections, inputs.period)]


def _require_estimates(inputs: MonthInputs, delivered: Delivered, filling: Filling) -> None:
    """Refuse the gaps for which nothing can stand in."""
    store = inputs.snapshot.store
    first_gaps = [
        store.get([file.sha256])
        .filter(pl.col("kwh").is_nan())
        .unique("user_index", keep="first", maintain_order=True)
        for file in filling.by_series
        if file.hopeless
    ]
    if first_gaps:
        hopeless = pl.concat(first_gaps)
        meters = inputs.connections["meter_id"].gather(hopeless["user_index"])
        raise SettlementError(
            f"Meter {first_few(meters)} lacks readings that nothing can stand in for, first at "
            f"{inputs.period.label(hopeless['slot'][0])}.{delivered.hint}",
            "Deliver them, or give the meter its valid_from and valid_to in meters.csv. If it is "
            "read by the day or the month, give it a profile there.",
            "inbox/meter",
        )
