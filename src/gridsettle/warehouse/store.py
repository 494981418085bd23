"""The site's store: files that carry or are named by their hash, which is checked before use.

Evidence cannot be made again, so damage to it stops a command:

ledger/NUMBER.json      the record of an issue, which holds the digest of the one before
closings/NUMBER.json    likewise, of a month that was closed or reopened
runs/RUN_ID.json        a run's record; writing it publishes the run
studies/STUDY_ID.json   a planning study's record
rates/TABLE_ID.json     that of a table of loss factors and rates
inputs/SHA256           a copy of each input file
tables/SHA256.parquet   the ledger's lines, and what the stages wrote

The stages' tables are derived, as is all of this:

catalog.json            an index of the records
pruning.json            which tables were pruned, and what was restored in their place
arrivals.json           when each delivery was first seen
memos/KEY.json          what was computed from what
attempts/MONTH.json     a month whose first run began
replaced/               earlier databases that are still open somewhere
work/                   scratch folders of running commands
"""

import hashlib
import logging
import os
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import polars as pl
from filelock import FileLock, Timeout

from gridsettle.digests import file_digest
from gridsettle.errors import SettlementError
from gridsettle.warehouse.parquet import write_parquet
from gridsettle.warehouse.sealed import Sealed

KEPT_FOLDERS = (
    "ledger",
    "closings",
    "runs",
    "studies",
    "rates",
    "inputs",
    "tables",
    "memos",
    "attempts",
)
COPY_BLOCK_BYTES = 2**20
HASHING_THREADS = 4
RESTORE = "Restore it from a backup. `gridsettle audit` names all that is damaged."

# What was repaired is told here. Without a handler, Python prints it on standard error.
notes = logging.getLogger("gridsettle")


class DamagedEvidence(SettlementError):
    """A stored file that cannot be made again is missing or altered."""


class DamagedTable(SettlementError):
    """A stage's table is missing or altered, and could not be recomputed as it was."""


def move_into_place(source: Path, target: Path) -> None:
    """Rename a file atomically, with its content on disk before it can be seen."""
    with source.open("r+b") as stream:
        os.fsync(stream.fileno())
    source.replace(target)
    if os.name == "posix":
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


@dataclass(eq=False)
class Store:
    """The store as one command has it open.

    scratch: this command's own folder, on the same file system.
    origin: the site's own store. `root` is another folder if that must not be written to.
    mend: tries to recompute the table with a given hash.
    """

    root: Path
    scratch: Path
    origin: Path
    mend: Callable[[str], None] = lambda sha256: None
    _found_intact: dict[Path, tuple[int, ...]] = field(default_factory=dict)

    @property
    def is_stand_in(self) -> bool:
        """Whether nothing that is written reaches the site."""
        return self.root != self.origin

    def lock(self) -> FileLock:
        """Return the lock that is held to change the records or the database.

        The system frees it if its holder dies.
        """
        return _lock(self.root)

    def temporary(self) -> Path:
        """Return an unused path, which is cleared away when the command ends."""
        return self.scratch / uuid.uuid4().hex

    def shown(self, path: Path) -> str:
        """Return where a user finds one of the store's files."""
        return str(self.origin / path.relative_to(self.root))

    def input_path(self, sha256: str) -> Path:
        """Return where the input file with this hash is archived. To read it, use `input`."""
        return self.root / "inputs" / sha256

    def table_path(self, sha256: str) -> Path:
        """Return where the table with this hash is stored. To read it, use `table`."""
        return self.root / "tables" / f"{sha256}.parquet"

    def fault_of(self, path: Path) -> str | None:
        """Say what is wrong with a file that is named by its hash; None if it is intact.

        A command hashes a file once, unless it changes meanwhile.
        """
        try:
            signature = _signature(path)
            if self._found_intact.get(path) != signature and file_digest(path) != path.stem:
                return "has been altered"
        except FileNotFoundError:
            return "is missing"
        self._found_intact[path] = signature
        return None

    def faults_of(self, paths: Iterable[Path]) -> dict[Path, str]:
        """Return what is wrong with each file that is not intact. They are hashed side by side."""
        listed = list(paths)
        with ThreadPoolExecutor(HASHING_THREADS) as pool:
            faults = zip(listed, pool.map(self.fault_of, listed), strict=True)
            return {path: fault for path, fault in faults if fault}

    def evidence(self, path: Path, what: str, remedy: str = RESTORE) -> Path:
        """Return the path of a file that cannot be made again, or refuse if it is not intact."""
        if fault := self.fault_of(path):
            raise DamagedEvidence(f"{what} {fault}.", remedy, self.shown(path))
        return path

    def input(self, sha256: str, name: str) -> Path:
        """Return the intact copy of the input file `name`."""
        remedy = f"{RESTORE} If the site still has the same file, deleting the copy will do."
        return self.evidence(self.input_path(sha256), f"The store's copy of {name}", remedy)

    def table(self, sha256: str) -> Path:
        """Return the path of an intact table, recomputing it first if it is damaged."""
        path = self.table_path(sha256)
        if self.fault_of(path):
            self.mend(sha256)
        if fault := self.fault_of(path):
            raise DamagedTable(
                f"A stored table {fault}, and cannot be recomputed as it was.",
                "Restore it from a backup, or run its month again.",
                self.shown(path),
            )
        return path

    def tables(self, hashes: Sequence[str]) -> list[Path]:
        """Return the paths of several intact tables, as `table` does."""
        self.faults_of(map(self.table_path, hashes))
        return [self.table(sha256) for sha256 in hashes]

    def can_reuse(self, hashes: Sequence[str], what: str) -> bool:
        """Say whether some tables are intact. If not, note that `what` is computed again."""
        for path, fault in self.faults_of(map(self.table_path, hashes)).items():
            notes.warning("%s %s, so %s is recomputed.", self.shown(path), fault, what)
            return False
        return True

    def archive(self, source: Path) -> str:
        """Copy an input file into the store, and return its hash.

        The hash is the copy's, so it is right even if the source changes meanwhile. An earlier copy
        is never replaced, since that would hide damage to it.
        """
        copy = self.temporary()
        hasher = hashlib.sha256()
        with source.open("rb") as stream, copy.open("wb") as out:
            while block := stream.read(COPY_BLOCK_BYTES):
                hasher.update(block)
                out.write(block)
        target = self.input_path(hasher.hexdigest())
        if target.exists():
            copy.unlink()
        else:
            self._keep(copy, target)
        return hasher.hexdigest()

    def put(self, table: pl.DataFrame | Iterable[pl.DataFrame]) -> str:
        """Store a table as one file, and return its hash. `write_parquet` says what it takes."""
        path = self.temporary()
        with path.open("wb") as stream:
            write_parquet(table, stream)
        sha256 = file_digest(path)
        self._keep(path, self.table_path(sha256))
        return sha256

    def get(self, parts: Sequence[str], columns: Sequence[str] | None = None) -> pl.DataFrame:
        """Read the tables with these hashes as one."""
        wanted = list(columns) if columns else None
        paths = [self.table(sha256) for sha256 in parts]
        return pl.concat(pl.read_parquet(path, columns=wanted, glob=False) for path in paths)

    def write(self, sealed: Sealed) -> None:
        """Write or replace a sealed file atomically."""
        path = self.temporary()
        path.write_bytes(sealed.content)
        move_into_place(path, self.root / sealed.name)

    def read(self, name: str) -> Sealed | None:
        """Return a sealed file, or None if it is missing or altered."""
        try:
            return Sealed.parse(name, (self.root / name).read_bytes())
        except FileNotFoundError:
            return None

    def record(self, name: str, what: str) -> Sealed:
        """Return a sealed file that cannot be made again, or refuse if it is not intact."""
        if sealed := self.read(name):
            return sealed
        path = self.root / name
        fault = "has been altered" if path.exists() else "is missing"
        raise DamagedEvidence(f"{what} {fault}.", RESTORE, self.shown(path))

    def names_in(self, folder: str) -> list[str]:
        """Return the JSON files of a folder in order, as paths within the store."""
        return sorted(f"{folder}/{path.name}" for path in (self.root / folder).glob("[!.]*.json"))

    def remember(self, name: str, value: object) -> None:
        """Store a value that is safe to lose. `name` is its path within the store."""
        self.write(Sealed.of(name, {"value": value}))

    def recall(self, name: str) -> Any:
        """Return what was remembered, or None. A damaged memo is dropped, with a note."""
        path = self.root / name
        was_there = path.exists()
        if sealed := self.read(name):
            return sealed.fields["value"]
        if was_there and path.exists():
            notes.warning("%s has been altered, so it is worked out again.", self.shown(path))
            path.unlink(missing_ok=True)
        return None

    def others_at_work(self) -> bool:
        """Return whether another command has the store open. Call it with the lock held.

        It also clears away what killed commands left.
        """
        return _sweep(self.root, self.scratch)

    def _keep(self, source: Path, target: Path) -> None:
        """Move a file into the store under the hash that was just taken of it."""
        move_into_place(source, target)
        self._found_intact[target] = _signature(target)


def _signature(path: Path) -> tuple[int, ...]:
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _lock(root: Path) -> FileLock:
    return FileLock(root / "lock", is_singleton=True)


def _sweep(root: Path, own_scratch: Path) -> bool:
    """Remove the scratch folders of dead commands, and return whether another is alive."""
    busy = False
    for folder in (root / "work").iterdir():
        if folder == own_scratch:
            continue
        try:
            with FileLock(folder / "alive", blocking=False):
                pass
            shutil.rmtree(folder, ignore_errors=True)
        except Timeout:
            busy = True
        except OSError:  # its owner is removing it just now
            continue
    return busy


@contextmanager
def open_store(root: Path, origin: Path | None = None) -> Iterator[Store]:
    """Open the store, creating it if need be, with a scratch folder for this command."""
    for folder in (*KEPT_FOLDERS, "replaced", "work"):
        (root / folder).mkdir(parents=True, exist_ok=True)
    scratch = root / "work" / uuid.uuid4().hex
    alive = FileLock(scratch / "alive", thread_local=False)
    with _lock(root):
        _sweep(root, scratch)
        scratch.mkdir()
        alive.acquire()
    try:
        yield Store(root, scratch, origin or root)
    finally:
        alive.release()
        shutil.rmtree(scratch, ignore_errors=True)
