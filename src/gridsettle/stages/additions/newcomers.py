"""The connections and the energy that a case adds to a month."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from gridsettle.engine.deliveries import Inbox
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.errors import SettlementError, suggest
from gridsettle.grid.arrays import Complexes, Flags, Floats
from gridsettle.periods import Month, Period
from gridsettle.planning.daily_shapes import rooftop_kwh
from gridsettle.site.additions import Addition, Additions
from gridsettle.stages.additions.cases import Case, Unit
from gridsettle.stages.additions.unit_energy import kwh_per_kw, solar_kwh_per_kw
from gridsettle.stages.allocation.classes import bus_voltages_kv
from gridsettle.stages.allocation.stretches import Stretch
from gridsettle.stages.settled_month import SettledMonth

LOW_VOLTAGE_KV = 1.0
KIND_OF_METER = {"wind": "generator", "solar": "generator", "battery": "storage"}
MOST_BUSES_LISTED = 12


@dataclass(frozen=True, eq=False)
class Change:
    """What one case adds to one month.

    connections: the new ones, numbered on from the month's own.
    kvah: their kWh (real) and kvarh (imaginary), as draws by connections by intervals.
    follow_voltage: which of them withdraw by their voltage. `loads_follow_voltage` is for the rest.
    rooftop_kw: the panels behind each of the month's own connections.
    kwh_per_kw: what those give in each interval.
    """

    connections: pl.DataFrame
    kvah: Complexes
    follow_voltage: Flags
    loads_follow_voltage: bool
    rooftop_kw: Floats
    kwh_per_kw: Floats


@dataclass(frozen=True, eq=False)
class Newcomers:
    """An additions file, called `name`, and the settled months that it is added to."""

    additions: Additions
    name: str
    inbox: Inbox
    months: Sequence[SettledMonth]

    def check(self) -> None:
        """Refuse an id that is taken, and a bus or a meter that these months do not have."""
        registered = self.inbox.snapshot.meters["meter_id"]
        for entry in self.additions.add:
            if entry.meter_id in registered:
                problem = f"The site already has a meter {entry.meter_id}."
                raise SettlementError(problem, "Give the new one another meter_id.", self.name)
            for settled in self.months:
                self._require_buses(entry, settled)
            if entry.like and not self._highest_kw(entry.like):
                raise SettlementError(
                    f"{entry.meter_id} is like '{entry.like}', which has no energy at that time.",
                    "Check the id in meters.csv.",
                    self.name,
                )

    def _require_buses(self, entry: Addition, settled: SettledMonth) -> None:
        known = settled.power_flow.buses["bus_id"]
        for bus_id in (bus_id for bus_id in entry.bus_id if bus_id not in known):
            remedy = "Correct its bus_id. OpenDSS's bus ids are read in lower case."
            raise SettlementError(
                f"{entry.meter_id} is on bus '{bus_id}', which the network of {settled.month} does "
                "not have.",
                suggest(bus_id, known) if known.len() <= MOST_BUSES_LISTED else remedy,
                self.name,
            )

    def change(self, case: Case, settled: SettledMonth, uniform: Floats) -> Change:
        """Return what a case adds to a month. `uniform` has the wind's draws by intervals."""
        period = settled.period
        kvah = np.empty((len(uniform), len(case.units), period.count), complex)
        for place, unit in enumerate(case.units):
            kvah[:, place] = self._kvah(unit, settled, uniform)
        own = settled.intervals.connections
        rooftop_kw = np.zeros(own.height)
        solar_kwh = np.zeros(period.count)
        if sun := self.additions.rooftop:
            panels = own.select("meter_id").join(
                self.panels(case), on="meter_id", how="left", maintain_order="left"
            )
            rooftop_kw = panels["kw"].fill_null(0).to_numpy()
            solar_kwh = solar_kwh_per_kw(sun, period)
        return Change(
            self._connections(case, own, period),
            kvah,
            np.array([unit.entry.voltage_dependent for unit in case.units], bool),
            self.additions.voltage_dependent,
            rooftop_kw,
            solar_kwh,
        )

    def kw(self, unit: Unit) -> float:
        """Return a unit's size."""
        return self._highest_kw(str(unit.entry.like)) if unit.kw is None else unit.kw

    def registry(self, case: Case) -> pl.DataFrame:
        """Return the meter_id, account_id, bus_id, kind, phases and class of a case's units."""
        rows = []
        for unit in case.units:
            entry = unit.entry
            kind = "generator" if entry.direction == "injection" else "load"
            model = {"kind": KIND_OF_METER.get(entry.kind, kind), "class": None}
            if entry.like:
                model = self.inbox.snapshot.meters.filter(meter_id=entry.like).row(-1, named=True)
            rows.append(
                (
                    entry.meter_id,
                    entry.account_id or entry.meter_id,
                    unit.bus_id,
                    model["kind"],
                    entry.phases,
                    entry.class_ or model["class"],
                )
            )
        names = ("meter_id", "account_id", "bus_id", "kind", "phases", "class")
        return pl.DataFrame(rows, dict.fromkeys(names, pl.String), orient="row")

    def _connections(self, case: Case, own: pl.DataFrame, period: Period) -> pl.DataFrame:
        """Return the units' connections, with the columns of the month's `own`."""
        rows = self.registry(case).with_row_index("user_index", own.height)
        held = rows.with_columns(first=0, stop=period.count)
        return pl.concat([own.clear(), held], how="diagonal_relaxed").cast(own.schema)

    def _kvah(self, unit: Unit, settled: SettledMonth, uniform: Floats) -> Complexes:
        """Return a unit's energy in each interval, or for wind as draws by intervals."""
        entry = unit.entry
        if entry.like:
            kvah = self._models[entry.like][settled.month] / self._highest_kw(entry.like)
        else:
            kvah = kwh_per_kw(entry, self.kw(unit), settled.period, uniform).astype(complex)
        if entry.power_factor:
            kvah.imag = kvah.real * math.tan(math.acos(entry.power_factor))
        return kvah * self.kw(unit)

    @cached_property
    def _models(self) -> dict[str, dict[Month, Complexes]]:
        """The energy in each interval of each meter that a unit is like."""
        meter_ids = {entry.like for entry in self.additions.add if entry.like}
        return {
            meter_id: {settled.month: _energy_of(meter_id, settled) for settled in self.months}
            for meter_id in meter_ids
        }

    def _highest_kw(self, meter_id: str) -> float:
        highest_kwh = max(np.abs(kvah.real).max() for kvah in self._models[meter_id].values())
        return float(highest_kwh / self.months[0].period.interval_hours)

    def rooftop_kw(self, case: Case) -> float:
        """Return the rating of all rooftop panels, which give their part of all withdrawals."""
        sun = self.additions.rooftop
        if not (sun and case.penetration_percent):
            return 0
        daily_kwh = self._daily_demand["kwh"].to_numpy().sum() * case.penetration_percent / 100
        return float(daily_kwh / sun.daily_kwh_per_kw)

    def panels(self, case: Case) -> pl.DataFrame:
        """Return the meter_id and the kw of each consumer that gets rooftop panels."""
        sun = self.additions.rooftop
        if not (sun and case.penetration_percent):
            return pl.DataFrame(schema={"meter_id": pl.String, "kw": pl.Float64})
        all_kwh = self._daily_demand["kwh"].to_numpy().sum()
        wanted_kwh = self.rooftop_kw(case) * sun.daily_kwh_per_kw
        hosts = self._daily_demand.filter("can_host")
        solar_kwh = rooftop_kwh(hosts["kwh"].to_numpy(), wanted_kwh)
        if not math.isclose(solar_kwh.sum(), wanted_kwh):
            raise SettlementError(
                f"Loads at up to {LOW_VOLTAGE_KV:g} kV use {solar_kwh.sum() / all_kwh:.1%} of the "
                f"energy, so their panels cannot give {case.penetration_percent:g}% of it.",
                "Lower penetration_percent, or add solar plants.",
                self.name,
            )
        sized = hosts.select("meter_id", kw=solar_kwh / sun.daily_kwh_per_kw)
        return sized.filter(pl.col("kw") > 0)

    @cached_property
    def _daily_demand(self) -> pl.DataFrame:
        """Each meter_id in order, its mean kwh of withdrawal a day, and whether it `can_host`."""
        frames = []
        days = 0
        for settled in self.months:
            stretch = Stretch(replace(settled).solved, slice(0, settled.period.count))
            days += np.unique(stretch.days).size
            buses = bus_voltages_kv(MonthInputs(self.inbox, settled.month, lambda month: None))
            connections = stretch.solved.connections.with_columns(kwh=stretch.energy.demand_kwh)
            can_host = (pl.col("kind") == "load") & (pl.col("nominal_kv") <= LOW_VOLTAGE_KV)
            frames.append(
                connections.join(buses, on="bus_id").select("meter_id", "kwh", can_host=can_host)
            )
        by_meter = pl.concat(frames).group_by("meter_id")
        return by_meter.agg(pl.col("kwh").sort().sum() / days, pl.col("can_host").all()).sort(
            "meter_id"
        )


def _energy_of(meter_id: str, settled: SettledMonth) -> Complexes:
    """Return a meter's kWh and kvarh in each interval. It has none while it is not registered."""
    period = settled.period
    rows = settled.intervals.scan_intervals().filter(meter_id=meter_id).collect()
    kvah = np.zeros(period.count, complex)
    intervals = [period.index(start) for start in rows["interval_start"]]
    kvah[intervals] = rows["kwh"].to_numpy() + 1j * rows["kvarh"].to_numpy()
    return kvah
