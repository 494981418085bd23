"""Network models as the store remembers them, so that a file is parsed only once."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib.metadata import PackageNotFoundError

import polars as pl

from gridsettle.digests import buffer_digest, digest
from gridsettle.engine.code_version import code_digest, library_version
from gridsettle.grid.model.balanced import Network
from gridsettle.grid.model.unbalanced import UnbalancedNetwork
from gridsettle.grid.model.unbalanced_records import to_bytes
from gridsettle.readers.files import InputFile
from gridsettle.readers.network.columns import SCHEMAS, Model, NetworkColumns
from gridsettle.warehouse.store import Store

# What turns a balanced model's files into values.
READING_LIBRARIES = ("duckdb", "matpowercaseframes", "pandapower", "polars", "pypowsybl")


@dataclass(frozen=True)
class StoredModel:
    """What reading a model gave.

    content_digest: the hash of its elements, whatever the file's layout.
    notes: what the reader said of each of its files.
    tables: the hash of the table of each kind of element. An unbalanced model has none.
    """

    content_digest: str
    notes: Mapping[str, list[str]]
    tables: Mapping[str, str]

    def columns(self, store: Store, name: str) -> NetworkColumns | None:
        """Return the model, which stays on disk, or None if it has to be read again."""
        if not self.tables or not store.can_reuse(list(self.tables.values()), name):
            return None
        stored = {
            kind: pl.scan_parquet(store.table(sha256), glob=False)
            for kind, sha256 in self.tables.items()
        }
        return NetworkColumns({**NetworkColumns.of_frames({}).tables, **stored})


@cache
def reader_digest() -> str:
    """Hash the code and the libraries that read models."""
    versions = {}
    for library in READING_LIBRARIES:
        with suppress(PackageNotFoundError):
            versions[library] = library_version(library)
    code = code_digest("gridsettle.engine.snapshot", "gridsettle.readers.network.formats")
    return digest(code, versions)


def read_and_store(
    store: Store, name: str, files: Sequence[InputFile]
) -> tuple[StoredModel, Model]:
    """Parse the model in a file or folder, and store it if it is balanced."""
    from gridsettle.readers.network.formats import read_compactly  # and every reader

    model = read_compactly(name, files)
    notes = {file.name: file.notes for file in files}
    if isinstance(model, UnbalancedNetwork):
        return StoredModel(buffer_digest(to_bytes(model)), notes, {}), model
    if isinstance(model, Network):
        content_digest = digest(model.to_records())
        model = NetworkColumns.of(model)
    else:
        content_digest = model.digest()
    tables = {kind: store.put(table) for kind in SCHEMAS if (table := model.read(kind)).height}
    stored = StoredModel(content_digest, notes, tables)
    return stored, stored.columns(store, name) or model
