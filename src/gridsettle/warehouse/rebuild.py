"""Work the catalog out from the store's records, so that it can never overrule them."""

import json
from pathlib import Path
from typing import Any

from gridsettle.errors import SettlementError
from gridsettle.warehouse.catalog import (
    CATALOG,
    FORMAT_VERSION,
    Catalog,
    Closing,
    Issue,
    Link,
    RateTableRecord,
    RunEntry,
    StudyRecord,
    run_name,
)
from gridsettle.warehouse.chain import read_chain
from gridsettle.warehouse.migration import migrate_format_1
from gridsettle.warehouse.store import RESTORE, DamagedEvidence, Store, notes


def require_known_format(root: Path) -> dict[str, Any] | None:
    """Refuse a store of a newer format. Return its catalog as plain values, if that can be read."""
    try:
        stored = json.loads((root / CATALOG).read_bytes())
        is_newer = stored["format_version"] > FORMAT_VERSION
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return None
    if is_newer:
        raise SettlementError(
            f"The site is stored in format {stored['format_version']}, and this gridsettle "
            f"knows formats up to {FORMAT_VERSION}.",
            "Upgrade gridsettle. Nothing was changed.",
            str(root.parent),
        )
    return stored


def current_catalog(store: Store) -> Catalog:
    """Return the catalog that the records give, and store it if it differs. Hold the lock.

    A store in format 1 is migrated first.
    """
    plain = require_known_format(store.root)
    sealed = store.read(CATALOG)
    in_format_1 = plain is not None and plain["format_version"] == 1
    if plain and in_format_1:
        migrate_format_1(store, plain)
    known = Catalog.model_validate(sealed.fields) if sealed else Catalog()
    catalog = _from_records(store, known)
    path = store.root / CATALOG
    is_unreadable = not sealed and not in_format_1 and path.exists()
    if is_unreadable and catalog.is_empty:
        problem = "The catalog has been altered, and there are no records to rebuild it from."
        raise DamagedEvidence(problem, RESTORE, store.shown(path))
    if in_format_1 or is_unreadable or catalog.sealed() != known.sealed():
        store.write(catalog.sealed())
        if not in_format_1:
            notes.warning("%s does not match the records, so they replace it.", store.shown(path))
        elif not store.is_stand_in:
            notes.warning("The store was brought from format 1 to format %d.", FORMAT_VERSION)
    return catalog


def _from_records(store: Store, known: Catalog) -> Catalog:
    """Read the records. `known` spares parsing runs again, and shows what has been lost."""
    catalog = Catalog(
        issues=read_chain(store, Issue, known.issues),
        closings=read_chain(store, Closing, known.closings),
        runs=_run_entries(store, known),
        studies=_studies(store, known),
        rate_tables=_rate_tables(store, known),
    )
    records: list[Link] = [*catalog.issues, *catalog.closings]
    for record in records:
        what = f"The record of a run on which {record.month} stands"
        for run_id, digest in record.run_digests.items():
            if run_id not in catalog.runs or catalog.runs[run_id].digest != digest:
                path = store.root / run_name(run_id)
                fault = "has been altered" if path.exists() else "is missing"
                raise DamagedEvidence(f"{what} {fault}.", RESTORE, store.shown(path))
    for month, run_id in known.latest.items():
        if run_id not in catalog.runs:
            notes.warning("The draft %s of %s has no intact record, and is dropped.", run_id, month)
    return catalog


def _run_entries(store: Store, known: Catalog) -> dict[str, RunEntry]:
    """Return the intact runs in the order of their publication.

    A draft that rests on a run which is lost is left out too.
    """
    entries = {}
    for name in store.names_in("runs"):
        if sealed := store.read(name):
            run_id = Path(name).stem
            entry = known.runs.get(run_id)
            is_known = entry and entry.digest == sealed.digest
            entries[run_id] = entry if entry and is_known else RunEntry.of(sealed)
    whole: dict[str, RunEntry] = {}
    for run_id, entry in sorted(entries.items(), key=lambda item: (item[1].sequence, item[0])):
        if all(used in whole for used in entry.uses):
            whole[run_id] = entry
    return whole


def _studies(store: Store, known: Catalog) -> list[StudyRecord]:
    """Return the planning studies, the latest last."""
    names = {*store.names_in("studies"), *(study.file_name for study in known.studies)}
    records = (store.record(name, "The record of a planning study") for name in sorted(names))
    studies = [StudyRecord.model_validate(record.fields) for record in records]
    return sorted(studies, key=lambda study: study.sequence)


def _rate_tables(store: Store, known: Catalog) -> list[RateTableRecord]:
    """Return the tables of factors and rates, in order of id."""
    names = {*store.names_in("rates"), *(table.file_name for table in known.rate_tables)}
    records = (store.record(name, "The record of a table of rates") for name in sorted(names))
    return [RateTableRecord.model_validate(record.fields) for record in records]
