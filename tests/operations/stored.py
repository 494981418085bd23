"""The sites in tests/stored. They are never rewritten: they stand for what users have stored."""

import zipfile
from pathlib import Path

from tests.sites import Folder

STORED = Path(__file__).parent.parent / "stored"


def stored_site(format_version, folder):
    with zipfile.ZipFile(STORED / f"format_{format_version}.zip") as archive:
        archive.extractall(folder)
    return Folder(folder)


def stored_ledger(format_version):
    return (STORED / f"format_{format_version}_ledger.csv").read_text()


def ledger_text(site):
    return site.frame("SELECT * FROM billing.ledger ORDER BY ALL").write_csv()
