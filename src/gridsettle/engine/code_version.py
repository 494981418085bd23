"""Hashes of the product's own source, so that an upgrade makes stale what it may change."""

import platform
from functools import cache
from importlib.metadata import version
from pathlib import Path

import gridsettle
from gridsettle.digests import digest, file_digest

SHARED = ("data_contracts", "engine", "site", "stages", "annuity.py", "periods.py", "text.py")
READING = (*SHARED, "readers", "metering", "sql")
SOLVING = (*SHARED, "readers", "grid")
BILLING = (*SOLVING, "allocation", "billing", "sql")
LIBRARIES = ("duckdb", "numba", "numpy", "pandera", "polars", "scipy", "tzdata")


@cache
def _part_digest(part: str) -> str:
    top = Path(gridsettle.__file__).parent / part
    paths = [top] if top.is_file() else [*top.rglob("*.py"), *top.rglob("*.sql")]
    return digest({path.relative_to(top.parent).as_posix(): file_digest(path) for path in paths})


def code_digest(parts: tuple[str, ...]) -> str:
    return digest({part: _part_digest(part) for part in parts})


def stage_code_digest(module: str) -> str:
    """Hash the code on which the stage in a module may depend."""
    if module.startswith("gridsettle.stages.metering."):
        return code_digest((*READING, *SOLVING))
    return code_digest(BILLING)


def code_version() -> str:
    return f"{version('gridsettle')}+{code_digest((*READING, *BILLING))[:12]}"


def library_versions() -> dict[str, str]:
    return {"python": platform.python_version(), **{name: version(name) for name in LIBRARIES}}
