"""Charge lines for a billing system, bus rates for publication, or all tables in one database."""

import re
import shutil
from collections.abc import Callable, Sequence
from pathlib import Path
from string import ascii_uppercase
from typing import Any

import polars as pl

from gridsettle.analysis.calculation import Calculation
from gridsettle.errors import SettlementError
from gridsettle.operations.verify import issued_versions
from gridsettle.operations.workspace import Workspace
from gridsettle.periods import Month
from gridsettle.warehouse.building import Builder
from gridsettle.warehouse.catalog import Catalog, runs_behind
from gridsettle.warehouse.ledger import ledger_of

EXCEL_ROWS = 1_048_575
NARROWEST_COLUMN = 16
CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")
# A spreadsheet runs a cell that starts like this.
FORMULA = r"^([=+\-@\t\r])"


def charge_export(
    workspace: Workspace, months: Sequence[Month], issued: bool = False, version: int | None = None
) -> pl.DataFrame:
    """Return the latest calculation's lines, or else the ledger's: of one version, or of all."""
    frames = []
    for month in months:
        if issued or version is not None:
            ledger = ledger_of(workspace.store, issued_versions(workspace, month, version))
            frames.append(ledger.with_columns(status=pl.lit("issued")))
        else:
            latest = Calculation.of(workspace, month)
            frames.append(
                latest.lines.with_columns(
                    run_id=pl.lit(latest.run.run_id),
                    version=pl.lit(latest.version, pl.Int64),
                    status=pl.lit("issued" if latest.version else "draft"),
                )
            )
    return pl.concat(frames, how="vertical_relaxed")


def control_totals(lines: pl.DataFrame) -> pl.DataFrame:
    """Return counts and sums for each month and version: by component, and then in all."""
    key = ["month", "status", "version", "currency"]
    amount = pl.col("amount")
    sums = {
        "lines": pl.len(),
        "accounts": pl.col("account_id").n_unique(),
        "debits": amount.filter(amount > 0).sum(),
        "credits": amount.filter(amount < 0).sum(),
        "amount": amount.sum(),
    }
    by_component = lines.group_by(*key, "component").agg(**sums).sort("component")
    overall = lines.with_columns(component=pl.lit("total")).group_by(*key, "component").agg(**sums)
    return pl.concat([by_component, overall]).sort(key, maintain_order=True)


def write_whole(path: Path, write: Callable[[Path], object]) -> None:
    """Write a file under another name and move it into place, so that nobody sees half of it."""
    if not path.parent.is_dir():
        raise SettlementError(f"There is no folder {path.parent}.", "Create it.")
    partial = path.with_name(f".{path.name}.part")
    try:
        write(partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def is_database(path: Path) -> bool:
    """Say whether a file's name asks for a DuckDB database."""
    return path.suffix.lower() == ".duckdb"


def write_database(workspace: Workspace, path: Path, months: Sequence[Month] | None) -> None:
    """Write every table of some months, or of all, into one file that needs no store."""
    if path.resolve() == workspace.site.database:
        raise SettlementError("That is the site's own database.", "Give the export another name.")
    for month in months or ():
        workspace.settled(month)
    whole = workspace.catalog_with_results()
    wanted = set(map(str, months)) if months else whole.latest.keys()
    catalog = Catalog(
        runs={run_id: entry for run_id, entry in whole.runs.items() if entry.month in wanted},
        issues=[issue for issue in whole.issues if issue.month in wanted],
        closings=[closing for closing in whole.closings if closing.month in wanted],
        studies=whole.studies,
        rate_tables=whole.rate_tables,
    )
    for month_name in catalog.latest:
        workspace.restore(Month.parse(month_name))
    store = workspace.store
    built = store.temporary().with_suffix(".duckdb")
    Builder(store, catalog, runs_behind(store, catalog.runs), stands_alone=True).build(built)
    write_whole(path, lambda target: shutil.move(built, target))


def write_tables(
    path: Path, name: str, frame: pl.DataFrame, totals: pl.DataFrame | None = None
) -> list[Path]:
    """Write a table in the format that the path ends in, and return the files written.

    Totals go on a second sheet, or into NAME.totals.csv beside the file.
    """
    suffix = path.suffix.lower()
    if suffix == ".xlsx":
        sheets = {name: frame} | ({} if totals is None else {"control totals": totals})
        write_whole(path, lambda target: _workbook(target, sheets))
        return [path]
    if suffix not in (".csv", ".parquet"):
        raise SettlementError(
            f"Cannot write '{path.name}'.",
            "End its name in .csv, .xlsx or .parquet, or for all tables in .duckdb.",
        )
    write_whole(path, frame.write_parquet if suffix == ".parquet" else _as_text(frame).write_csv)
    if totals is None:
        return [path]
    beside = path.with_suffix(".totals.csv")
    write_whole(beside, _as_text(totals).write_csv)
    return [path, beside]


def _as_text(frame: pl.DataFrame) -> pl.DataFrame:
    """Put an apostrophe before any text that a spreadsheet would run."""
    return frame.with_columns(pl.col(pl.String).str.replace(FORMULA, "'$1"))


def _workbook(path: Path, sheets: dict[str, pl.DataFrame]) -> None:
    """Write each frame to a sheet of its name."""
    from openpyxl import Workbook

    book = Workbook(write_only=True)
    for name, frame in sheets.items():
        if frame.height > EXCEL_ROWS:
            raise SettlementError(
                f"{frame.height:,} rows do not fit on a sheet.", "Export CSV or Parquet."
            )
        sheet = book.create_sheet(name)
        sheet.freeze_panes = "A2"
        for letter, column in zip(ascii_uppercase, frame.columns, strict=False):
            sheet.column_dimensions[letter].width = max(len(column) + 2, NARROWEST_COLUMN)
        sheet.append(frame.columns)
        for row in frame.iter_rows():
            sheet.append([_cell(sheet, value) for value in row])
    book.save(path)


def _cell(sheet: Any, value: object) -> object:
    """Return a value for a sheet. Text is marked as such, so that it is never a formula."""
    if not isinstance(value, str):
        return value
    from openpyxl.cell import WriteOnlyCell

    # XML cannot hold control characters; this is Excel's own escape for them.
    escaped = CONTROL_CHARACTER.sub(lambda match: f"_x{ord(match[0]):04X}_", value)
    cell = WriteOnlyCell(sheet, escaped)
    cell.data_type = "s"
    return cell
