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
        """The hashes of all its stored pieces."""
        return [sha256 for kinds in self.months.values() for sha256 in kinds.values()]


@dataclass(frozen=True)
class Selection:
    """Parts in the order in which they supersede each other. A part's place is its rank."""

    snapshot: Snapshot
    parts: list[Part]
    months: list[Month]

    @property
    def names(self) -> list[str]:
        """The parts' names, by rank."""
        return [part.name for part in self.parts]

    def pieces(self, kind: str, months: Iterable[Month] | None = None) -> list[Piece]:
        """Return the stored tables of one kind, by default for the selection's months."""
        wanted = [str(month) for month in months or self.months]
        tables = dict.fromkeys(
            (rank, sha256)
            for rank, part in enumerate(self.parts)
            for month in wanted
            if (sha256 := part.months.get(month, {}).get(kind))
        )
        return [Piece(rank, self.snapshot.store.table_path(sha256)) for rank, sha256 in tables]

    def ranked_among(self, names: list[str]) -> "Selection":
        """Return the same pieces, ranked by their files' places in a longer list."""
        by_name = {part.name: part for part in self.parts}
        return replace(
            self, parts=[by_name.get(name) or Part(name, name, [], {}) for name in names]
        )

    def sources(self, label: str, month: Month) -> dict[str, str]:
        """Return a hash of what each part holds for a month, under a label for `status`."""
        return {
            f"{label}: {part.name}": digest(part.months[str(month)], part.notes)
            for part in self.parts
            if str(month) in part.months
        }

    def notes(self, month: Month) -> list[Flag]:
        """Return the readers' notes on the parts that touch a month, as flags."""
        in_month = (part for part in self.parts if str(month) in part.months)
        return [("file_note", part.name, None, note) for part in in_month for note in part.notes]


@dataclass
class Inbox:
    """A snapshot's deliveries. An argument called `inbox` is a folder's name, such as "meter"."""

    snapshot: Snapshot
    progress: Progress = lambda text: None
    tracker: Tracker = UNTRACKED
    _parts: dict[str, list[Part]] = field(default_factory=dict)

    def parts(self, inbox: str) -> list[Part]:
        """Return an inbox's parts by file name, reading any file that is new.

        The subfolder does not count: filing a delivery away must not change its rank.
        """
        if inbox not in self._parts:
            names = self.snapshot.under(f"inbox/{inbox}")
            ordered = sorted(names, key=lambda name: (name.rpartition("/")[2], name))
            self._parts[inbox] = [part for name in ordered for part in self.read(name)]
        return self._parts[inbox]

    def notes_on_skipped(self) -> dict[str, list[str]]:
        """Return, by name, what was noted of the files read so far that belong to no month."""
        skipped = (part for parts in self._parts.values() for part in parts if not part.months)
        return {part.name: part.notes or ["It holds no values."] for part in skipped}

    def months(self, inbox: str) -> list[Month]:
        """Return the months that an inbox has anything for, in order."""
        return sorted({Month.parse(month) for part in self.parts(inbox) for month in part.months})

    def select(self, inbox: str, months: list[Month], kind: str | None = None) -> Selection:
        """Select the parts that hold anything for these months, or anything of one kind."""

        def wanted(part: Part) -> bool:
            pieces = (part.months.get(str(month), {}) for month in months)
            return any(kind in kinds if kind else kinds for kinds in pieces)

        return Selection(self.snapshot, list(filter(wanted, self.parts(inbox))), months)

    def memo_name(self, name: str) -> str:
        """Return where a file's parts are remembered. It follows content, settings and code."""
        settings = self.snapshot.settings.model_dump(
            mode="json", include={"timezone", "currency", "interval_minutes", "sources"}
        )
        code = code_digest(__name__, read_delivery.__module__)
        key = digest(name, self.snapshot.files[name].sha256, settings, code)
        return f"memos/{key}.json"

    def remembered(self, name: str) -> list[Part] | None:
        """Return a file's parts if it was read before and all their tables are still stored."""
        store = self.snapshot.store
        if (stored := store.read_json(self.memo_name(name))) is None:
            return None
        parts = [Part(**part) for part in stored]
        whole = all(store.table_path(sha256).exists() for part in parts for sha256 in part.tables)
        return parts if whole else None

    def read(self, name: str) -> list[Part]:
        """Return a file's parts, cutting it into stored pieces unless that was done before."""
        if (parts := self.remembered(name)) is not None:
            return parts
        store = self.snapshot.store
        self.progress(f"reading {name}")
        inbox = name.split("/")[1]
        parts = []
        for file in unpacked(self.snapshot.open(name)):
            months = {
                str(month): {kind: store.put(frame) for kind, frame in pieces.items()}
                for month, pieces in by_month(file, read_delivery(file, inbox)).items()
            }
            parts.append(Part(name, file.name, list(dict.fromkeys(file.notes)), months))
        store.write_json(self.memo_name(name), [vars(part) for part in parts])
        return parts
