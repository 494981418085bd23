"""What the metering stages give to later ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import polars as pl

from gridsettle.engine.stage import StageOutput
from gridsettle.grid.arrays import Floats
from gridsettle.periods import Period


@dataclass(frozen=True, eq=False)
class ConnectionEnergy:
    """Energy of every connection. `kwh` and `kvarh` are connections by intervals.

    Withdrawal is positive. A connection has zeros outside the intervals in which it holds.
    """

    connections: pl.DataFrame
    period: Period
    kwh: Floats
    kvarh: Floats


@dataclass(frozen=True, eq=False)
class ScadaValues:
    """Rows of metering.scada_intervals: each point in each interval of a month."""

    rows: pl.DataFrame

    def points(self, measures: str) -> dict[str, pl.DataFrame]:
        """Return the intervals of each point of one kind, by the id of its element."""
        if self.rows.is_empty():
            return {}
        by_element = self.rows.filter(measures=measures).partition_by("element_id", as_dict=True)
        return {str(element_id): rows for (element_id,), rows in by_element.items()}

    @property
    def supply_mw(self) -> dict[str, Floats]:
        """The measured import at each supply bus that has a point; NaN where it has no value."""
        points = self.points("supply_power")
        return {bus_id: rows["value"].to_numpy() for bus_id, rows in points.items()}


@dataclass(frozen=True)
class MeasuredFile:
    """A file of `IntervalValues.packed` rows, with their number and resolution.

    End to end, a month's files have a row for each row of metering.intervals.
    """

    sha256: str
    rows: int
    resolution: int


class ReadingsOutput(StageOutput):
    """A month's interval readings after revisions, and what was set aside."""

    stage_name = "readings"

    @property
    def measured(self) -> list[MeasuredFile]:
        """The files with the connections' interval readings, in order."""
        return [MeasuredFile(*row) for row in self._stored.table("measured_files").iter_rows()]

    @property
    def gaps(self) -> pl.DataFrame:
        """The user_index, `first` and `stop` of each run of intervals without a reading of kWh."""
        return self._stored.table("gaps")

    @property
    def supply(self) -> pl.DataFrame:
        """The supply meters' interval readings, as rows of metering.supply_readings."""
        return self._stored.table("supply")

    @property
    def files(self) -> list[str]:
        """The delivered files, in the order of their ranks."""
        return self._stored.facts["files"]

    @property
    def quarantine(self) -> pl.DataFrame:
        """The meter readings' rows of metering.quarantine."""
        return self._stored.table("metering.quarantine")

    @property
    def quarantine_summary(self) -> list[str]:
        """A line for each file and reason with unresolved rows."""
        return self._stored.facts["quarantine"]

    @property
    def flags(self) -> pl.DataFrame:
        """This stage's rows of metering.flags, without their month."""
        return self._stored.table("metering.flags").drop("month")


class PricesOutput(StageOutput):
    """A month's energy prices."""

    stage_name = "prices"

    @cached_property
    def price_per_mwh(self) -> Floats:
        """The price at the supply point in each interval."""
        return self._stored.table("metering.prices")["price_per_mwh"].to_numpy()


class ScadaOutput(StageOutput):
    """A month's SCADA values by the interval."""

    stage_name = "scada"

    @cached_property
    def values(self) -> ScadaValues:
        """Each point's value in each interval."""
        return ScadaValues(self._stored.table("metering.scada_intervals"))


class IntervalsOutput(StageOutput):
    """Every connection's energy in every interval of a month, and how good it is."""

    stage_name = "intervals"

    @cached_property
    def connections(self) -> pl.DataFrame:
        """The month's connections, in order of meter and time."""
        return self._stored.table("users")

    @property
    def interval_files(self) -> list[str]:
        """The hashes of the files of metering.intervals, in order of connection and then time.

        They have a row for each interval in which a connection holds, and each has whole meters.
        """
        return list(self._stored.result.tables["metering.intervals"])

    def scan_intervals(self, files: Sequence[str] = ()) -> pl.LazyFrame:
        """Open some of `interval_files`, by default all, to be filtered before they are read."""
        rows = pl.scan_parquet(self._stored.store.tables(files or self.interval_files), glob=False)
        # A run of an older version has no such column.
        has_profile = "profile" in rows.collect_schema()
        return rows if has_profile else rows.with_columns(profile=pl.lit(None, pl.String))

    @property
    def supply_readings(self) -> pl.DataFrame:
        """The month's rows of metering.supply_readings."""
        return self._stored.table("metering.supply_readings")

    @property
    def data_quality(self) -> pl.DataFrame:
        """The month's rows of metering.data_quality. In an older run, none is profiled."""
        rows = self._stored.table("metering.data_quality")
        if "profiled_kwh" in rows.columns:
            return rows
        return rows.with_columns(profiled_intervals=0, profiled_kwh=0.0)

    @property
    def meter_count(self) -> int:
        """The number of meters that hold in the month, without supply meters."""
        return self._stored.facts["meters"]

    @property
    def demand_mwh(self) -> float:
        """The sum of all withdrawals."""
        return self._stored.facts["demand_mwh"]

    @property
    def generation_mwh(self) -> float:
        """The sum of all injections, as a positive number."""
        return self._stored.facts["generation_mwh"]

    @property
    def estimated_intervals(self) -> int:
        """The number of estimated values, over all meters."""
        return self._stored.facts["estimated_intervals"]

    @property
    def substituted_intervals(self) -> int:
        """The number of substituted values, over all meters."""
        return self._stored.facts["substituted_intervals"]

    @property
    def profiled_meters(self) -> int:
        """The number of meters with any profiled interval."""
        return self._stored.facts.get("profiled_meters", 0)

    @property
    def profiled_mwh(self) -> float:
        """Withdrawal plus injection in the profiled intervals."""
        return self._stored.facts.get("profiled_mwh", 0.0)

    @property
    def meters_estimated_by_profile(self) -> int:
        """The number of meters that are estimated by a shape until a reading arrives."""
        return self._stored.facts.get("meters_estimated_by_profile", 0)

    @property
    def estimated_by_profile_mwh(self) -> float:
        """Withdrawal plus injection in those estimates."""
        return self._stored.facts.get("estimated_by_profile_mwh", 0.0)

    @property
    def overdue_meters(self) -> int:
        """The number of meters whose long reading should have come by the month's end."""
        return self._stored.facts.get("overdue_meters", 0)

    @property
    def meters_at_default_power_factor(self) -> int:
        """The number of connections whose kvarh comes from the site's default power factor."""
        return self._stored.facts["meters_at_default_power_factor"]
