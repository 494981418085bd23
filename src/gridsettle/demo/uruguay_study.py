"""An invented planning study on the Uruguayan feeder, whose load outgrows its trunk."""

from collections.abc import Mapping

SETTINGS = """\
interest_percent = 9.75
life_years = 35
nominal_kv = 30
supply_vm_pu = 1.05
min_vm_pu = 0.88
max_vm_pu = 1.1
robustness_levels = [1.0, 0.65]
seed = 1
"""
GROWTH = {"2016-2020": 1.0, "2021-2025": 1.15, "2026-2030": 1.3}
FACILITY = "status,cost,rating_mva,r_ohm,x_ohm,outage_rate"


def study_files(spans_km: Mapping[tuple[int, int], float], ohm_per_km: complex) -> dict[str, str]:
    """Return the text of each file under planning/. `spans_km` has each line by its two buses."""

    def line(
        name: str, a: int, b: int, km: float, status: str, usd: int, mva: float, ohm: complex
    ) -> str:
        """Return a row of branches.csv, from bus `a` to `b`. `usd` and `ohm` are per km."""
        figures = (usd * km, mva, ohm.real * km, ohm.imag * km, km / 20_000)
        return f"{name},{a},{b},{status},{','.join(f'{figure:g}' for figure in figures)}"

    heavy = 0.12 + 0.33j
    branches = [
        line(f"{a}-{b}", a, b, km, "existing", 22_000, 11.8, ohm_per_km)
        for (a, b), km in spans_km.items()
    ]
    branches += [
        line(f"{a}-{b} heavy", a, b, spans_km[a, b], "candidate", 15_000, 20, heavy)
        for a, b in ((1, 2), (2, 4))
    ]
    branches.append(line("3-6", 3, 6, 28, "candidate", 22_000, 11.8, ohm_per_km))
    injections = []
    for period, growth in GROWTH.items():
        loads = {4: (0.2, 1.2, 2.2, 3.0), **dict.fromkeys((3, 5, 6, 7, 8), (0.1, 0.35, 0.55, 0.8))}
        injections += [
            f"{period},{bus},load,{','.join(f'{mw * growth:.4g}' for mw in corners)},0.9"
            for bus, corners in loads.items()
        ]
        injections.append(f"{period},8,generation,0.85,0.95,0.95,0.95,0.95")
    tables = {
        "periods": [
            "period,first_year,last_year",
            *(f"{name},{name[:4]},{name[5:]}" for name in GROWTH),
        ],
        "branches": [f"branch_id,from_bus,to_bus,{FACILITY}", *branches],
        "substations": [
            f"substation_id,bus_id,{FACILITY}",
            "main,1,existing,0,20,0,0,0.0001",
            "east,6,candidate,1500000,10,0,0,0.0001",
        ],
        "injections": [
            "period,bus_id,kind,min_mw,core_low_mw,core_high_mw,max_mw,power_factor",
            *injections,
        ],
    }
    return {"planning/study.toml": SETTINGS} | {
        f"planning/{name}.csv": "\n".join(rows) + "\n" for name, rows in tables.items()
    }
