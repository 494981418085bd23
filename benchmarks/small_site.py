"""The fixed cost of commands on the demo's 8 buses, as ratios to bare imports.

    python -m benchmarks.small_site
    python -m benchmarks.small_site --demo

Each figure is the median of a whole process, which takes turns with its peer. `--demo` adds what
`make demo` does after installing, with nothing compiled yet. It needs the extra `simbench`.

Under the work that needs Dagster come its floors: what `empty_month.py` takes in the same turns,
with no code of gridsettle's.
"""

import argparse
import itertools
import json
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

LIBRARIES = "import duckdb, polars"
DAGSTER = "import dagster"
DEMO_GRID = "1-MV-rural--2-sw"
EMPTY_MONTH = Path(__file__).with_name("empty_month.py")
# Targets, as multiples of the peer. The demo's is a third of the 54 that it first took.
COMMAND_TARGET = 3
DEMO_TARGET = 18


class Seconds(NamedTuple):
    wall: float
    cpu: float


class Row(NamedTuple):
    title: str
    own: Seconds
    peer_code: str
    peer: Seconds
    target: float
    floors: dict[str, Seconds]


def timed(*arguments, environment=None):
    """Run Python with these arguments, and return how long it took."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    start = time.perf_counter()
    command = [sys.executable, *map(str, arguments)]
    ended = subprocess.run(command, capture_output=True, text=True, env=environment, check=False)
    wall = time.perf_counter() - start
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    if ended.returncode:
        raise SystemExit(f"{' '.join(command)} failed:\n{ended.stderr}")
    return Seconds(wall, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime)


def gridsettle(*arguments, environment=None):
    return timed("-m", "gridsettle", *arguments, environment=environment)


def median(timings):
    return Seconds(*map(statistics.median, zip(*timings, strict=True)))


def in_turns(title, work, peer_code, repeats, target=COMMAND_TARGET, floors=None):
    """Time some work in turns with its peer and its floors, and return their row of the table."""
    floors = floors or {}
    works = [work, lambda: timed("-c", peer_code), *floors.values()]
    turns = [[each() for each in works] for _ in range(repeats)]
    own, peer, *bounds = map(median, zip(*turns, strict=True))
    return Row(title, own, peer_code, peer, target, dict(zip(floors, bounds, strict=True)))


def empty_month_in(folder):
    """Write the names, edges and checks of a month's assets. Return the command that runs them."""
    from gridsettle.assets.planning import ASSETS as PLANNING
    from gridsettle.pipelines.jobs import MONTHLY_ASSETS

    graph = [
        {
            "name": asset.name,
            "deps": [other.name for other in asset.deps if other not in PLANNING],
            "checks": [check.name for check in asset.stage.checks] if asset.stage else [],
        }
        for asset in MONTHLY_ASSETS
    ]
    (folder / "graph.json").write_text(json.dumps(graph))
    return EMPTY_MONTH, "--graph", folder / "graph.json", "--home", folder / "history"


def months_after_january():
    return (f"2016-{number:02}" for number in itertools.count(2))


def make_demo(folder):
    """Write, settle and report the SimBench demo, with an empty cache of compiled code."""
    site = folder / "simbench"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "compiled")}
    report = ("report", site, "--month", "2016-01", "--out", folder / "report.html")
    steps = [
        gridsettle("demo", site, "--grid", DEMO_GRID, environment=environment),
        gridsettle(*report, environment=environment),
    ]
    return Seconds(*map(sum, zip(*steps, strict=True)))


def command_rows(repeats):
    """Yield a row for each command on the small demo."""
    with tempfile.TemporaryDirectory() as folder:
        site = Path(folder) / "site"
        gridsettle("demo", site)
        january = ("--month", "2016-01")
        for title, command in (
            ("`status` on 8 buses", ("status", site)),
            ("`explain`", ("explain", site, *january, "--meter", "residential-5")),
            ("`run`, when nothing has changed", ("run", site, *january)),
        ):
            yield in_turns(title, lambda command=command: gridsettle(*command), LIBRARIES, repeats)

        months = months_after_january()

        def new_month():
            return gridsettle("run", site, "--month", next(months))

        empty_month = empty_month_in(Path(folder))
        timed(*empty_month)  # creates the instance, as the demo did the site's
        empty_months = months_after_january()
        floors = {
            "importing the libraries": lambda: timed(EMPTY_MONTH),
            "that, and a run of empty assets": lambda: timed(
                *empty_month, "--month", next(empty_months)
            ),
        }
        yield in_turns("`run` of a new month", new_month, DAGSTER, repeats, floors=floors)


def demo_rows():
    """Yield the row of `make demo`."""
    with tempfile.TemporaryDirectory() as folder:
        empty_demo = (*empty_month_in(Path(folder)), "--simbench")
        floors = {
            "imports with simbench, and a first run of empty assets": lambda: timed(*empty_demo)
        }
        yield in_turns(
            "`make demo`", lambda: make_demo(Path(folder)), DAGSTER, 1, DEMO_TARGET, floors
        )


def print_row(title, own, row):
    """Print a timing beside the peer of a row."""
    peer = row.peer
    print(
        f"| {title} | {own.wall:.2f} | {own.cpu:.2f} | `{row.peer_code}` | {peer.wall:.2f} | "
        f"{peer.cpu:.2f} | {own.wall / peer.wall:.1f} | {own.cpu / peer.cpu:.1f} |",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--repeats", type=int, default=5, choices=range(1, 12), metavar="1..11")
    parser.add_argument("--demo", action="store_true")
    arguments = parser.parse_args()
    print("| Work | Seconds | CPU | Peer | Seconds | CPU | Ratio | CPU ratio |")
    print("|---|---|---|---|---|---|---|---|")
    rows = itertools.chain(command_rows(arguments.repeats), demo_rows() if arguments.demo else ())
    for row in rows:
        print_row(row.title, row.own, row)
        for title, floor in row.floors.items():
            print_row(f"floor: {title}", floor, row)


if __name__ == "__main__":
    main()
