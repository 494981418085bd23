"""The inbox, with each file read once and cut into monthly pieces."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path

from gridsettle.digests import digest
from gridsettle.engine.code_version import code_digest
from gridsettle.engine.memory import release_memory
from gridsettle.engine.pieces import InProcess, OnThreads, PieceExecutor
from gridsettle.engine.snapshot import Snapshot
from gridsettle.engine.tracking import UNTRACKED, Tracker
from gridsettle.metering.findings import Flag, Piece
from gridsettle.periods import Month
from gridsettle.readers.files import unpacked

Progress = Callable[[str], None]


def rank_key(name: str) -> tuple[str, str]:
    """Return what a delivery is sorted by. Moving it to a subfolder must not change that."""
    return name.rpartition("/")[2], name


@dataclass(frozen=True)
class Part:
    """A delivered file, or a member of one. `months` maps month, then kind, to stored tables."""

    file: str
    name: str
    notes: list[str]
    months: dict[str, dict[str, list[str]]]

    @property
    def tables(self) -> list[str]:
        """The hashes of all its stored pieces."""
        all_kinds = (hashes for kinds in self.months.values() for hashes in kinds.values())
        return [sha256 for hashes in all_kinds for sha256 in hashes]

    def digest_of(self, month: str) -> str:
        """Hash all that it holds for a month."""
        return digest(self.months[month], self.notes)


@dataclass(frozen=True)
class Selection:
    """Parts in the order in which they supersede each other. A part's place is its rank."""

    inbox: "Inbox"
    parts: list[Part]
    months: list[Month]

    @property
    def names(self) -> list[str]:
        """The parts' names, by rank."""
        return [part.name for part in self.parts]

    def pieces(self, kind: str, months: Iterable[Month] | None = None) -> list[Piece]:
        """Return the stored tables of one kind, by default for the selection's months.

        A part may have several for a month. In each, meter data is in order of meter.
        """
        wanted = [str(month) for month in months or self.months]
        pieces = (
            Piece(rank, path)
            for rank, part in enumerate(self.parts)
            for month in wanted
            if kind in part.months.get(month, {})
            for path in self.inbox.intact_pieces(part, month, kind)
        )
        return list(dict.fromkeys(pieces))

    def ranked_among(self, names: list[str]) -> "Selection":
        """Return the same pieces, ranked by their files' places in a longer list."""
        by_name = {part.name: part for part in self.parts}
        return replace(
            self, parts=[by_name.get(name) or Part(name, name, [], {}) for name in names]
        )

    def sources(self, label: str, month: Month) -> dict[str, str]:
        """Return a hash of what each part holds for a month, under a label for `status`."""
        return {
            f"{label}: {part.name}": part.digest_of(str(month))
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
    cluster: PieceExecutor | None = None
    _parts: dict[str, list[Part]] = field(default_factory=dict)
    _ranks_by_month: dict[str, dict[str, list[int]]] = field(default_factory=dict)
    _read_again: dict[str, list[Part]] = field(default_factory=dict)
    _settings_digests: dict[str | None, str] = field(default_factory=dict)

    @property
    def executor(self) -> PieceExecutor:
        """Where pieces of work are done: on the cluster, or else in this process."""
        return self.cluster or InProcess(self.snapshot.store)

    @property
    def batch_executor(self) -> PieceExecutor:
        """The same for batches of meters, of which this process has room for more than one."""
        return self.cluster or OnThreads(self.snapshot.store)

    def parts(self, inbox: str) -> list[Part]:
        """Return an inbox's parts by file name, reading any file that is new."""
        if inbox not in self._parts:
            names = self.snapshot.under(f"inbox/{inbox}")
            ordered = sorted(names, key=rank_key)
            self._parts[inbox] = [part for name in ordered for part in self.read(name)]
        return self._parts[inbox]

    def notes_on_skipped(self) -> dict[str, list[str]]:
        """Return, by name, what was noted of the files read so far that belong to no month."""
        skipped = (part for parts in self._parts.values() for part in parts if not part.months)
        return {part.name: part.notes or ["It holds no values."] for part in skipped}

    def months(self, inbox: str) -> list[Month]:
        """Return the months that an inbox has anything for, in order."""
        return sorted(map(Month.parse, self._ranks(inbox)))

    def _ranks(self, inbox: str) -> dict[str, list[int]]:
        """Return, by month, the places in `parts` of those that hold anything for it."""
        if inbox not in self._ranks_by_month:
            ranks: dict[str, list[int]] = {}
            for rank, part in enumerate(self.parts(inbox)):
                for month in part.months:
                    ranks.setdefault(month, []).append(rank)
            self._ranks_by_month[inbox] = ranks
        return self._ranks_by_month[inbox]

    def select(self, inbox: str, months: list[Month], kind: str | None = None) -> Selection:
        """Select the parts that hold anything for these months, or anything of one kind."""
        parts = self.parts(inbox)
        ranks = {
            rank
            for month in map(str, months)
            for rank in self._ranks(inbox).get(month, [])
            if not kind or kind in parts[rank].months[month]
        }
        return Selection(self, [parts[rank] for rank in sorted(ranks)], months)

    def intact_pieces(self, part: Part, month: str, kind: str) -> list[Path]:
        """Return the stored files of one kind. If any is damaged, its delivery is read again."""
        store = self.snapshot.store
        if part.file not in self._read_again:
            hashes = part.months[month][kind]
            if store.can_reuse(hashes, f"what {part.name} holds"):
                return list(map(store.table_path, hashes))
            self._read_again[part.file] = self._read_anew(part.file)
        again = next(other for other in self._read_again[part.file] if other.name == part.name)
        return list(map(store.table, again.months[month][kind]))

    def memo_names(self, name: str) -> list[str]:
        """Return where a file's parts may be remembered. It follows content, settings and code.

        A file that is read as issued is asked no questions, so its own memo comes last, and serves
        no ordinary reading.
        """
        file = self.snapshot.files[name]
        settings = self._settings_digest(name)
        code = code_digest(__name__, "gridsettle.readers.dispatch")
        key = digest(file.closed.name if file.closed else name, file.sha256, settings, code)
        as_issued = self.snapshot.as_issued or file.closed
        return [f"memos/{key}.json", *([f"memos/{key}-as-issued.json"] if as_issued else [])]

    def _settings_digest(self, name: str) -> str:
        """Hash the settings that bear on reading a file. Most files share them."""
        closed = self.snapshot.files[name].closed
        key = closed.settings_sha256 if closed else None
        if key not in self._settings_digests:
            settings = self.snapshot.settings_for(name).model_dump(
                mode="json", include={"timezone", "currency", "interval_minutes", "sources"}
            )
            self._settings_digests[key] = digest(settings)
        return self._settings_digests[key]

    def remembered(self, name: str) -> list[Part] | None:
        """Return all of a file's parts as they were stored, if it was read before."""
        for memo_name in self.memo_names(name):
            if (stored := self.snapshot.store.recall(memo_name)) is not None:
                return [Part(**part) for part in stored]
        return None

    def read(self, name: str) -> list[Part]:
        """Return a file's parts, cutting it into stored pieces unless that was done before."""
        parts = self.remembered(name)
        return self._read_anew(name) if parts is None else self._that_count(name, parts)

    def _read_anew(self, name: str) -> list[Part]:
        from gridsettle.readers.dispatch import store_delivery  # it imports every reader

        store = self.snapshot.store
        self.progress(f"reading {name}")
        inbox = name.split("/")[1]
        delivery = self.snapshot.open(name)
        parts = []
        for file in unpacked(delivery):
            months = store_delivery(file, inbox, store, self.batch_executor.map)
            parts.append(Part(delivery.name, file.name, list(dict.fromkeys(file.notes)), months))
        release_memory()
        store.remember(self.memo_names(name)[-1], [vars(part) for part in parts])
        return self._that_count(name, parts)

    def _that_count(self, name: str, parts: list[Part]) -> list[Part]:
        """Return a file's parts. Those of a closed month's copy count only for its months."""
        if not (closed := self.snapshot.files[name].closed):
            return parts
        counting = []
        for part in parts:
            months = {month: part.months[month] for month in closed.months if month in part.months}
            if months:
                part_name = name + part.name.removeprefix(closed.name)
                counting.append(Part(name, part_name, part.notes, months))
        return counting
