"""Write an example site, unless the folder already holds it."""

from pathlib import Path

from gridsettle.demo import faults, simbench_grid, synthetic_scada, uruguay
from gridsettle.demo.simbench_loading import import_pandapower_uncompiled
from gridsettle.engine.deliveries import Progress
from gridsettle.periods import Month
from gridsettle.site.templates import require_empty

FIRST_MONTH = Month(2016, 1)
# Beyond this many meters a year of readings takes gigabytes, so only January is written.
YEAR_METERS = 1500


def write_demo(root: Path, grid_code: str | None, progress: Progress) -> str:
    """Write a SimBench grid's site, or without a code the Uruguayan feeder's.

    Return a text that says what the site is, and where its data come from.
    """
    title = f"gridsettle demo: {grid_code or 'Uruguayan feeder'}\n\n"
    texts = (
        [simbench_grid.ABOUT, synthetic_scada.ABOUT, faults.ABOUT] if grid_code else [uruguay.ABOUT]
    )
    about = title + "".join(texts)
    readme = root / "README.txt"
    if not (readme.is_file() and readme.read_bytes().startswith(title.encode())):
        require_empty(root)
        if grid_code:
            _write_simbench(root, grid_code, progress)
        else:
            uruguay.write_uruguay(root)
        readme.write_bytes(about.encode())
    return about


def _write_simbench(root: Path, code: str, progress: Progress) -> None:
    progress(f"loading {code}")
    import_pandapower_uncompiled()
    grid = simbench_grid.SimBench.load(code)
    taps = synthetic_scada.prepare_tap(grid.net)
    grid.write(root, f"SimBench {code}")
    last_month = FIRST_MONTH.plus(11) if grid.meters.height <= YEAR_METERS else FIRST_MONTH
    for month in FIRST_MONTH.through(last_month):
        progress(f"writing the readings of {month}")
        readings = grid.readings(month)
        if month == FIRST_MONTH:
            readings = faults.with_faults(root, str(month), readings)
        readings.write_parquet(root / f"inbox/meter/{month}.parquet")
    synthetic_scada.write_scada(root, grid, FIRST_MONTH, taps, faults.WITH_SCADA, progress)
