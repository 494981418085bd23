"""Write a table of factors and rates, and record in the store what it was made from."""

import json
import shutil
from dataclasses import asdict
from pathlib import Path

import polars as pl

from gridsettle.analysis.export import write_tables, write_whole
from gridsettle.analysis.factors import Derivation
from gridsettle.data_contracts.base import conform, require_valid
from gridsettle.data_contracts.rates import Rates
from gridsettle.digests import digest, file_digest
from gridsettle.engine.code_version import code_version
from gridsettle.errors import SettlementError
from gridsettle.operations.workspace import Workspace
from gridsettle.site.folder import INPUT_FOLDERS, RATES_FOLDER, SETTINGS, TABLE_SUFFIXES
from gridsettle.warehouse.catalog import RateTableRecord


def place_for_table(workspace: Workspace, out: str | Path) -> Path:
    """Return where to write a table, or refuse before the work is done.

    rates/NAME.csv means the site's folder of that name, unless the working folder has its own.
    """
    workspace.require_writable()
    root = workspace.site.root
    path = Path(out)
    if path.suffix.lower() not in TABLE_SUFFIXES:
        raise SettlementError(
            f"Cannot write '{path.name}'.", f"End its name in {', '.join(TABLE_SUFFIXES)}."
        )
    if path.parts[0] == RATES_FOLDER and not Path(RATES_FOLDER).is_dir():
        path = root / path
    path = path.parent.resolve() / path.name
    folder = path.relative_to(root).parts[0] if path.is_relative_to(root) else None
    if folder != RATES_FOLDER and folder in (*INPUT_FOLDERS, workspace.site.store.name):
        raise SettlementError(
            f"The site's folder {folder} is not for such a table.", f"Write it to {RATES_FOLDER}."
        )
    written = {table.sha256 for table in workspace.catalog.rate_tables}
    if folder and path.exists() and file_digest(path) not in written:
        raise SettlementError(
            "It was edited, or not written by `gridsettle factors` for this site.",
            "Choose another name, or move it away.",
            str(path),
        )
    if folder == RATES_FOLDER:
        path.parent.mkdir(parents=True, exist_ok=True)
    if not path.parent.is_dir():
        raise SettlementError(f"There is no folder {path.parent}.", "Create it.")
    return path


def publish_table(workspace: Workspace, derived: Derivation, path: Path) -> RateTableRecord:
    """Publish a table with its lineage, and write its file. One made before keeps its record."""
    record = _record(workspace, derived, path)
    with workspace.changing() as catalog:
        known = {table.table_id: table for table in catalog.rate_tables}
        record = known.setdefault(record.table_id, record)
        if record not in catalog.rate_tables:
            catalog.rate_tables = [known[table_id] for table_id in sorted(known)]
            workspace.commit(catalog, record.sealed())
        archived = workspace.store.input(record.sha256, record.path)
        write_whole(path, lambda target: shutil.copyfile(archived, target))
    return record


def _record(workspace: Workspace, derived: Derivation, path: Path) -> RateTableRecord:
    """Store the table's file and rows, and describe them."""
    store = workspace.store
    root = workspace.site.root
    today = derived.today
    table = derived.factors.table
    options = asdict(derived.choices)
    made_from = {
        "path": path.relative_to(root).as_posix() if path.is_relative_to(root) else path.name,
        "method": options.pop("method"),
        "options": json.dumps(options),
        "code_version": code_version(),
        "settings_sha256": today.files[SETTINGS].sha256,
        "meters_sha256": today.files[str(today.table_name("meters"))].sha256,
        "tariff_text": derived.tariff.text if derived.tariff else None,
        "runs": dict(derived.factors.months.select("month", "run_id").rows()),
    }
    table_id = digest(made_from)[:16]
    rows = conform(Rates, table.with_columns(table_id=pl.lit(table_id)))
    require_valid(Rates, rows)
    file = store.temporary().with_suffix(path.suffix)
    write_tables(file, "rates", table if table["pool"].count() else table.drop("pool"))
    return RateTableRecord.model_validate(
        made_from
        | {
            "table_id": table_id,
            "sha256": store.archive(file),
            "made_at": today.taken_at,
            "rows": store.put(rows),
        }
    )
