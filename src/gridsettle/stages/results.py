"""A month's stored results, as the arrays that the numerics take."""

import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
from scipy import sparse

from gridsettle.allocation.inputs import SolvedPeriod
from gridsettle.billing.charges import Pot
from gridsettle.grid.arrays import Complexes, Flags, Floats, Indices
from gridsettle.grid.model.assembly import Switching, build_topology
from gridsettle.grid.model.balanced import Network
from gridsettle.grid.solve.time_series import BlockExecutor, GridSeries
from gridsettle.metering.connections import active
from gridsettle.periods import Month, Period
from gridsettle.warehouse.catalog import RunRecord, StageResult
from gridsettle.warehouse.store import Store


@dataclass
class Results:
    store: Store
    period: Period
    stage: Callable[[str], StageResult]
    executor: BlockExecutor | None = None

    @classmethod
    def of(cls, store: Store, run: RunRecord) -> "Results":
        period = Period.of(Month.parse(run.month), ZoneInfo(run.timezone), run.interval_minutes)
        return cls(store, period, run.stages.__getitem__)

    def table(self, stage: str, name: str, columns: Sequence[str] | None = None) -> pl.DataFrame:
        return self.store.get(self.stage(stage).tables[name], columns)

    def parts(
        self, stage: str, name: str, columns: Sequence[str] | None = None
    ) -> Iterator[pl.DataFrame]:
        return (self.store.get([part], columns) for part in self.stage(stage).tables[name])

    def fact(self, stage: str, name: str) -> Any:
        return self.stage(stage).facts[name]

    def matrix(self, stage: str, name: str, column: str) -> Floats:
        """A column of a table that has every element in every interval, element by element."""
        values = self.table(stage, name, [column])[column].fill_null(0).to_numpy()
        return values.reshape(-1, self.period.count)

    def remember(self, **computed: object) -> None:
        """Spare later stages from reading back what a stage still has in memory."""
        vars(self).update(computed)

    def pots(self, stage: str) -> list[Pot]:
        return [Pot(**pot) for pot in self.fact(stage, "pots")]

    def pot(self, stage: str, name: str, tariff_id: str) -> Pot:
        found = (pot for pot in self.pots(stage) if (pot.pot, pot.tariff_id) == (name, tariff_id))
        return next(found, Pot(tariff_id, name, 0))

    @cached_property
    def connections(self) -> pl.DataFrame:
        return self.table("intervals", "users")

    @cached_property
    def energy(self) -> tuple[Floats, Floats]:
        """kWh and kvarh, connections by intervals."""
        held = active(self.connections, self.period.count)
        rows = self.table("intervals", "metering.intervals", ["kwh", "kvarh"])
        kwh, kvarh = np.zeros(held.shape), np.zeros(held.shape)
        kwh[held], kvarh[held] = rows["kwh"].to_numpy(), rows["kvarh"].to_numpy()
        return kwh, kvarh

    def bus_of_connection(self, bus_ids: Sequence[str]) -> Indices:
        """One on an unknown bus has no energy, or the power flow refused it: any row will do."""
        row_of = {bus_id: row for row, bus_id in enumerate(bus_ids)}
        return np.array([row_of.get(bus_id, 0) for bus_id in self.connections["bus_id"]], np.int64)

    def withdrawal_mva(self, bus_ids: Sequence[str]) -> Complexes:
        rows = self.bus_of_connection(bus_ids)
        per_mw = np.full(rows.size, 1 / 1000 / self.period.interval_hours)
        gather = sparse.csr_array((per_mw, (rows, np.arange(rows.size))), (len(bus_ids), rows.size))
        withdrawal = np.empty((len(bus_ids), self.period.count), complex)
        withdrawal.real, withdrawal.imag = (gather @ energy for energy in self.energy)
        return withdrawal

    def scada(self, measures: str) -> dict[str, pl.DataFrame]:
        """The intervals of each point of one kind, by its element."""
        rows = self.table("scada", "metering.scada_intervals").filter(measures=measures)
        return {
            str(key[0]): one for key, one in rows.partition_by("element_id", as_dict=True).items()
        }

    @cached_property
    def networks(self) -> list[Network]:
        return [
            Network.from_records(json.loads(text))
            for text in self.table("power_flow", "networks")["records"]
        ]

    @cached_property
    def bus_ids(self) -> list[str]:
        return bus_ids_of(self.networks)

    @cached_property
    def branch_ids(self) -> list[str]:
        return branch_ids_of(self.networks)

    @cached_property
    def system(self) -> pl.DataFrame:
        return self.table("power_flow", "system")

    @cached_property
    def branch_exists(self) -> Flags:
        """Branches by intervals: is it in the model then in force?"""
        held = [
            np.isin(self.branch_ids, [b.branch_id for b in one.branches]) for one in self.networks
        ]
        return np.column_stack(held)[:, self.system["network"].to_numpy()]

    @cached_property
    def grid(self) -> GridSeries:
        topologies = tuple(
            build_topology(
                self.networks[index], Switching(closed, taps), self.bus_ids, self.branch_ids
            )
            for index, closed, taps in self.fact("power_flow", "states")
        )
        return GridSeries(
            topologies,
            self.system["topology"].to_numpy() - 1,
            self.withdrawal_mva(self.bus_ids),
            self._complex("power_flow", "voltages", "real", "imaginary"),
            executor=self.executor,
        )

    def _complex(self, stage: str, name: str, real: str, imaginary: str) -> Complexes:
        values = self.matrix(stage, name, real).astype(complex)
        values.imag = self.matrix(stage, name, imaginary)
        return values

    def study_with(self, loss_factors: Complexes) -> SolvedPeriod:
        return SolvedPeriod(
            grid=self.grid,
            interval_hours=self.period.interval_hours,
            bus_of_connection=self.bus_of_connection(self.bus_ids),
            kwh=self.energy[0],
            kvarh=self.energy[1],
            price_per_mwh=self.table("prices", "metering.prices")["price_per_mwh"].to_numpy(),
            supply_mw=self.system["supply_mw"].to_numpy(),
            loss_mw=self.system["loss_mw"].to_numpy(),
            no_load_loss_mw=self.system["no_load_loss_mw"].to_numpy(),
            loss_factors=loss_factors,
        )

    @cached_property
    def study(self) -> SolvedPeriod:
        return self.study_with(
            self._complex("sensitivities", "grid.bus_intervals", "loss_factor_p", "loss_factor_q")
        )


def bus_ids_of(networks: Sequence[Network]) -> list[str]:
    return sorted({bus.bus_id for network in networks for bus in network.buses})


def branch_ids_of(networks: Sequence[Network]) -> list[str]:
    return sorted({branch.branch_id for network in networks for branch in network.branches})
