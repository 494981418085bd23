"""The settings in site.toml."""

from datetime import date
from typing import Literal, Self
from zoneinfo import ZoneInfo

from pydantic import Field, model_validator

from gridsettle.periods import Month, Period
from gridsettle.site.bands import BandTimes, MonthBands, check_bands
from gridsettle.site.documents import Section
from gridsettle.site.holidays import check_region, public_holidays
from gridsettle.site.layouts import Layout, ZoneName


class Validation(Section):
    """[validation]: how gaps are filled, and the thresholds of flags and checks."""

    max_interpolation_minutes: int = Field(default=120, ge=0, le=1440)
    like_days: int = Field(default=3, ge=1, le=8)
    holidays: tuple[date, ...] = ()
    default_power_factor: float = Field(default=1.0, gt=0, le=1)
    spike_factor: float = Field(default=3.0, gt=1)
    spike_min_kwh: float = Field(default=5.0, ge=0)
    max_estimated_percent: float = Field(default=10.0, ge=0, le=100)
    max_meter_estimated_percent: float = Field(default=50.0, ge=0, le=100)
    max_overdue_percent: float = Field(default=25.0, ge=0, le=100)
    jump_factor: float = Field(default=8.0, gt=1)
    wide_jump_factor: float = Field(default=50.0, gt=1)
    price_jump_factor: float = Field(default=6.0, gt=1)
    price_jump_min_per_mwh: float = Field(default=10.0, ge=0)
    rising_days: int = Field(default=3, ge=2, le=1000)
    rising_readings: int = Field(default=4, ge=3, le=1000)
    material_percent: float = Field(default=0.25, ge=0)
    material_kwh: float = Field(default=1000.0, ge=0)
    material_total_percent: float = Field(default=2.0, ge=0)
    standby_percent: float = Field(default=5.0, ge=0, le=100)
    scada_stale_after_minutes: float = Field(default=120.0, gt=0, le=20_000)
    scada_min_coverage_percent: float = Field(default=75.0, gt=0, le=100)
    max_unaccounted_percent: float = Field(default=2.0, ge=0)
    max_flow_deviation_percent: float = Field(default=5.0, ge=0)
    max_voltage_deviation_percent: float = Field(default=1.0, ge=0)
    min_peak_demand_percent: float = Field(default=20.0, ge=0, le=100)
    meter_share_factor: float = Field(default=500.0, gt=1)
    meter_share_percent: float = Field(default=5.0, ge=0, le=100)
    material_cost_percent: float = Field(default=1.0, ge=0, le=100)
    issue_after_days: int = Field(default=0, ge=0, le=366)


class Limits(Section):
    """[limits]: the largest input that is read. Meter tables are not held in memory whole."""

    max_file_mb: int = Field(default=2048, ge=1)
    max_unpacked_mb: int = Field(default=2048, ge=1)
    max_meter_file_mb: int = Field(default=131_072, ge=1)

    def on(self, name: str, key: str = "max_file_mb") -> tuple[str, int]:
        """Return the key and the value of the limit on a file, packed or else unpacked.

        Meter data has a limit of its own, unless the site sets only the general one.
        """
        sets_only_general = self.model_fields_set & {key, "max_meter_file_mb"} == {key}
        if name.startswith("inbox/meter/") and not sets_only_general:
            key = "max_meter_file_mb"
        return key, getattr(self, key)


class Schedule(Section):
    """[schedule]: when Dagster settles a month, and how it watches the site's files."""

    day: int = Field(default=5, ge=1, le=28)
    hour: int = Field(default=6, ge=0, le=23)
    cron: str | None = Field(default=None, pattern=r"^(\S+ ){4}\S+$")
    poll_seconds: int = Field(default=30, ge=1)
    quiet_seconds: int = Field(default=60, ge=0)


class Dask(Section):
    """[dask]: the cluster that runs the heavy stages, if any."""

    scheduler: str | None = None


class Settings(Section):
    """The whole of site.toml."""

    name: str = Field(min_length=1)
    timezone: ZoneName
    currency: str = Field(pattern=r"^[A-Z]{3}$")
    currency_decimals: int | None = Field(default=None, ge=0, le=4)
    interval_minutes: Literal[60, 30, 15] = 60
    country: str | None = None
    subdivision: str | None = None
    sources: tuple[Layout, ...] = ()
    bands: dict[str, BandTimes] = Field(default_factory=dict)
    validation: Validation = Validation()
    limits: Limits = Limits()
    schedule: Schedule = Schedule()
    dask: Dask = Dask()

    @model_validator(mode="after")
    def _region_is_known(self) -> Self:
        if self.country is not None:
            check_region(self.country, self.subdivision)
        elif self.subdivision:
            raise ValueError("Give the country of the subdivision")
        return self

    @model_validator(mode="after")
    def _bands_can_be_billed(self) -> Self:
        check_bands(self.bands, self.interval_minutes)
        return self

    def bands_in(self, period: Period) -> MonthBands:
        """Return the time band of each of a month's intervals."""
        return MonthBands.of(self.bands, period, self.holidays_in)

    def holidays_in(self, year: int) -> frozenset[date]:
        """Return a year's public holidays in the region, and those listed under [validation]."""
        listed = frozenset(day for day in self.validation.holidays if day.year == year)
        if not self.country:
            return listed
        return listed | public_holidays(self.country, self.subdivision, year)

    @property
    def zone(self) -> ZoneInfo:
        """The site's time zone, in which its months begin."""
        return ZoneInfo(self.timezone)

    def period(self, month: Month) -> Period:
        """Return a month's settlement intervals."""
        return Period.of(month, self.zone, self.interval_minutes)
