"""Every method through `gridsettle run`, as a ratio to amp_mile_hourly on the same grid.

    python -m benchmarks.methods 1-MV-rural--2-sw 1-HV-mixed--0-sw
    python -m benchmarks.methods 1-MVLV-rural-all-0-sw --network tracing zcam dam pam --losses
    python -m benchmarks.methods pegase1354 --network vpx --losses

Each figure is a whole first run, from Parquet to the published database.
"""

import argparse
import tempfile
from pathlib import Path

import duckdb

from benchmarks.sites import first_run, set_methods, write_site
from gridsettle.allocation.registry import LOSS_METHODS, NETWORK_METHODS

BASE = "marginal", "amp_mile_hourly"


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("grids", nargs="+")
    parser.add_argument("--network", nargs="*", default=list(NETWORK_METHODS))
    parser.add_argument("--losses", nargs="*", default=list(LOSS_METHODS))
    arguments = parser.parse_args()
    cases = [
        BASE,
        *((BASE[0], name) for name in arguments.network),
        *((name, BASE[1]) for name in arguments.losses),
    ]
    print(
        "| Grid | Losses | Network | Seconds | Ratio | Peak GB | Located share "
        "|\n|---|---|---|---|---|---|---|"
    )
    for grid in arguments.grids:
        with tempfile.TemporaryDirectory() as folder:
            site = write_site(Path(folder) / "site", grid)
            base = None
            for losses, network in dict.fromkeys(cases):
                set_methods(site, losses, network)
                cost = first_run(site)
                base = base or cost
                with duckdb.connect(site / "settlement.duckdb", read_only=True) as database:
                    off, located = database.execute(
                        """SELECT (SELECT max(abs(difference)) FROM billing.reconciliation),
                        1 - sum(amount) FILTER (component = 'network_residual') / sum(amount)
                        FROM billing.charges WHERE component LIKE 'network%'"""
                    ).fetchone()
                if off:
                    raise SystemExit(f"{losses} and {network} do not reconcile on {grid}.")
                ratio = cost.seconds / base.seconds
                print(
                    f"| {grid} | {losses} | {network} | {cost.seconds:.1f} | {ratio:.2f} | "
                    f"{cost.peak_gb:.1f} | {located:.0%} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
