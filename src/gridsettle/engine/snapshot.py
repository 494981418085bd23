"""A site's input files at one moment, read from archived copies so that they cannot shift."""

import os
import re
import time
from base64 import b64decode, b64encode
from dataclasses import dataclass, field
from datetime import UTC, date, datetime
from functools import cached_property
from pathlib import Path, PurePosixPath

import polars as pl

from gridsettle.billing.asset_register import Register, register_from_assets, register_from_costs
from gridsettle.billing.money import Money, iso_decimals
from gridsettle.data_contracts.base import Contract
from gridsettle.data_contracts.deliveries import SHAPE_STEPS
from gridsettle.data_contracts.registry import AssetBranches, Assets, Costs, Meters, ScadaTags
from gridsettle.digests import digest
from gridsettle.engine.closed_files import closed_files
from gridsettle.engine.code_version import code_digest, library_version
from gridsettle.engine.memory import release_memory
from gridsettle.engine.stored_models import StoredModel, read_and_store, reader_digest
from gridsettle.errors import SettlementError, first_few
from gridsettle.grid.model.rows import AnyNetwork
from gridsettle.metering.connections import check_registry
from gridsettle.metering.shapes import ShapeTables
from gridsettle.readers.files import MEGABYTE, InputFile, unpacked
from gridsettle.readers.network.columns import Model, NetworkColumns
from gridsettle.readers.profiles import listed_profiles, read_profiles
from gridsettle.readers.tabular.records import read_records, unread_header
from gridsettle.site.documents import parse_document
from gridsettle.site.folder import INBOXES, SETTINGS, Site, parse_settings
from gridsettle.site.settings import Limits, Settings
from gridsettle.site.tariffs import Tariff, TariffFile, in_order
from gridsettle.warehouse.arrivals import note_arrivals
from gridsettle.warehouse.catalog import (
    ArchivedFile,
    Catalog,
    ClosedDelivery,
    RunRecord,
    catalog_of,
)
from gridsettle.warehouse.store import Store

KNOWN_HASHES = "memos/known-hashes.json"
# A file changed this recently could change again within the same tick of its clock.
SETTLED_NS = 2 * 10**9
# From this size on, a table's checked rows are stored in a file. Fewer fit into their memo.
LARGE_TABLE_BYTES = 2 * MEGABYTE


@dataclass
class Snapshot:
    """The site's files, each parsed when it is first asked for.

    A file's name is its path within the site. `notes` gathers what readers say of each.
    `as_issued` marks the files of an issued run that is being verified.
    `issued_decimals` has those in which the site has issued, by currency.
    """

    store: Store
    files: dict[str, ArchivedFile]
    taken_at: datetime
    as_issued: bool = False
    issued_decimals: dict[str, int] = field(default_factory=dict)
    notes: dict[str, list[str]] = field(default_factory=dict)
    _settings: dict[str, Settings] = field(default_factory=dict)
    _models: dict[str, Model] = field(default_factory=dict)

    @classmethod
    def of_run(cls, store: Store, run: RunRecord) -> "Snapshot":
        """Return the files as a recorded run saw them."""
        decimals = {run.currency: run.decimals}
        return cls(store, run.files, run.started_at, as_issued=True, issued_decimals=decimals)

    @cached_property
    def settings(self) -> Settings:
        """What site.toml says."""
        return self._settings_in(self.files[SETTINGS].sha256)

    def _settings_in(self, sha256: str) -> Settings:
        if sha256 not in self._settings:
            self._settings[sha256] = parse_settings(self.store.input(sha256, SETTINGS).read_bytes())
        return self._settings[sha256]

    def settings_for(self, name: str) -> Settings:
        """Return the settings by which a file is read. A closed month's keep those of its time."""
        closed = self.files[name].closed
        return self._settings_in(closed.settings_sha256) if closed else self.settings

    def delivery(self, name: str, months: list[str]) -> ClosedDelivery:
        """Describe a delivered file so that it can be read alike later, for some months."""
        file = self.files[name]
        return ClosedDelivery(
            name=file.closed.name if file.closed else name,
            sha256=file.sha256,
            size_bytes=file.size_bytes,
            settings_sha256=file.closed.settings_sha256
            if file.closed
            else self.files[SETTINGS].sha256,
            months=months,
        )

    @cached_property
    def money(self) -> Money:
        """The decimals to bill in: site.toml's, or those already issued, or else ISO 4217's."""
        settings = self.settings
        decimals = settings.currency_decimals
        if decimals is None:
            decimals = self.issued_decimals.get(settings.currency)
        return Money(iso_decimals(settings.currency) if decimals is None else decimals)

    def open(self, name: str) -> InputFile:
        """Return a file's archived copy, ready for a reader."""
        file = self.files[name]
        return InputFile(
            file.closed.name if file.closed else name,
            self.store.input(file.sha256, name),
            self.settings_for(name),
            self.store.scratch,
            self.notes.setdefault(name, []),
            as_issued=self.as_issued or file.closed is not None,
        )

    def under(self, folder: str) -> list[str]:
        """Return the names of all files in a folder, at any depth."""
        return [name for name in self.files if name.startswith(f"{folder}/")]

    def table_name(self, stem: str, folder: str = ".") -> str | None:
        """Return the name of a table such as "meters", in whatever format, or None."""
        # Most of a site's files are deliveries, and making a path of each would be slow.
        paths = {name: PurePosixPath(name) for name in self.files if stem in name.lower()}
        names = [
            name
            for name, path in paths.items()
            if path.parent == PurePosixPath(folder) and path.stem.lower() == stem
        ]
        if len(names) > 1:
            raise SettlementError(f"The site has {first_few(names)}.", "Keep one of them.")
        return names[0] if names else None

    def _records(self, stem: str, contract: type[Contract]) -> tuple[pl.DataFrame, str]:
        """Return the rows of a table that the site must have, and its file's name."""
        if not (name := self.table_name(stem)):
            raise SettlementError(f"There is no {stem}.csv.", "Add it to the site's folder.")
        return self.records_in(name, contract), name

    def records_in(self, name: str, contract: type[Contract]) -> pl.DataFrame:
        """Return the checked rows of a table that people type."""
        file = self.open(name)
        # Starting DuckDB and pandera takes as long as the rest of `status`, so the rows are kept.
        content = (name, self.files[name].sha256, self.files[SETTINGS].sha256, file.as_issued)
        code = (code_digest(__name__), *map(library_version, ("pandera", "tzdata")), pl.__version__)
        memo = f"memos/{digest(content, contract.__name__, code)}.json"
        known = self.store.recall(memo)
        if known and "rows" in known:
            self.notes[name] = known["notes"]
            return pl.read_ipc(b64decode(known["rows"]))
        if known and self.store.can_reuse(known["tables"], name):
            self.notes[name] = known["notes"]
            return self.store.get(known["tables"])
        records = read_records(file, contract, passed=bool(known))
        if self.files[name].size_bytes >= LARGE_TABLE_BYTES:
            self.store.remember(memo, {"tables": [self.store.put(records)], "notes": file.notes})
            release_memory()
        else:
            rows = b64encode(records.write_ipc(None, compression="zstd").getvalue()).decode()
            self.store.remember(memo, {"rows": rows, "notes": file.notes})
        return records

    @cached_property
    def meters(self) -> pl.DataFrame:
        """The checked rows of meters.csv, one for each connection."""
        records, name = self._records("meters", Meters)
        check_registry(records, name)
        return records

    def unread_meters_header(self, column: str) -> str | None:
        """Return the header in meters.csv that was probably meant as this column, and not read.

        That is a near miss such as `phase` for `phases`, or the name itself if two columns have it.
        """
        name = self.table_name("meters")
        return unread_header(self.open(name), Meters, column) if name else None

    @cached_property
    def profiles(self) -> ShapeTables:
        """The site's own shapes. A file that cannot be read gets a note, and is not yet refused."""
        steps = [pl.DataFrame(schema=SHAPE_STEPS)]
        unreadable = []
        faulty_names: set[str] = set()
        for name in self.under("profiles"):
            try:
                steps += [read_profiles(file) for file in unpacked(self.open(name))]
            except SettlementError as error:
                unreadable.append(error)
                faulty_names |= listed_profiles(self.open(name))
                self.notes[name] = [f"It is not used as a table of shapes. {error.problem}"]
        return ShapeTables(pl.concat(steps), unreadable, frozenset(faulty_names))

    @cached_property
    def register(self) -> Register:
        """The branches' costs, from costs.csv or from the asset register."""
        if not self.table_name("assets"):
            return register_from_costs(*self._records("costs", Costs))
        if self.table_name("costs"):
            raise SettlementError(
                "The site has both costs.csv and assets.csv.", "Keep one of them."
            )
        return register_from_assets(
            self._records("assets", Assets)[0], self._records("asset_branches", AssetBranches)[0]
        )

    @cached_property
    def scada_tags(self) -> pl.DataFrame | None:
        """The rows of scada_tags.csv, if there is one."""
        return self._records("scada_tags", ScadaTags)[0] if self.table_name("scada_tags") else None

    @cached_property
    def tariffs(self) -> list[TariffFile]:
        """The tariffs, in the order in which they take effect."""
        names = [name for name in self.under("tariffs") if name.lower().endswith(".toml")]
        texts = {name: self.open(name).text() for name in names}
        return in_order(
            TariffFile(name, text, parse_document(Tariff, text, name))
            for name, text in texts.items()
        )

    @cached_property
    def network_names(self) -> dict[date, str]:
        """Each model's file or folder, by the day from which it holds, in order."""
        models: dict[date, str] = {}
        for name in sorted({"/".join(name.split("/")[:2]) for name in self.under("network")}):
            try:
                day = date.fromisoformat(re.findall(r"^network/(\d{4}-\d\d-\d\d)(?!\d)", name)[0])
            except (IndexError, ValueError):
                raise SettlementError(
                    "Its name does not start with a date.",
                    "Name a network by the day from which it holds, like 2016-01-01.json.",
                    name,
                ) from None
            if models.setdefault(day, name) != name:
                raise SettlementError(f"{models[day]} holds from the same day.", "Keep one.", name)
        return models

    def model(self, name: str) -> Model:
        """Return the model in a file or folder. A balanced one is parsed once, and then stored."""
        if name not in self._models:
            # Nothing is computed from a model whose evidence is damaged.
            for file in self._files_of(name):
                self.store.input(self.files[file].sha256, file)
            stored = self._recall_model(name)
            if stored and (columns := stored.columns(self.store, name)):
                self._models[name] = columns
            else:
                self._read_model(name)
        return self._models[name]

    def network(self, name: str) -> AnyNetwork:
        """Return a model with an object for each element, which is too much for a large one."""
        model = self.model(name)
        return model.network() if isinstance(model, NetworkColumns) else model

    def network_digest(self, name: str) -> str:
        """Hash a model's content, so that reformatting it changes nothing."""
        return (self._recall_model(name) or self._read_model(name)).content_digest

    def model_memo(self, name: str) -> str:
        """Return the name of the memo of what reading a model gave."""
        hashes = {file: self.files[file].sha256 for file in self._files_of(name)}
        declared = self.settings.model_dump(include={"sources", "limits"})
        return f"memos/{digest(hashes, declared, self.as_issued, reader_digest())}.json"

    def _files_of(self, model: str) -> list[str]:
        return self.under(model) or [model]

    def _recall_model(self, name: str) -> StoredModel | None:
        if not (known := self.store.recall(self.model_memo(name))):
            return None
        stored = StoredModel(**known)
        self.notes |= stored.notes
        return stored

    def _read_model(self, name: str) -> StoredModel:
        files = self._files_of(name)
        self.notes |= {file: [] for file in files}
        stored, self._models[name] = read_and_store(self.store, name, list(map(self.open, files)))
        self.store.remember(self.model_memo(name), vars(stored))
        release_memory()
        return stored


def take_snapshot(site: Site, store: Store, catalog: Catalog | None = None) -> Snapshot:
    """Archive the site's files as they are now, and add those that closed months stand on.

    A file whose size, times and inode are as remembered is not read again. `catalog` replaces the
    store's own, to see the site as a change would leave it.
    """
    taken_at = datetime.now(UTC)
    limits = site.settings().limits
    known = store.recall(KNOWN_HASHES) or {}
    files = {}
    remembered = {}
    changed_at = {}
    names = site.input_names()
    _refuse_links_out_of_scripts(site, names)
    for name in names:
        path = site.root / name
        status = path.stat()
        _admit(name, path.is_file(), status.st_size, limits)
        signature = [status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino]
        *last_signature, sha256 = known.get(name, [""])
        if last_signature != signature or not store.input_path(sha256).exists():
            sha256 = store.archive(path)
            _require_unchanged(name, path, status)
        if time.time_ns() - status.st_ctime_ns > SETTLED_NS:
            remembered[name] = [*signature, sha256]
        files[name] = ArchivedFile(sha256=sha256, size_bytes=status.st_size)
        if name.startswith("inbox/"):
            changed_at[sha256] = status.st_mtime
    if remembered != known:
        store.remember(KNOWN_HASHES, remembered)
    catalog = catalog or catalog_of(store)
    from_store = closed_files(catalog, files)
    note_arrivals(store, {file.sha256: 0.0 for file in from_store.values()} | changed_at, taken_at)
    decimals = {issue.currency: issue.decimals for issue in catalog.issues}
    by_name = dict(sorted((files | from_store).items()))
    return Snapshot(store, by_name, taken_at, issued_decimals=decimals)


def _require_unchanged(name: str, path: Path, before: os.stat_result) -> None:
    after = path.stat()
    if after.st_size != before.st_size or after.st_mtime_ns != before.st_mtime_ns:
        raise SettlementError("It is still being written.", "Run again when it is complete.", name)


def _refuse_links_out_of_scripts(site: Site, names: list[str]) -> None:
    """Refuse a link that leads out of an OpenDSS model, which may read only its own folder."""
    in_models = [name.split("/", 2) for name in names if name.startswith("network/")]
    scripts = {parts[1] for parts in in_models if parts[-1].lower().endswith(".dss")}
    for top, model, *inside in in_models:
        folder = site.root / top / model
        path = folder.joinpath(*inside)
        if model in scripts and not path.resolve().is_relative_to(folder.resolve()):
            raise SettlementError(
                "It is a link to a file outside the model's folder.",
                "Put a copy of the file in its place.",
                "/".join([top, model, *inside]),
            )


def _admit(name: str, is_file: bool, size_bytes: int, limits: Limits) -> None:
    """Refuse a file that is not ordinary, is too large, or lies between the inboxes."""
    if not is_file:
        raise SettlementError("It is not an ordinary file.", "Remove it.", name)
    key, limit_mb = limits.on(name)
    if size_bytes > limit_mb * MEGABYTE:
        raise SettlementError(
            f"It is larger than {limit_mb:,} MB.",
            f"Split it, or raise {key} under [limits] in site.toml.",
            name,
        )
    if name.startswith("inbox/") and not name.startswith(tuple(f"{inbox}/" for inbox in INBOXES)):
        raise SettlementError(
            "It is in no inbox.", f"Move it to one of {', '.join(INBOXES)}.", name
        )
