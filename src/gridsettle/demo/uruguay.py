"""The rural 30 kV feeder of Sotkiewicz and Vignolo (2005), for the year 2016."""

import math
from pathlib import Path

import polars as pl

from gridsettle.demo.uruguay_study import study_files
from gridsettle.site.templates import site_toml, tariff_toml, write_site

ABOUT = """\
The rural 30 kV feeder in Uruguay of P. M. Sotkiewicz and J. M. Vignolo, "Nodal Pricing for
Distribution Networks" (2005), with its 1 MVA generator at bus 8. Loads and prices are the
paper's daily steps. Span lengths and the rating are fitted to the published tables.
The planning study is invented.
"""
SPANS_KM = {(1, 2): 10, (2, 3): 1.6, (2, 4): 26, (4, 5): 3, (5, 6): 1.5, (6, 7): 5.6, (7, 8): 13.5}
OHM_PER_KM = 0.3016 + 0.3831j
USD_PER_KM = 2200
RATING_A = 228
KVAR_PER_KW = math.tan(math.acos(0.9))
GENERATOR_KVA = -950 - 312.25j
# From each hour on: a residential bus's kW, the factory's kW, and USD per MWh.
DAY = {0: (100, 200, 16), 7: (500, 3000, 24), 18: (1100, 200, 30), 22: (500, 200, 24)}
METERS = {
    **{f"residential-{bus}": (f"town-{bus}", bus, "load") for bus in (3, 5, 6, 7, 8)},
    "industrial-4": ("factory", 4, "load"),
    "generator-8": ("generator", 8, "generator"),
}


def _csv(header: str, rows: list[tuple[object, ...]]) -> str:
    return "".join(f"{line}\n" for line in [header, *(",".join(map(str, row)) for row in rows)])


def write_uruguay(root: Path) -> None:
    """Write the whole site, with a year of hourly readings and prices."""
    lines = [
        (f"{a}-{b}", a, b, round(OHM_PER_KM.real * km, 6), round(OHM_PER_KM.imag * km, 6), RATING_A)
        for (a, b), km in SPANS_KM.items()
    ]
    costs = [(f"{a}-{b}", round(USD_PER_KM * km)) for (a, b), km in SPANS_KM.items()]
    write_site(
        root,
        {
            "site.toml": site_toml("Uruguayan feeder", "America/Montevideo", "USD"),
            "tariffs/2016.toml": tariff_toml(2016),
            "network/2016-01-01/buses.csv": _csv(
                "bus_id,nominal_kv", [(bus, 30) for bus in range(1, 9)]
            ),
            "network/2016-01-01/supplies.csv": _csv("bus_id,vm_pu", [(1, 1.0)]),
            "network/2016-01-01/lines.csv": _csv(
                "branch_id,from_bus,to_bus,r_ohm,x_ohm,rating_a", [*lines]
            ),
            **study_files(SPANS_KM, OHM_PER_KM),
            "costs.csv": _csv("branch_id,annual_cost", [*costs]),
            "meters.csv": _csv(
                "meter_id,account_id,bus_id,kind", [(name, *row) for name, row in METERS.items()]
            ),
        },
    )
    _write_deliveries(root)


def _write_deliveries(root: Path) -> None:
    """Write the year's prices, and a file of readings for each month."""
    starts = pl.datetime_range(
        pl.datetime(2016, 1, 1),
        pl.datetime(2016, 12, 31, 23),
        "1h",
        time_zone="America/Montevideo",
        eager=True,
    )
    steps = [DAY[max(first for first in DAY if first <= hour)] for hour in starts.dt.hour()]
    hours = pl.DataFrame(
        steps, ["residential", "industrial", "price_per_mwh"], orient="row"
    ).with_columns(
        interval_start=starts.dt.to_string("%Y-%m-%dT%H:%M%:z"), month=starts.dt.to_string("%Y-%m")
    )
    hours.select("interval_start", "price_per_mwh").write_csv(root / "inbox/prices/2016.csv")
    for (month,), rows in hours.group_by("month"):
        readings = (
            rows.select("interval_start", meter_id=pl.lit(name), **_energy(name)) for name in METERS
        )
        columns = "meter_id", "interval_start", "kwh", "kvarh"
        pl.concat(readings).select(columns).write_csv(root / f"inbox/meter/{month}.csv")


def _energy(meter_id: str) -> dict[str, pl.Expr]:
    """Return a meter's hourly kwh and kvarh. A load's id starts with the name of its column."""
    if METERS[meter_id][2] == "generator":
        return {"kwh": pl.lit(GENERATOR_KVA.real), "kvarh": pl.lit(GENERATOR_KVA.imag)}
    kwh = pl.col(meter_id.partition("-")[0]).cast(pl.Float64)
    return {"kwh": kwh, "kvarh": (kwh * KVAR_PER_KW).round(4)}
