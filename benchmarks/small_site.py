"""The fixed cost of commands on the demo's 8 buses, as ratios to bare imports.

    python -m benchmarks.small_site
    python -m benchmarks.small_site --demo

Each figure is the median of a whole process, which takes turns with its peer. `--demo` adds what
`make demo` does after installing, with nothing compiled yet. It needs the extra `simbench`.
"""

import argparse
import itertools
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


def in_turns(title, work, peer_code, repeats, target=COMMAND_TARGET):
    """Time some work in turns with its peer, and return their row of the table."""
    pairs = [(work(), timed("-c", peer_code)) for _ in range(repeats)]
    own, peer = map(median, zip(*pairs, strict=True))
    return Row(title, own, peer_code, peer, target)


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

        months = (f"2016-{number:02}" for number in itertools.count(2))

        def new_month():
            return gridsettle("run", site, "--month", next(months))

        yield in_turns("`run` of a new month", new_month, DAGSTER, repeats)


def demo_rows():
    """Yield the row of `make demo`."""
    with tempfile.TemporaryDirectory() as folder:
        yield in_turns("`make demo`", lambda: make_demo(Path(folder)), DAGSTER, 1, DEMO_TARGET)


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
    for title, own, peer_code, peer, _ in rows:
        print(
            f"| {title} | {own.wall:.2f} | {own.cpu:.2f} | `{peer_code}` | {peer.wall:.2f} | "
            f"{peer.cpu:.2f} | {own.wall / peer.wall:.1f} | {own.cpu / peer.cpu:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
