import hashlib

import gridsettle.data_contracts.reference
from gridsettle.data_contracts.base import describe
from gridsettle.data_contracts.published import PUBLISHED
from tests.sites import REPOSITORY, readings, tariff


def test_sql_reaches_everything_behind_a_charge_line(site):
    site.write("inbox/meter/2016-02.parquet", readings("2016-02"))
    site.settle()
    rows = site.rows(
        """SELECT DISTINCT f.path, f.sha256, t.tariff_text, r.code_version
        FROM billing.charges JOIN lineage.runs AS r USING (run_id)
        JOIN lineage.tariffs AS t USING (run_id, tariff_id)
        JOIN lineage.input_files AS f USING (run_id)"""
    )
    assert {"site.toml", "costs.csv", "meters.csv", "inbox/meter/2016-01.parquet"} < {
        row[0] for row in rows
    }
    assert len(rows) == 10
    for path, sha256, text, version in rows:
        content = (site.root / path).read_bytes()
        assert sha256 == hashlib.sha256(content).hexdigest()
        assert (site.root / "store/inputs" / sha256).read_bytes() == content
        assert text == tariff()
        assert version.startswith("0.")


def test_every_table_and_column_has_a_comment_and_its_contracts_type(settled):
    relations = (
        "FROM (FROM duckdb_tables() UNION ALL BY NAME FROM duckdb_views()) WHERE NOT internal"
    )
    assert settled.rows(f"SELECT DISTINCT length(comment) > 10 {relations}") == [(True,)]
    assert settled.rows(
        "SELECT DISTINCT length(comment) > 3 FROM duckdb_columns() WHERE NOT internal"
    ) == [(True,)]
    for table in map(describe, PUBLISHED):
        found = settled.rows(f"SELECT column_name, column_type FROM (DESCRIBE {table.name})")
        zoned = "TIMESTAMP WITH TIME ZONE"
        assert found == [
            (one.name, one.sql_type.replace("TIMESTAMPTZ", zoned)) for one in table.columns
        ]


def test_column_lineage_names_real_columns(settled):
    real = set(
        settled.rows("SELECT schema_name || '.' || table_name, column_name FROM duckdb_columns()")
    )
    edges = settled.rows("SELECT * FROM lineage.columns")
    assert ("billing.charges", "amount", "metering.intervals", "kwh") in edges
    for table, column, source, source_column in edges:
        assert (table, column) in real
        assert (source, source_column) in real or source.endswith(("*", ".csv", ".toml"))


def test_older_clients_can_open_the_database(settled):
    tags = settled.value(
        "SELECT tags['storage_version'] FROM duckdb_databases() WHERE database_name = 'settlement'"
    )
    assert tags.startswith("v1.2")


def test_the_table_reference_is_current():
    assert (
        REPOSITORY / "docs/tables.md"
    ).read_text() == gridsettle.data_contracts.reference.reference(), "run make docs"
