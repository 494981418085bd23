"""Where things are in a site's folder."""

import os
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
INBOXES = ("inbox/meter", "inbox/prices", "inbox/scada")
INPUT_FOLDERS = ("tariffs", "network", "profiles", "planning", "inbox")
INPUT_TABLES = ("meters", "costs", "assets", "asset_branches", "scada_tags")
TABLE_SUFFIXES = (".csv", ".xlsx", ".parquet")

# What editors, file managers and unfinished transfers leave behind.
LITTER_NAMES = ("thumbs.db", "desktop.ini", "__macosx")
LITTER_SUFFIXES = (".tmp", ".part", ".partial", ".filepart", ".crdownload", ".swp", "~")


def is_litter(name: str) -> bool:
    name = name.lower()
    return name.startswith((".", "~$")) or name in LITTER_NAMES or name.endswith(LITTER_SUFFIXES)


def parse_settings(raw: bytes) -> Settings:
    return parse_document(Settings, decode(raw, SETTINGS)[0], SETTINGS)


@dataclass(frozen=True)
class Site:
    root: Path

    @classmethod
    def at(cls, path: str | Path) -> "Site":
        root = Path(path).expanduser().resolve()
        if not (root / SETTINGS).is_file():
            raise SettlementError(
                f"There is no {SETTINGS} in {root}.",
                "Check the path, or make a site with `gridsettle init` or `gridsettle demo`.",
            )
        return cls(root)

    @property
    def database(self) -> Path:
        return self.root / "settlement.duckdb"

    @property
    def store(self) -> Path:
        return self.root / "store"

    @property
    def dagster_home(self) -> Path:
        return self.root / ".dagster"

    def settings(self) -> Settings:
        return parse_settings((self.root / SETTINGS).read_bytes())

    def first_month(self) -> Month | None:
        """The month in which the earliest tariff that can be read starts."""
        starts = []
        for path in self.root.glob("tariffs/**/*.toml"):
            with suppress(SettlementError):
                text = decode(path.read_bytes(), path.name)[0]
                starts.append(Month.of(parse_document(Tariff, text, path.name).effective_from))
        return min(starts, default=None)

    def input_names(self) -> list[str]:
        """Every input file, as a path from the site's folder with forward slashes."""
        tables = [table + suffix for table in INPUT_TABLES for suffix in TABLE_SUFFIXES]
        found = [path for path in self.root.iterdir() if path.name.lower() in (SETTINGS, *tables)]
        for top in INPUT_FOLDERS:
            if (self.root / top).is_dir():
                for folder, folders, files in os.walk(
                    self.root / top, onerror=_fail, followlinks=True
                ):
                    folders[:] = [name for name in folders if not is_litter(name)]
                    found += [Path(folder, name) for name in files if not is_litter(name)]
        return sorted(path.relative_to(self.root).as_posix() for path in found)

    def signatures(self) -> dict[str, tuple[int, int]]:
        """Each input's size and time of change, which tell cheaply whether it has been touched."""
        found = {}
        for name in self.input_names():
            with suppress(FileNotFoundError):
                status = (self.root / name).stat()
                found[name] = status.st_size, status.st_mtime_ns
        return found


def _fail(error: OSError) -> None:
    """A folder that cannot be listed must not pass for an empty one."""
    raise error
