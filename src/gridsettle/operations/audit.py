"""Check a whole site: the chains, every file's hash and the ledger's sums. Nothing is changed."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import duckdb

from gridsettle.errors import SettlementError, counted, first_few
from gridsettle.operations.restore import COMPUTED_OTHERWISE
from gridsettle.operations.verify import unlike_its_run
from gridsettle.operations.workspace import Workspace, require_readable
from gridsettle.periods import Month
from gridsettle.site.folder import Site
from gridsettle.warehouse.catalog import CATALOG, Catalog, Issue, read_run, run_name
from gridsettle.warehouse.chain import head_of
from gridsettle.warehouse.connections import connect_to
from gridsettle.warehouse.database import STAMP, require_no_rollback
from gridsettle.warehouse.ledger import file_of, scan_ledger
from gridsettle.warehouse.pruning import PRUNING, Pruning, prunable_tables
from gridsettle.warehouse.rebuild import current_catalog, require_known_format
from gridsettle.warehouse.stand_in import open_stand_in
from gridsettle.warehouse.store import DamagedEvidence, DamagedTable, Store
from gridsettle.warehouse.views import from_files

SHA256 = re.compile(r"[0-9a-f]{64}")
FROM_A_BACKUP = "It is evidence: restore it from a backup."
RECOMPUTED = "It is derived: `gridsettle audit --repair` makes it again."
SPARE = "No record names it, so `gridsettle audit --repair` deletes it."
# DuckDB spills what does not fit.
COMPARING_MEMORY = "1GB"


@dataclass
class Audit:
    """What an audit found. The site is sound if there are no `faults`.

    `head` is the digest of the last issue, and `remarks` are worth knowing but no fault.
    """

    head: str | None = None
    issue_count: int = 0
    file_count: int = 0
    faults: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)


def audit_site(site: Site, head: str | None = None) -> Audit:
    """Audit a site. `head` is a digest that an issue printed, and that must still be there."""
    if head is not None and not SHA256.fullmatch(head := head.strip().lower()):
        raise SettlementError(
            f"'{head}' is not a digest.", "Give all 64 characters that `gridsettle issue` printed."
        )
    require_readable(site)
    audit = Audit()
    with open_stand_in(site.store) as store:
        audit.faults += _altered_indexes(store)
        try:
            catalog = current_catalog(store)
        except DamagedEvidence as damage:
            audit.faults.append(_one_line(damage))
            audit.remarks.append("Without sound records, the ledger's sums were not checked.")
            _check_files(store, dict.fromkeys(_hashed_files(store), ""), audit)
            return audit
        audit.head = head_of(catalog.issues)
        audit.issue_count = len(catalog.issues)
        # First, since another command may replace the database while the files are hashed.
        _check_database(store, catalog, site.database, audit)
        roles = dict.fromkeys(_hashed_files(store), SPARE) | _named_files(store, catalog)
        _check_files(store, roles, audit)
        _check_sums(store, catalog, audit)
        audit.remarks += _pruning_remarks(store, catalog)
        if head:
            _check_head(catalog, head, audit)
    return audit


def _one_line(damage: SettlementError) -> str:
    return f"{damage.where}: {damage.problem} {FROM_A_BACKUP}"


def _altered_indexes(store: Store) -> Iterator[str]:
    """Name the altered catalog, memos and records of drafts. Format 1 had no seals on them."""
    plain = require_known_format(store.root)
    if plain and plain["format_version"] == 1:
        return
    runs = map(run_name, plain.get("runs", ()) if plain else ())
    for name in (CATALOG, PRUNING, *store.names_in("memos"), *runs):
        path = store.root / name
        if path.exists() and not store.read(name):
            remedy = "Unless an issue rests on it, `gridsettle audit --repair` does without it."
            yield f"{store.shown(path)} has been altered. {remedy}"


def _named_files(store: Store, catalog: Catalog) -> dict[Path, str]:
    """Return each file that a record names, with what it is and what to do if it is damaged."""
    named: dict[Path, str] = {}
    pruning = Pruning.of(store)
    for run_id in catalog.runs:
        run = read_run(store, run_id)
        for stage in run.stages.values():
            for table, hashes in stage.tables.items():
                role = f"It holds {table} of {run.month}. {RECOMPUTED}"
                named |= dict.fromkeys(map(store.table_path, pruning.files_of(hashes)), role)
        for name, file in run.files.items():
            named[store.input_path(file.sha256)] = f"It is the copy of {name}. {FROM_A_BACKUP}"
    for study in catalog.studies:
        inputs = map(store.input_path, [study.prices_sha256, *study.files.values()])
        paths = [*inputs, *map(store.table_path, study.tables.values())]
        named |= dict.fromkeys(paths, f"It is of the study {study.study_id}. {FROM_A_BACKUP}")
    for rates in catalog.rate_tables:
        paths = [*map(store.input_path, rates.input_files), store.table_path(rates.rows)]
        named |= dict.fromkeys(paths, f"It is of the rates in {rates.path}. {FROM_A_BACKUP}")
    for issue in catalog.issues:
        role = f"It holds the ledger's lines of {issue.label}. {FROM_A_BACKUP}"
        named[store.table_path(issue.lines)] = role
    return named


def _pruning_remarks(store: Store, catalog: Catalog) -> Iterator[str]:
    """Name the months whose grid tables are pruned, or are not those that their run made."""
    pruning = Pruning.of(store)
    pruned = []
    for month, run_id in sorted(catalog.latest.items()):
        run = read_run(store, run_id)
        if pruning.has_pruned(run):
            pruned.append(month)
        substitutes = map(pruning.substitute, prunable_tables(run).values())
        if other := next(filter(None, substitutes), None):
            outcome = (
                "restored its grid tables, as other files." if other.agrees else COMPUTED_OTHERWISE
            )
            yield f"{month}: release {other.code_version} {outcome}"
    if pruned:
        yield f"The grid's interval tables of {first_few(pruned)} are pruned."


def _hashed_files(store: Store) -> list[Path]:
    """Return the stored files that are named by their hash."""
    paths = (path for folder in ("inputs", "tables") for path in (store.root / folder).iterdir())
    return [path for path in paths if SHA256.fullmatch(path.stem)]


def _check_files(store: Store, roles: dict[Path, str], audit: Audit) -> None:
    """Hash some files. `roles` has what to say of each, if it is damaged."""
    audit.file_count = len(roles)
    for path, fault in store.faults_of(sorted(roles)).items():
        audit.faults.append(f"{store.shown(path)} {fault}. {roles[path]}".rstrip())


def _check_sums(store: Store, catalog: Catalog, audit: Audit) -> None:
    """Hold each issue's lines to its record, and each month's sums to the run that was issued."""
    for issue in catalog.issues:
        issues = catalog.issues_of(issue.month)
        if store.fault_of(store.table_path(issue.lines)):  # which has been reported
            continue
        try:
            file_of(store, issue)
        except DamagedEvidence as damage:
            audit.faults.append(_one_line(damage))
        with suppress(DamagedEvidence, DamagedTable):  # likewise
            wrong = unlike_its_run(store, issue, scan_ledger(store, issues[: issue.version]))
            if wrong.is_empty():
                continue
            finding = (
                f"Up to {issue.label}, the ledger differs from the calculation that was issued, in "
                f"{counted(wrong.height, 'line')}: {wrong['issued'].sum():,} against "
                f"{wrong['recomputed'].sum():,}."
            )
            if issue is issues[-1]:
                audit.faults.append(f"{finding} The month's next issue repairs that.")
            else:
                audit.remarks.append(f"{finding} A later version corrects it.")


def _check_database(store: Store, catalog: Catalog, database: Path, audit: Audit) -> None:
    """Hold the database's ledger to the store's, as far as the database has got."""
    if not database.exists():
        return
    try:
        require_no_rollback(store, catalog, database)
    except DamagedEvidence as damage:
        audit.faults.append(f"{damage.where}: {damage.problem} {damage.remedy}")
        return
    try:
        with connect_to(store, database) as connection:
            totals = connection.sql("SELECT total, issued_at FROM billing.issues").pl()
            issues = catalog.issues[: totals.height]
            if len(issues) < len(catalog.issues):
                audit.remarks.append(
                    f"{database} lacks the last issue. The next command renews it."
                )
            same_lines = _shows_lines_of(connection, store, issues)
    except duckdb.Error:
        audit.faults.append(f"{database} cannot be read. {RECOMPUTED}")
        return
    except DamagedEvidence:  # which the check of the files reports
        return
    recorded = [(issue.total, issue.issued_at) for issue in issues]
    if not same_lines or sorted(totals.rows()) != sorted(recorded):
        audit.faults.append(f"{database} shows a ledger that has been altered. {RECOMPUTED}")


def _shows_lines_of(
    connection: duckdb.DuckDBPyConnection, store: Store, issues: Sequence[Issue]
) -> bool:
    """Say whether a database's ledger has the lines of these issues, and no others."""
    connection.execute(f"SET memory_limit = '{COMPARING_MEMORY}'")
    for issue in issues:
        stored = from_files([file_of(store, issue)])
        shown = "FROM billing.ledger WHERE month = $month AND version = $version"
        own = {"month": Month.parse(issue.month).first_day, "version": issue.version}
        if connection.execute(f"({stored} EXCEPT ALL {shown}) LIMIT 1", own).fetchone():
            return False
    line_count = sum(issue.line_count for issue in issues)
    return connection.execute("SELECT count(*) FROM billing.ledger").fetchone() == (line_count,)


def _check_head(catalog: Catalog, head: str, audit: Audit) -> None:
    digests = [issue.digest for issue in catalog.issues]
    if head not in digests:
        audit.faults.append(
            f"No issue has the digest {head}. The ledger has been rolled back or rewritten since, "
            "or the digest is of another site."
        )
        return
    number = digests.index(head) + 1
    later = counted(len(digests) - number, "later issue")
    label = catalog.issues[number - 1].label
    audit.remarks.append(f"The ledger is unchanged up to {label}, the given head, and has {later}.")


def repair_derived(workspace: Workspace) -> None:
    """Make the damaged derived files again, and delete those that nothing needs."""
    store = workspace.store
    with workspace.changing() as catalog:
        named = _named_files(store, catalog)
        spare = [path for path in _hashed_files(store) if path not in named]
        unsealed = [*store.names_in("memos"), *store.names_in("runs")]
        damaged = [path for path in spare if store.fault_of(path)]
        damaged += [store.root / name for name in unsealed if not store.read(name)]
        for path in damaged:
            path.unlink(missing_ok=True)
        for path in named:
            if path.suffix == ".parquet" and store.fault_of(path):
                store.mend(path.stem)
        # Without a database to build on, an edit that left no other trace goes too.
        (store.root / STAMP).unlink(missing_ok=True)
        workspace.catch_up()
