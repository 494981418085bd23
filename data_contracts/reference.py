"""Print the table reference, docs/tables.md."""

import polars as pl

from gridsettle.data_contracts.base import Contract, describe
from gridsettle.data_contracts.components import COMPONENTS
from gridsettle.data_contracts.published import PUBLISHED, SITE_FILES

HEAD = """\
# Tables

Generated from the data contracts by `make docs`. The same text is in the database as comments:
`SELECT * FROM duckdb_columns()`. Instants are stored in UTC, and DuckDB shows them in the zone
of `SET TimeZone`.

`billing`, `lineage` and `planning` are tables inside `settlement.duckdb`. `metering`, `grid` and
`allocation` are views of Parquet files in the site's `store` folder, for the latest run of each
month. `analysis` holds views over the others.

A column in single precision is stored to about seven digits, and shown as DOUBLE. The nodal prices
are worked out from such loss factors. Bills are computed in double precision and never from these
columns, so a sum over them can differ from a bill in its last digits.
"""


def _section(contract: type[Contract], if_nullable: str) -> str:
    """Return one table's heading and columns. `if_nullable` follows the type of such a column."""
    table = describe(contract)
    key = ", ".join(f"`{name}`" for name in table.key)
    summary = f"{table.meaning} Key: {key}." if key else table.meaning
    lines = [f"### {table.name}", "", summary, "", "| Column | Type | Meaning |", "|---|---|---|"]
    for column in table.columns:
        note = if_nullable if column.nullable else ""
        if column.dtype == pl.Float32:
            note += ", single precision"
        lines.append(f"| `{column.name}` | {column.sql_type}{note} | {column.meaning} |")
    return "\n".join([*lines, ""])


def _components() -> str:
    """Return the rows of billing.components as a table."""
    lines = ["| Component | Pot | Meaning |", "|---|---|---|"]
    for component in COMPONENTS.values():
        lines.append(f"| `{component.name}` | {component.pot} | {component.meaning} |")
    return "\n".join([*lines, ""])


def reference() -> str:
    """Return the whole page, as Markdown."""
    return "\n".join(
        [
            HEAD,
            "## The database\n",
            *(_section(contract, ", nullable") for contract in PUBLISHED),
            "## Charge components\n",
            _components(),
            "## Site files\n",
            *(_section(contract, ", optional") for contract in SITE_FILES),
        ]
    )


if __name__ == "__main__":
    print(reference(), end="")
