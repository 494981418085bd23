"""Open a delivered file: unpack it within limits, and tell its format from its content."""

import errno
import gzip
import lzma
import math
import re
import shutil
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import IO, Any, Literal

from gridsettle.errors import SettlementError
from gridsettle.readers.accounts import Entry, FileAccount
from gridsettle.site.folder import is_document, is_litter
from gridsettle.site.layouts import Layout, layout_for
from gridsettle.site.questions import Question, refusal
from gridsettle.site.settings import Settings
from gridsettle.text import decode, marked_encoding

MEGABYTE = 2**20
MAX_MEMBERS = 20_000
MAX_ARCHIVE_DEPTH = 3
# Readings unpack to some 6 times their size, or 15 if all are zero. Empty filler does 1,000.
MAX_EXPANSION = 200
SPARE_DISK_BYTES = 1024 * MEGABYTE
HEAD_BYTES = 4096
DAMAGED = "Check that the file is complete, or ask for it again."

Format = Literal["zip", "gzip", "excel", "parquet", "xml", "text"]


@dataclass(frozen=True)
class InputFile:
    """A site's file, or a member of an archive, with all that a reader needs to know of it.

    `name` is what the user calls the file and `path` is where its bytes are. `scratch` is a folder
    for temporary files. A reader appends to `notes` what every run should say of the file, and
    accounts for each column, series or section as `used`, `harmless` or `unknown`.

    `as_issued` is set while an issued month is verified. Its site.toml can no longer be changed, so
    a question that only a later release asks does not refuse the file. `parsed` keeps the cells
    of a file that is read more than once, such as to show what each answer would give.
    """

    name: str
    path: Path
    settings: Settings
    scratch: Path
    notes: list[str] = field(default_factory=list)
    account: FileAccount = field(default_factory=FileAccount)
    as_issued: bool = False
    parsed: dict[str, Any] | None = None

    @cached_property
    def layout(self) -> Layout:
        """What site.toml declares about the file under [[sources]]."""
        return layout_for(self.name, self.settings.sources)

    @property
    def timezone(self) -> str:
        """The zone of the file's times that have no offset."""
        return self.layout.timezone or self.settings.timezone

    @cached_property
    def head(self) -> bytes:
        """The first bytes, from which a format is recognised."""
        with self.path.open("rb") as stream:
            return stream.read(HEAD_BYTES)

    @property
    def head_text(self) -> str:
        """The first bytes as text, in which ASCII is right whatever the encoding."""
        return self.head.decode(marked_encoding(self.head) or "latin-1", "ignore").lstrip("\ufeff")

    @cached_property
    def format(self) -> Format:
        """The kind of container, from the content. An empty or damaged file is refused."""
        if not self.head:
            raise self.error("The file is empty.", f"{DAMAGED} Remove it if it holds nothing.")
        if self.head.startswith(b"\xd0\xcf\x11\xe0"):
            return "excel"
        if self.head.startswith(b"PK") and self.head[2:4] in (b"\x03\x04", b"\x05\x06"):
            return self._zip_format()
        if self.head.startswith(b"\x1f\x8b"):
            return "gzip"
        if self.head.startswith(b"PAR1"):
            return "parquet"
        return "xml" if re.match(r"\s*<[?!\w]", self.head_text) else "text"

    def _zip_format(self) -> Format:
        """Tell a workbook from any other zip, and refuse one that is past the limits."""
        try:
            with zipfile.ZipFile(self.path) as archive:
                members = archive.infolist()
        except (zipfile.BadZipFile, NotImplementedError, UnicodeDecodeError):
            raise self.error("The archive is damaged.", DAMAGED) from None
        if len({member.filename for member in members}) < len(members):
            raise self.error("It holds two files of one name.", "Unpack it and rename one.")
        if len(members) > MAX_MEMBERS:
            raise self.error(f"It holds more than {MAX_MEMBERS:,} files.", "Split it.")
        # zipfile reads no more than a member declares, so the declared sizes are a true bound.
        unpacked_bytes = sum(member.file_size for member in members)
        _Budget(self).spend(unpacked_bytes)
        names = {member.filename for member in members}
        if "xl/workbook.bin" in names:
            raise self.error("This is an .xlsb workbook, which is not read.", "Save it as .xlsx.")
        is_workbook = "xl/workbook.xml" in names or {"mimetype", "content.xml"} <= names
        if is_workbook:
            _Budget(self, held_whole=True).spend(unpacked_bytes)
        return "excel" if is_workbook else "zip"

    @property
    def is_small_enough(self) -> bool:
        """Whether its size lets the file be held in memory whole."""
        limits = self.settings.limits
        limit_mb = max(limits.max_file_mb, limits.max_unpacked_mb)
        return self.path.stat().st_size <= limit_mb * MEGABYTE

    def too_large(
        self, why: str = "it is no meter table with a row for each reading"
    ) -> SettlementError:
        """Return the refusal of a file that is too large to hold, and `why` it cannot stream."""
        return self.error(
            f"It is too large to be read whole, and cannot be read in batches: {why}.",
            "Change that, or split it. On a machine with the memory to read it whole, set "
            "max_file_mb under [limits] in site.toml above its size.",
        )

    def text(self) -> str:
        """Return the whole text with Unix line ends, and note if its encoding was assumed."""
        if not self.is_small_enough:
            raise self.too_large()
        text, assumed = decode(self.path.read_bytes(), self.name, self.layout.encoding)
        if assumed:
            self.notes.append(
                "It is not UTF-8 and was read as Windows-1252. If that is wrong, declare its "
                "encoding in site.toml."
            )
        return text

    def scratch_path(self) -> Path:
        """Return a new path for a temporary file."""
        return self.scratch / uuid.uuid4().hex

    def error(self, problem: str, remedy: str, row: int | None = None) -> SettlementError:
        """Return a refusal that names the file, and the row if one is given."""
        return SettlementError(problem, remedy, self.name + (f", row {row}" if row else ""))

    def used(self, name: str, meaning: str) -> None:
        """Account for a column, series or section that is read, and say as what."""
        self.account.entries.append(Entry(name, meaning, used=True))

    def harmless(self, name: str, why: str) -> None:
        """Account for something that is left out because no bill can depend on it."""
        self.account.entries.append(Entry(name, why, used=False))

    def ignores(self, name: str) -> bool:
        """Return whether site.toml lists this name under `ignore`, in any letter case."""
        return name.casefold() in (ignored.casefold() for ignored in self.layout.ignore)

    def unknown(
        self, name: str, problem: str, row: int | None = None, choices: Sequence[str] = ()
    ) -> None:
        """Account for something that is not read. It refuses the file unless it is ignored.

        `choices` are the lines by which it could be read instead.
        """
        if self.ignores(name):
            self.harmless(name, "site.toml ignores it")
        else:
            self.account.unknown.setdefault(name, Question(problem, tuple(choices), row))

    def ask(self, problem: str, *choices: str, row: int | None = None) -> None:
        """Record a question that will refuse the file, so that reading can go on to find more.

        Each choice is a line for site.toml. Go on with the answer that the last release assumed.
        """
        self.account.ask(Question(problem, choices, row))

    def assume(self, assumption: str, *choices: str) -> None:
        """Record a default, and the lines that overrule it. It is shown beside any question."""
        self.account.ask(Question(assumption, choices, needed=False))

    def undeclared(self, problem: str, *choices: str, row: int | None = None) -> SettlementError:
        """Return the refusal for a question without which reading cannot go on, and all others."""
        self.ask(problem, *choices, row=row)
        return refusal(self.layout, self.account.questions())

    def require_answers(self) -> None:
        """Refuse the file if any question about it is open."""
        if self.account.is_open and not self.as_issued:
            raise refusal(self.layout, self.account.questions())


class _Budget:
    """What one delivered file may still unpack to, over all its levels.

    One that is `held_whole` in memory, such as a workbook, does not get the limit of meter data.
    """

    def __init__(self, file: InputFile, held_whole: bool = False) -> None:
        self.file = file
        name = "" if held_whole else file.name
        self.key, self.limit_mb = file.settings.limits.on(name, "max_unpacked_mb")
        self.spent_bytes = 0
        self.members = 0

    @cached_property
    def plausible_bytes(self) -> float:
        """The most that real data of the file's size unpacks to, unless the site says otherwise."""
        limits = self.file.settings.limits
        if self.key in limits.model_fields_set or self.file.as_issued:
            return math.inf
        by_size = MAX_EXPANSION * self.file.path.stat().st_size
        return max(by_size, limits.max_unpacked_mb * MEGABYTE)

    def spend(self, size: int) -> None:
        """Count so many unpacked bytes, and refuse the file once they pass its limit."""
        self.spent_bytes += size
        if self.spent_bytes > self.limit_mb * MEGABYTE:
            raise self.file.error(
                f"It unpacks to more than {self.limit_mb:,} MB.",
                f"Split it, or raise {self.key} under [limits] in site.toml.",
            )
        if self.spent_bytes > self.plausible_bytes:
            raise self.file.error(
                f"It unpacks to more than {self.plausible_bytes // MEGABYTE:,} MB, which is over "
                f"{MAX_EXPANSION} times its own size. Readings hardly ever pack so well.",
                f"If it is what you expect, unpack it, or set {self.key} under [limits] in "
                "site.toml.",
            )

    def require_room(self, written_bytes: int) -> None:
        """Refuse a member that would fill the disk. A small one needs only a little to spare."""
        free_bytes = shutil.disk_usage(self.file.scratch).free
        if free_bytes < min(written_bytes, SPARE_DISK_BYTES) and not self.file.as_issued:
            raise self.file.error(
                f"Unpacking it would fill the disk, which has {free_bytes // MEGABYTE:,} MB left "
                f"after its first {written_bytes // MEGABYTE:,} MB.",
                "Make room on the disk that holds the site's store, or split the file.",
            )

    def extract(self, stream: IO[bytes] | gzip.GzipFile, name: str) -> InputFile:
        """Copy a member to a temporary file, within the limits, and return it."""
        self.members += 1
        if self.members > MAX_MEMBERS:
            raise self.file.error(f"It holds more than {MAX_MEMBERS:,} files.", "Split it.")
        # A member's own name is never used as a path.
        path = self.file.scratch_path()
        with path.open("wb") as out:
            while block := stream.read(MEGABYTE):
                self.spend(len(block))
                out.write(block)
                self.require_room(out.tell())
        return replace(self.file, name=name, path=path, notes=[], account=FileAccount())


def unpacked(file: InputFile) -> Iterator[InputFile]:
    """Yield the file itself, or each file inside it, in order of name."""
    return _unpack(file, _Budget(file), 0)


def zip_members(file: InputFile) -> Iterator[InputFile]:
    """Yield each file in a zip as it is, even if empty or an archive. The caller removes them."""
    if file.format != "zip":
        raise file.error("This is not a zip archive.", DAMAGED)
    return _members(file, _Budget(file))


def _unpack(file: InputFile, budget: _Budget, depth: int) -> Iterator[InputFile]:
    if is_document(file.name) or file.format not in ("zip", "gzip"):
        yield file
        return
    if depth == MAX_ARCHIVE_DEPTH:
        raise file.error(f"Archives are nested more than {depth} deep.", "Unpack it.")
    for member in _members(file, budget):
        yield from _unpack(member, budget, depth + 1)
        member.path.unlink()


def _members(file: InputFile, budget: _Budget) -> Iterator[InputFile]:
    """Yield the files one level down in a zip or gzip, without litter."""
    try:
        if file.format == "gzip":
            inner = re.sub(r"(?i)\.gz(ip)?$", "", file.name.rpartition("/")[2])
            with gzip.open(file.path) as packed:
                yield budget.extract(packed, f"{file.name}/{inner}")
            return
        with zipfile.ZipFile(file.path) as archive:
            for member in sorted(archive.infolist(), key=lambda member: member.filename):
                parts = [part for part in member.filename.split("/") if part.strip(".")]
                if not member.is_dir() and not any(map(is_litter, parts)):
                    with archive.open(member) as stream:
                        yield budget.extract(stream, "/".join([file.name, *parts]))
    except (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, ValueError):
        raise file.error("The archive is damaged.", DAMAGED) from None
    except OSError as error:
        # A bad offset or stream is the archive's fault. The system's other errors are not.
        if error.errno not in (None, errno.EINVAL):
            raise
        raise file.error("The archive is damaged.", DAMAGED) from None
    except (RuntimeError, NotImplementedError):
        raise file.error(
            "The archive has a password, or a compression that is not supported.", "Unpack it."
        ) from None
