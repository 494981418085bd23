"""Bring a store from format 1, whose catalog alone listed the issues, to sealed records.

It adds only the records that are not there yet, and format 1 still reads what it leaves. So it can
be cut short anywhere, or meet an old catalog that was put back. Replacing the catalog, which the
caller does, completes it.
"""

import json
from contextlib import suppress
from typing import Any

from pydantic import BaseModel, ValidationError

from gridsettle.warehouse.arrivals import arrivals_of, note_arrivals_in
from gridsettle.warehouse.catalog import (
    CATALOG,
    Catalog,
    Issue,
    RunEntry,
    RunRecord,
    StudyRecord,
    read_run,
    run_name,
    runs_behind,
)
from gridsettle.warehouse.chain import append, read_chain
from gridsettle.warehouse.ledger import file_of
from gridsettle.warehouse.store import RESTORE, DamagedEvidence, Store, notes


class _OldCatalog(BaseModel):
    runs: list[str] = []
    issues: list[Issue] = []
    studies: list[StudyRecord] = []


def migrate_format_1(store: Store, plain_catalog: dict[str, Any]) -> None:
    """Write a record for each run, study and issue that a catalog of format 1 lists."""
    where = store.shown(store.root / CATALOG)
    try:
        old = _OldCatalog.model_validate(plain_catalog)
    except ValidationError:
        raise DamagedEvidence("The catalog has been altered.", RESTORE, where) from None
    chain = read_chain(store, Issue)
    for listed, recorded in zip(old.issues, chain, strict=False):
        if (listed.run_id, listed.lines) != (recorded.run_id, recorded.lines):
            raise DamagedEvidence(
                f"It is of format 1, and lists {listed.label} where the ledger has another issue.",
                "Restore the whole store from one backup.",
                where,
            )
    new_issues = old.issues[len(chain) :]
    # Nothing is sealed until the figures that will be vouched for are found right.
    for issue in new_issues:
        file_of(store, issue)

    catalog = Catalog(runs=_seal_runs(store, old.runs))
    for sequence, study in enumerate(old.studies, start=1):
        if not store.read(study.file_name):
            store.write(study.model_copy(update={"sequence": sequence}).sealed())
    for issue in new_issues:
        run = read_run(store, issue.run_id)
        issue.currency = run.currency
        issue.decimals = run.decimals
        issue.run_digests = catalog.digests_of(runs_behind(store, [issue.run_id]))
        issue.from_format_1 = True
        store.write(append(chain, issue))
    _seal_notes(store, old.runs)


def _seal_runs(store: Store, run_ids: list[str]) -> dict[str, RunEntry]:
    """Seal the listed runs in their order, after any that are sealed already."""
    records = (store.read(name) for name in store.names_in("runs"))
    entries = {record.fields["run_id"]: RunEntry.of(record) for record in records if record}
    catalog = Catalog(runs=entries)
    for run_id in run_ids:
        if run_id in entries:
            continue
        if run := _unsealed_run(store, run_id):
            store.write(catalog.add_run(run))
        else:
            notes.warning("The catalog lists the run %s, which has no intact record.", run_id)
    return catalog.runs


def _seal_notes(store: Store, run_ids: list[str]) -> None:
    """Carry over the failed attempts and the order of arrival, and drop the unsealed memos."""
    for name in store.names_in("attempts"):
        with suppress(ValueError):
            if "digest" not in (attempt := json.loads((store.root / name).read_bytes())):
                store.remember(name, attempt)
    if not arrivals_of(store):
        runs = [read_run(store, run_id) for run_id in run_ids if store.read(run_name(run_id))]
        note_arrivals_in(store, runs)
    for name in store.names_in("memos"):
        if not store.read(name):
            (store.root / name).unlink(missing_ok=True)


def _unsealed_run(store: Store, run_id: str) -> RunRecord | None:
    """Read a run's record of format 1. One that is lost matters only if an issue needs it."""
    try:
        plain = json.loads((store.root / run_name(run_id)).read_bytes())
        # One with a digest was sealed once, and has been altered since.
        return None if "digest" in plain else RunRecord.model_validate(plain)
    except (FileNotFoundError, ValueError, TypeError):
        return None
