"""Every target of speed, memory and storage in one table, each against its peer in this run.

    python -m benchmarks.targets [PART ...]

The parts are kernel, run, csv, scale, dask, voltage, small, demo and years; by default all.
A million meters take a run of their own: `python -m benchmarks.large_site`.
"""

import argparse
from functools import partial

from benchmarks import daily_files, reference_month, small_site, voltage_control
from benchmarks.sites import HEADER, report

OF_THE_REFERENCE_MONTH = ("kernel", "run", "csv", "scale", "dask")
PARTS = (*OF_THE_REFERENCE_MONTH, "voltage", "small", "demo", "years")
REPEATS = 5


def report_commands(rows):
    """Print the rows of `small_site` in this table's form."""
    for row in rows():
        report(
            row.title,
            f"{row.own.wall:.2f} s",
            f"`{row.peer_code}`: {row.peer.wall:.2f} s",
            f"{row.own.wall / row.peer.wall:.1f} times it; target {row.target}",
        )
        for title, floor in row.floors.items():
            report(
                f"its floor: {title}",
                f"{row.own.wall / floor.wall:.1f} times the floor",
                f"the floor: {floor.wall:.2f} s",
                f"the floor is {floor.wall / row.peer.wall:.1f} times the same peer",
            )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART")
    parts = parser.parse_args().parts or PARTS
    if unknown := [part for part in parts if part not in PARTS]:
        parser.error(f"There is no part {unknown[0]}.")
    others = {
        "voltage": voltage_control.measure,
        "small": partial(report_commands, partial(small_site.command_rows, REPEATS)),
        "demo": partial(report_commands, small_site.demo_rows),
        "years": daily_files.measure,
    }
    works = [work for part, work in others.items() if part in parts]
    if own := [part for part in parts if part in OF_THE_REFERENCE_MONTH]:
        works.insert(0, partial(reference_month.measure, own))
    print(HEADER)
    failures = []
    for work in works:
        try:
            work()
        except SystemExit as failure:  # the other parts' figures are still worth having
            failures.append(str(failure))
    if failures:
        raise SystemExit("\n".join(failures))


if __name__ == "__main__":
    main()
