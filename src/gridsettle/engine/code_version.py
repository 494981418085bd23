"""Hashes of the product's own source, so that an upgrade makes stale what it may change.

The code behind a module is its file, everything that it imports from the package at any depth,
and the SQL files that those name. Source is scanned as text: nothing is imported, and parsing it
would take most of a second from every `status`.
"""

import os
import platform
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from importlib.util import resolve_name
from pathlib import Path

import gridsettle
from gridsettle.digests import buffer_digest, digest

LIBRARIES = (
    "demandlib",
    "duckdb",
    "holidays",
    "numba",
    "numpy",
    "pandera",
    "polars",
    "pyarrow",
    "scipy",
    "tzdata",
)
# The engine that compiles OpenDSS models, which a run records if it is installed.
OPENDSS_ENGINE = "dss-python-backend"

# Imports that are not followed: from the files under a key to the files under its values.
# These turn site files into values, and a stage's sources hash those values. A change to such
# code therefore makes a stage stale exactly if it changes what the stage is given. Code that a
# stage runs on the values is still counted, through the stage's own imports.
HASHED_BY_VALUE = {
    "engine/": ("readers/dispatch.py", "readers/network/", "billing/", "grid/"),
    "site/tariff_rules.py": ("allocation/",),
}

# A pattern that starts with plain text is found five times as fast. A match in a comment only adds
# a file, and since the names are not consumed it cannot hide the next.
FROM_IMPORT = re.compile(r"from ((?:gridsettle\b|\.)[\w.]*) import (?=(\((?:#.*\n|[^)#])*\)|.*))")
PLAIN_IMPORT = re.compile(r"import(?: |_module\(\s*\")(gridsettle[\w.]*)")
# A statement's folder and name in quotes, or the start of one in an f-string.
SQL_NAME = re.compile(r"[\"'](\w+/[\w/]*)([\"'{])")


@cache
def _files() -> dict[str, str]:
    """Find every source file, by its path within the package. Some folders are links."""
    top = Path(gridsettle.__file__).parent
    found = {}
    for folder, subfolders, names in os.walk(top, followlinks=True):
        subfolders[:] = [name for name in subfolders if name != "__pycache__"]
        within = "".join(f"{part}/" for part in Path(folder).relative_to(top).parts)
        for name in names:
            if name.endswith((".py", ".sql")) and not name.startswith("."):
                found[within + name] = f"{folder}/{name}"
    return found


@cache
def _text(file: str) -> str:
    return Path(_files()[file]).read_text(encoding="utf-8")


@cache
def _file_digest(file: str) -> str:
    return buffer_digest(_text(file).encode())


@cache
def _files_of(module: str) -> list[str]:
    """Return the files that importing a module runs: its own, and those of its packages."""
    parts = module.split(".")[1:]
    own = ("/".join([*parts, "__init__.py"]), "/".join(parts) + ".py")
    of_packages = _files_of(module.rpartition(".")[0]) if parts else []
    return [*of_packages, *(file for file in own if file in _files())]


def _imported_modules(file: str) -> Iterator[str]:
    """Yield the dotted names that a file imports. Some name a function, and match no file."""
    package = ".".join(["gridsettle", *file.split("/")[:-1]])
    yield from PLAIN_IMPORT.findall(_text(file))
    for origin, names in FROM_IMPORT.findall(_text(file)):
        module = resolve_name(origin, package)
        yield module
        yield from (f"{module}.{name}" for name in re.findall(r"\w+", names))


def _named_statements(file: str) -> Iterator[str]:
    if not any(folder in _text(file) for folder in _statement_folders()):
        return
    for name, ending in SQL_NAME.findall(_text(file)):
        start = f"sql/{name}" if ending == "{" else f"sql/{name}.sql"
        yield from (other for other in _statements() if other.startswith(start))


@cache
def _statements() -> list[str]:
    return [file for file in _files() if file.startswith("sql/")]


@cache
def _statement_folders() -> set[str]:
    return {f"{file.split('/')[1]}/" for file in _statements() if file.count("/") > 1}


@cache
def files_used_by(file: str) -> frozenset[str]:
    """Return the files that one file imports or names directly."""
    if not file.endswith(".py"):
        return frozenset()
    imported = (found for module in _imported_modules(file) for found in _files_of(module))
    return frozenset([*imported, *_named_statements(file)])


def files_behind(*modules: str) -> set[str]:
    """Return the files on which the results of some modules may depend."""
    pending = {file for module in modules for file in _files_of(module)}
    found = set()
    while pending:
        file = pending.pop()
        found.add(file)
        pending |= _followed_from(file) - found
    return found


@cache
def _followed_from(file: str) -> frozenset[str]:
    found = (targets for start, targets in HASHED_BY_VALUE.items() if file.startswith(start))
    skipped = next(found, ())
    return frozenset(other for other in files_used_by(file) if not other.startswith(skipped))


def _digest_of(files: Iterable[str]) -> str:
    return digest({file: _file_digest(file) for file in files})


@cache
def code_digest(*modules: str) -> str:
    """Hash the code behind some modules."""
    return _digest_of(files_behind(*modules))


def stage_code_digest(module: str) -> str:
    """Hash the code behind a stage's module, and that which runs and stores any stage."""
    return code_digest(module, "gridsettle.engine.runner")


@cache
def code_version() -> str:
    """Return the release, and a hash of all of its source."""
    return f"{version('gridsettle')}+{_digest_of(_files())[:12]}"


@cache
def library_version(name: str) -> str:
    """Return the installed version of a library, without importing it."""
    return version(name)


def library_versions() -> dict[str, str]:
    """Return the versions of the libraries that a run records."""
    versions = {"python": platform.python_version()}
    versions |= {name: library_version(name) for name in LIBRARIES}
    with suppress(PackageNotFoundError):
        versions[OPENDSS_ENGINE] = library_version(OPENDSS_ENGINE)
    return versions
