"""The inbox, with each file read once and cut into monthly pieces."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace

from gridsettle.digests import digest
from gridsettle.engine.code_version import code_digest
from gridsettle.engine.snapshot import Snapshot
from gridsettle.engine.tracking import UNTRACKED, Tracker
from gridsettle.metering.findings import Flag, Piece
from gridsettle.periods import Month
from gridsettle.readers.dispatch import by_month, read_delivery
from gridsettle.readers.files import unpacked

Progress = Callable[[str], None]


@dataclass(frozen=True)
class Part:
    """A delivered file, or a member of one. `months` maps month, then kind, to a stored table."""

    file: str
    name: str
    notes: list[str]
    months: dict[str, dict[str, str]]

    @property
    def tables(self) -> list[str]:
        return [sha256 for kinds in self.months.values() for sha256 in kinds.values()]


@dataclass(frozen=True)
class Selection:
    """Parts in the order in which they supersede each other. A part's place is its rank."""

    snapshot: Snapshot
    parts: list[Part]
    months: list[Month]

    @property
    def names(self) -> list[str]:
        return [part.name for part in self.parts]

    def pieces(self, kind: str, months: Iterable[Month] | None = None) -> list[Piece]:
        wanted = [str(month) for month in months or self.months]
        tables = dict.fromkeys(
            (rank, sha256)
            for rank, part in enumerate(self.parts)
            for month in wanted
            if (sha256 := part.months.get(month, {}).get(kind))
        )
        return [Piece(rank, self.snapshot.store.table_path(sha256)) for rank, sha256 in tables]

    def ranked_among(self, names: list[str]) -> "Selection":
        """The same pieces, ranked by their files' places in a longer list."""
        own = {part.name: part for part in self.parts}
        return replace(self, parts=[own.get(name) or Part(name, name, [], {}) for name in names])

    def sources(self, label: str, month: Month) -> dict[str, str]:
        return {
            f"{label}: {part.name}": digest(part.months[str(month)], part.notes)
            for part in self.parts
            if str(month) in part.months
        }

    def notes(self, month: Month) -> list[Flag]:
        own = (part for part in self.parts if str(month) in part.months)
        return [("file_note", part.name, None, note) for part in own for note in part.notes]


@dataclass
class Inbox:
    snapshot: Snapshot
    progress: Progress = lambda text: None
    tracker: Tracker = UNTRACKED
    _parts: dict[str, list[Part]] = field(default_factory=dict)

    def parts(self, inbox: str) -> list[Part]:
        """By file name, in whatever folder: filing a delivery away must not change its rank."""
        if inbox not in self._parts:
            names = self.snapshot.under(f"inbox/{inbox}")
            ordered = sorted(names, key=lambda name: (name.rpartition("/")[2], name))
            self._parts[inbox] = [part for name in ordered for part in self.read(name)]
        return self._parts[inbox]

    def months(self, inbox: str) -> list[Month]:
        return sorted({Month.parse(month) for part in self.parts(inbox) for month in part.months})

    def select(self, inbox: str, months: list[Month], kind: str | None = None) -> Selection:
        def wanted(part: Part) -> bool:
            pieces = (part.months.get(str(month), {}) for month in months)
            return any(kind in kinds if kind else kinds for kinds in pieces)

        return Selection(self.snapshot, list(filter(wanted, self.parts(inbox))), months)

    def memo_name(self, name: str) -> str:
        settings = self.snapshot.settings.model_dump(
            mode="json", include={"timezone", "currency", "interval_minutes", "sources"}
        )
        code = code_digest(__name__, read_delivery.__module__)
        key = digest(name, self.snapshot.files[name].sha256, settings, code)
        return f"memos/{key}.json"

    def remembered(self, name: str) -> list[Part] | None:
        store = self.snapshot.store
        if (stored := store.read_json(self.memo_name(name))) is None:
            return None
        parts = [Part(**part) for part in stored]
        whole = all(store.table_path(sha256).exists() for part in parts for sha256 in part.tables)
        return parts if whole else None

    def read(self, name: str) -> list[Part]:
        if (parts := self.remembered(name)) is not None:
            return parts
        store = self.snapshot.store
        self.progress(f"reading {name}")
        parts = []
        for file in unpacked(self.snapshot.open(name)):
            months = {
                str(month): {kind: store.put(frame) for kind, frame in pieces.items()}
                for month, pieces in by_month(file, read_delivery(file, name.split("/")[1])).items()
            }
            parts.append(Part(name, file.name, list(dict.fromkeys(file.notes)), months))
        store.write_json(self.memo_name(name), [vars(part) for part in parts])
        return parts
