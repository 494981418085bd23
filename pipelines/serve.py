"""Dagster's own command line, which here finds its settings in a folder of any name."""

from dagster._cli import main

from gridsettle.pipelines.instance import take_homes_literally

if __name__ == "__main__":
    take_homes_literally()
    main()  # type: ignore[no-untyped-call]
