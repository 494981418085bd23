"""A SimBench grid and its 15-minute profiles of 2016, with invented prices and costs."""

from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from gridsettle.demo.simbench_loading import load_simbench
from gridsettle.grid.arrays import Floats
from gridsettle.metering.findings import interval_starts
from gridsettle.periods import Month, Period
from gridsettle.site.templates import site_toml, tariff_toml, write_site

ABOUT = """\
The grid and its load, generation and storage profiles are from SimBench (Meinecke and others,
2020), under the Open Database License.
The prices, costs and accounts are invented.
"""
ZONE = ZoneInfo("Europe/Berlin")
YEAR = Period(
    datetime(2015, 12, 31, 23, tzinfo=UTC), datetime(2016, 12, 31, 23, tzinfo=UTC), 15, ZONE
)
QUARTER_HOUR_KWH_PER_MW = 250
KINDS = {"load": "load", "sgen": "generator", "storage": "storage"}


@dataclass(frozen=True)
class SimBench:
    """A SimBench grid, as a pandapower network with its profiles."""

    net: Any

    @classmethod
    def load(cls, code: str) -> "SimBench":
        """Load the grid with this SimBench code from the simbench package."""
        return cls(load_simbench(code))

    @property
    def meters(self) -> pl.DataFrame:
        """The rows of meters.csv: loads, then generators, then storage. A bus is an account."""
        rows = [
            (f"{kind}-{index}", f"account-{bus}", str(bus), kind)
            for table, kind in KINDS.items()
            for index, bus in self.net[table].bus.items()
        ]
        return pl.DataFrame(rows, ["meter_id", "account_id", "bus_id", "kind"], orient="row")

    def energy(self, month: Month) -> tuple[Floats, Floats]:
        """Return a month's kWh and kvarh, meters by quarter-hours."""
        period = Period.of(month, ZONE, 15)
        net = self.net
        steps = slice(YEAR.index(period.start), YEAR.index(period.end))
        shapes = {
            name: column.to_numpy()[steps]
            for table in net.profiles.values()
            for name, column in table.items()
        }

        def scaled(table: Any, size: str, suffix: str = "") -> Floats:
            """Return each element's profile times its `size` in MW or Mvar, as kWh or kvarh."""
            profiles = np.array([shapes[name + suffix] for name in table.profile], float)
            sizes = table[size].to_numpy(float)[:, None]
            return profiles.reshape(-1, period.count) * sizes * QUARTER_HOUR_KWH_PER_MW

        kwh = np.vstack(
            [
                scaled(net.load, "p_mw", "_pload"),
                -scaled(net.sgen, "p_mw"),
                scaled(net.storage, "p_mw"),
            ]
        )
        kvarh = np.zeros_like(kwh)
        kvarh[: len(net.load)] = scaled(net.load, "q_mvar", "_qload")
        # Adding zero turns -0.0 into 0.0.
        return kwh.round(4) + 0.0, kvarh.round(4) + 0.0

    def readings(self, month: Month) -> pl.DataFrame:
        """Return a month's delivery, with a row for each meter and quarter-hour."""
        kwh, kvarh = self.energy(month)
        meter, step = np.divmod(np.arange(kwh.size), kwh.shape[1])
        return pl.DataFrame(
            {
                "meter_id": self.meters["meter_id"].gather(meter),
                "interval_start": interval_starts(Period.of(month, ZONE, 15)).gather(step),
                "kwh": kwh.ravel(),
                "kvarh": kvarh.ravel(),
            }
        )

    def costs(self) -> pl.DataFrame:
        """Return the rows of costs.csv: lines by length and voltage, transformers by rating."""
        net = self.net
        kv = net.bus.vn_kv.loc[net.line.from_bus].to_numpy()
        per_km = np.select([kv < 1, kv < 60], [1500, 4000], 20_000)
        return pl.DataFrame(
            {
                "branch_id": [
                    f"{table}:{index}" for table in ("line", "trafo") for index in net[table].index
                ],
                "annual_cost": np.concatenate(
                    [net.line.length_km * per_km, 1000 + net.trafo.sn_mva * 2000]
                ).round(2),
            }
        )

    def write(self, root: Path, name: str) -> None:
        """Write the site, with everything but its readings and SCADA."""
        import pandapower

        model = self.net.__class__(
            {key: value for key, value in self.net.items() if key != "profiles"}
        )
        write_site(
            root,
            {
                "site.toml": site_toml(f"{name} (invented prices and costs)", ZONE.key, "EUR"),
                "tariffs/2016.toml": tariff_toml(2016),
                "network/2016-01-01.json": pandapower.to_json(model),
                "meters.csv": self.meters.write_csv(),
                "costs.csv": self.costs().write_csv(),
                "inbox/prices/invented-2016.csv": _prices().write_csv(
                    datetime_format="%Y-%m-%dT%H:%MZ"
                ),
            },
        )


def _prices() -> pl.DataFrame:
    """Return hourly prices: dear in winter and the evening, negative at noon on summer Sundays."""
    starts = interval_starts(YEAR).gather_every(4)
    local = starts.dt.convert_time_zone(ZONE.key)
    hour = local.dt.hour().to_numpy().astype(float)
    day = local.dt.ordinal_day().to_numpy()
    winter = np.cos(2 * np.pi * day / 366)
    noon = np.exp(-((hour - 13) ** 2) / 8)
    sunday = local.dt.weekday().to_numpy() == 7
    price = (
        38
        + 8 * winter
        + 18 * np.exp(-((hour - 18.5) ** 2) / 6)
        - noon * (1 - winter) * (4 + 16 * sunday)
    )
    return pl.DataFrame({"interval_start": starts, "price_per_mwh": price.round(2)})
