"""A temporary store that stands in for one which must not be written to.

It links to each of the real store's files. A store replaces files and never edits one, so whatever
a command writes or deletes stays in the temporary folder.
"""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from gridsettle.warehouse.store import KEPT_FOLDERS, Store, open_store


@contextmanager
def open_stand_in(origin: Path) -> Iterator[Store]:
    """Open a stand-in for the store at `origin`, which need not exist."""
    with tempfile.TemporaryDirectory(prefix="gridsettle-") as folder:
        root = Path(folder)
        # Another user may be at work. Each file is taken before those that it names, so that
        # none of those is missed.
        for path in origin.glob("*.json"):
            with suppress(FileNotFoundError):
                shutil.copyfile(path, root / path.name)
        for name in KEPT_FOLDERS:
            (root / name).mkdir()
            for path in (origin / name).iterdir() if (origin / name).exists() else ():
                link(path, root / name / path.name)
        with open_store(root, origin) as store:
            yield store


def link(source: Path, target: Path) -> None:
    """Make a stored file appear in another store."""
    try:
        target.symlink_to(source)
    except OSError:  # Windows lets few users make links
        shutil.copyfile(source, target)
