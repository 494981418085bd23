"""Print the table reference, docs/tables.md."""

from gridsettle.data_contracts.base import Contract, describe
from gridsettle.data_contracts.published import PUBLISHED, SITE_FILES

HEAD = """\
# Tables

Generated from the data contracts by `make docs`. The same text is in the database as comments:
`SELECT * FROM duckdb_columns()`. Instants are stored in UTC, and DuckDB shows them in the zone
of `SET TimeZone`.

`billing`, `lineage` and `planning` are tables inside `settlement.duckdb`. `metering`, `grid` and
`allocation` are views of Parquet files in the site's `store` folder, for the latest run of each
month. `analysis` holds views over the others.
"""


def _section(contract: type[Contract], blank: str) -> str:
    table = describe(contract)
    key = f" Key: {', '.join(f'`{name}`' for name in table.key)}." if table.key else ""
    rows = [
        f"| `{one.name}` | {one.sql_type}{blank if one.nullable else ''} | {one.meaning} |"
        for one in table.columns
    ]
    head = [f"### {table.name}", "", table.meaning + key, "", "| Column | Type | Meaning |"]
    return "\n".join([*head, "|---|---|---|", *rows, ""])


def reference() -> str:
    return "\n".join(
        [
            HEAD,
            "## The database\n",
            *(_section(contract, ", nullable") for contract in PUBLISHED),
            "## Site files\n",
            *(_section(contract, ", optional") for contract in SITE_FILES),
        ]
    )


if __name__ == "__main__":
    print(reference(), end="")
