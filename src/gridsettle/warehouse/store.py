"""The site's store: files that are named by their content and never change.

inputs/SHA256           a copy of each input file
tables/SHA256.parquet   what the stages wrote
memos/KEY.json          what was computed from what; safe to lose
runs/RUN_ID.json        a run's record
catalog.json            which runs count; replacing it commits a change
attempts/MONTH.json     a month whose first run began; safe to lose
work/                   scratch folders of running commands
"""

import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl
from filelock import FileLock, Timeout

from gridsettle.digests import file_digest
from gridsettle.errors import SettlementError

FOLDERS = ("attempts", "inputs", "tables", "memos", "runs", "work")
COPY_BLOCK_BYTES = 2**20
ROW_GROUP_ROWS = 500_000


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


@dataclass(frozen=True)
class Store:
    """The store as one command has it open.

    `scratch` is this command's own folder, on the same file system.
    """

    root: Path
    scratch: Path

    def lock(self) -> FileLock:
        """Return the lock that is held to change the catalog or the database.

        The system frees it if its holder dies.
        """
        return _lock(self.root)

    def temporary(self) -> Path:
        """Return an unused path, which is cleared away when the command ends."""
        return self.scratch / uuid.uuid4().hex

    def input_path(self, sha256: str) -> Path:
        """Return where the input file with this hash is archived."""
        return self.root / "inputs" / sha256

    def table_path(self, sha256: str) -> Path:
        """Return where the table with this hash is stored."""
        return self.root / "tables" / f"{sha256}.parquet"

    def archive(self, source: Path) -> str:
        """Copy an input file into the store, and return its hash.

        The hash is the copy's, so it is right even if the source changes meanwhile.
        """
        copy = self.temporary()
        hasher = hashlib.sha256()
        with source.open("rb") as stream, copy.open("wb") as out:
            while block := stream.read(COPY_BLOCK_BYTES):
                hasher.update(block)
                out.write(block)
        move_into_place(copy, self.input_path(hasher.hexdigest()))
        return hasher.hexdigest()

    def put(self, frame: pl.DataFrame) -> str:
        """Store a table, and return its hash."""
        path = self.temporary()
        with path.open("wb") as stream:
            frame.write_parquet(stream, compression="snappy", row_group_size=ROW_GROUP_ROWS)
        sha256 = file_digest(path)
        move_into_place(path, self.table_path(sha256))
        return sha256

    def get(self, parts: Sequence[str], columns: Sequence[str] | None = None) -> pl.DataFrame:
        """Read the tables with these hashes as one."""
        frames = []
        for path in map(self.table_path, parts):
            if not path.exists():
                raise damaged(path, "is missing")
            frames.append(
                pl.read_parquet(path, columns=list(columns) if columns else None, glob=False)
            )
        return pl.concat(frames)

    def write_json(self, name: str, value: object) -> None:
        """Write or replace a JSON file atomically. `name` is its path within the store."""
        path = self.temporary()
        path.write_text(json.dumps(value, indent=1), encoding="utf-8")
        move_into_place(path, self.root / name)

    def read_json(self, name: str) -> Any:
        """Return a JSON file's value, or None if there is no such file."""
        return read_json(self.root / name)

    def others_at_work(self) -> bool:
        """Return whether another command has the store open. Call it with the lock held.

        It also clears away what killed commands left.
        """
        return _sweep(self.root, self.scratch)


def damaged(path: Path, fault: str) -> SettlementError:
    """Return the refusal for a stored file that is missing or spoilt."""
    return SettlementError(
        f"The store's file {fault}.", "Restore the site from a backup.", str(path)
    )


def require_intact(path: Path) -> None:
    """Refuse a stored file that is missing, or whose hash is no longer its name."""
    if not path.exists():
        raise damaged(path, "is missing")
    if file_digest(path) != path.stem:
        raise damaged(path, "has been altered")


def read_json(path: Path) -> Any:
    """Return a JSON file's value, or None if there is no such file."""
    try:
        return json.loads(path.read_text(encoding="utf-8"))
    except FileNotFoundError:
        return None
    except ValueError:
        raise damaged(path, "is damaged") from None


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
def open_store(root: Path) -> Iterator[Store]:
    """Open the store, creating it if need be, with a scratch folder for this command."""
    for folder in FOLDERS:
        (root / folder).mkdir(parents=True, exist_ok=True)
    scratch = root / "work" / uuid.uuid4().hex
    alive = FileLock(scratch / "alive", thread_local=False)
    with _lock(root):
        _sweep(root, scratch)
        scratch.mkdir()
        alive.acquire()
    try:
        yield Store(root, scratch)
    finally:
        alive.release()
        shutil.rmtree(scratch, ignore_errors=True)
