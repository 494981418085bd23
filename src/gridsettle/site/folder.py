"""Where things are in a site's folder."""

import os
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from gridsettle.errors import SettlementError
from gridsettle.periods import Month
from gridsettle.site.documents import parse_document
from gridsettle.site.settings import Settings
from gridsettle.site.tariffs import Tariff
from gridsettle.text import decode

SETTINGS = "site.toml"
# Names a team's Dagster instance, which then records runs in place of the site's own. It is not
# DAGSTER_HOME itself, which may be set for a project that has nothing to do with the site.
HOME_VARIABLE = "GRIDSETTLE_DAGSTER_HOME"
INBOXES = ("inbox/meter", "inbox/prices", "inbox/scada")
RATES_FOLDER = "rates"
INPUT_FOLDERS = ("tariffs", "network", "profiles", "planning", RATES_FOLDER, "inbox")
INPUT_TABLES = ("meters", "costs", "assets", "asset_branches", "scada_tags")
TABLE_SUFFIXES = (".csv", ".xlsx", ".parquet")
# These count only for a table that has none of the above: they are often its original.
SPARE_TABLE_SUFFIXES = (".xls", ".ods")

# What editors, file managers and unfinished transfers leave behind.
LITTER_NAMES = ("thumbs.db", "desktop.ini", "__macosx")
LITTER_SUFFIXES = (".tmp", ".part", ".partial", ".filepart", ".crdownload", ".swp", "~")
DOCUMENT = re.compile(
    r"(?i)[\W\d_]*(read[ _-]?me|liesmich|lisez[ _-]?moi|l[eé]ame|leesmij|leggimi|licen[cs]e)"
    r"([ _-][^.]*)?(\.\w\w)?(\.(txt|text|md|rst|html?|pdf|rtf|docx?|odt|1st))?(?<!\.gz)"
)


def is_litter(name: str) -> bool:
    """Return whether a file or folder is hidden, or left behind by a program."""
    name = name.lower()
    return name.startswith((".", "~$")) or name in LITTER_NAMES or name.endswith(LITTER_SUFFIXES)


def is_document(name: str) -> bool:
    """Return whether a file is named as a readme or the like, and not as a table or an archive."""
    return bool(DOCUMENT.fullmatch(name.rpartition("/")[2]))


def parse_settings(raw: bytes) -> Settings:
    """Read the bytes of site.toml."""
    return parse_document(Settings, decode(raw, SETTINGS)[0], SETTINGS)


@dataclass(frozen=True)
class Site:
    """A site's folder, as it is now. A run reads a snapshot of it instead."""

    root: Path

    @classmethod
    def at(cls, path: str | Path) -> "Site":
        """Return the site at a path, and refuse a folder without site.toml."""
        root = Path(path).expanduser().resolve()
        if not (root / SETTINGS).is_file():
            raise SettlementError(
                f"There is no {SETTINGS} in {root}.",
                "Check the path, or make a site with `gridsettle init` or `gridsettle demo`.",
            )
        return cls(root)

    @property
    def database(self) -> Path:
        """The published database."""
        return self.root / "settlement.duckdb"

    @property
    def store(self) -> Path:
        """The folder of archived inputs, results and the catalog."""
        return self.root / "store"

    @property
    def dagster_home(self) -> Path:
        """The folder of the site's own Dagster instance."""
        return self.root / ".dagster"

    def settings(self) -> Settings:
        """Read site.toml afresh."""
        return parse_settings((self.root / SETTINGS).read_bytes())

    def first_month(self) -> Month | None:
        """Return the month in which the earliest tariff that can be read starts."""
        starts = []
        for path in self.root.glob("tariffs/**/*.toml"):
            with suppress(SettlementError):
                text = decode(path.read_bytes(), path.name)[0]
                starts.append(Month.of(parse_document(Tariff, text, path.name).effective_from))
        return min(starts, default=None)

    def input_names(self) -> list[str]:
        """Return every input file in order, as a path from the site's folder with slashes."""
        present = {path.name.lower() for path in self.root.iterdir()}
        tables: list[str] = []
        for table in INPUT_TABLES:
            usual = present & {table + suffix for suffix in TABLE_SUFFIXES}
            tables += usual or [table + suffix for suffix in SPARE_TABLE_SUFFIXES]
        paths = [path for path in self.root.iterdir() if path.name.lower() in (SETTINGS, *tables)]
        for top in INPUT_FOLDERS:
            if (self.root / top).is_dir():
                for folder, folders, files in os.walk(
                    self.root / top, onerror=_fail, followlinks=True
                ):
                    folders[:] = [name for name in folders if not is_litter(name)]
                    paths += [Path(folder, name) for name in files if not is_litter(name)]
        return sorted(path.relative_to(self.root).as_posix() for path in paths)

    def place_for(self, name: str) -> Path:
        """Return the path for an input file that a record names, and make its folder."""
        if name.startswith("/") or ".." in re.split(r"[/\\]", name):
            raise SettlementError(f"A record names '{name}'.", "Restore the site from a backup.")
        path = self.root / name
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    def signatures(self) -> dict[str, tuple[int, int]]:
        """Return each input's size and time of change, which show cheaply if it was touched."""
        signatures = {}
        for name in self.input_names():
            with suppress(FileNotFoundError):
                status = (self.root / name).stat()
                signatures[name] = status.st_size, status.st_mtime_ns
        return signatures


def _fail(error: OSError) -> None:
    """Raise what os.walk would ignore: an unreadable folder must not pass for an empty one."""
    raise error
