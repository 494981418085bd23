"""Load a grid from the simbench package, without the work that it would do for nothing."""

import shutil
import tempfile
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import polars as pl

from gridsettle.errors import SettlementError, missing_extra

# The file of each table in a network's `profiles`.
PROFILE_FILES = {
    "load": "LoadProfile.csv",
    "powerplants": "PowerPlantProfile.csv",
    "renewables": "RESProfile.csv",
    "storage": "StorageProfile.csv",
}


def load_simbench(code: str) -> Any:
    """Return the pandapower network that `simbench.get_simbench_net` gives for a code.

    That would parse 100 MB of profiles, and keep a few. So it is shown only their first rows, and
    the columns that it keeps are then read in full.
    """
    try:
        import simbench
    except ImportError:
        raise missing_extra("simbench", "A SimBench grid") from None
    if code not in simbench.collect_all_simbench_codes():
        raise SettlementError(f"'{code}' is not a SimBench code.", "Use one like 1-MV-rural--2-sw.")
    scenario = simbench.get_parameters_from_simbench_code(code)[5]
    source = Path(simbench.complete_data_path(scenario))
    with tempfile.TemporaryDirectory() as folder:
        _copy_with_short_profiles(source, Path(folder))
        net = simbench.get_simbench_net(code, folder)
    for name, first_row in net.profiles.items():
        if first_row.empty:  # a scenario without storage has no such file
            continue
        types = {column: pl.String if column == "time" else pl.Float64 for column in first_row}
        profiles = pl.read_csv(
            source / PROFILE_FILES[name],
            separator=";",
            columns=list(types),
            schema_overrides=types,
            infer_schema=False,
            glob=False,
        )
        net.profiles[name] = profiles.to_pandas()
    return net


def import_pandapower_uncompiled() -> None:
    """Import pandapower, if it is installed, so that it compiles nothing in this process.

    Compiling its few helpers takes longer than all the power flows of the demo.
    """
    settings = import_module("numba").config
    usual = settings.DISABLE_JIT
    settings.DISABLE_JIT = True
    try:
        with suppress(ImportError):
            import_module("pandapower")
    finally:
        settings.DISABLE_JIT = usual


def _copy_with_short_profiles(source: Path, target: Path) -> None:
    """Copy a scenario's tables, of the profiles only the header and the first row."""
    for path in source.glob("*.csv"):
        if path.name in PROFILE_FILES.values():
            with path.open("rb") as stream:
                (target / path.name).write_bytes(stream.readline() + stream.readline())
        else:
            shutil.copyfile(path, target / path.name)
