"""The lineage tables, from the records of runs."""

import json
from collections.abc import Iterable, Sequence
from typing import Any

import polars as pl

from gridsettle.data_contracts import lineage, planning, rates
from gridsettle.data_contracts.base import Contract, describe
from gridsettle.data_contracts.column_lineage import edges
from gridsettle.periods import Month
from gridsettle.warehouse.catalog import Catalog, RunRecord

Rows = dict[type[Contract], Iterable[tuple[Any, ...]]]


def run_tables(catalog: Catalog, runs: Sequence[RunRecord]) -> dict[type[Contract], pl.DataFrame]:
    """Return the tables that describe these runs, by contract."""
    latest = catalog.latest
    stages = [(run.run_id, stage) for run in runs for stage in run.stages.values()]
    rows: Rows = {
        lineage.Runs: (
            (
                run.run_id,
                Month.parse(run.month).first_day,
                latest.get(run.month) == run.run_id,
                run.started_at,
                run.code_version,
                json.dumps(run.libraries),
            )
            for run in runs
        ),
        lineage.Tariffs: (
            (run.run_id, *tariff.model_dump().values()) for run in runs for tariff in run.tariffs
        ),
        lineage.InputFiles: (
            (run.run_id, path, file.sha256, file.size_bytes)
            for run in runs
            for path, file in run.files.items()
        ),
        lineage.EarlierRuns: ((run.run_id, used) for run in runs for used in run.uses.values()),
        lineage.Stages: (
            (run_id, stage.name, stage.fingerprint, stage.reused) for run_id, stage in stages
        ),
        lineage.Checks: (
            (run_id, stage.name, check.name, check.severity.value, check.passed, check.detail)
            for run_id, stage in stages
            for check in stage.checks
        ),
    }
    return _frames(rows)


def column_rows() -> pl.DataFrame:
    """Return the rows of lineage.columns, which are the same for every site."""
    return _frames({lineage.Columns: edges()})[lineage.Columns]


def study_tables(catalog: Catalog) -> dict[type[Contract], pl.DataFrame]:
    """Return the tables that describe the planning studies, by contract."""
    rows: Rows = {
        planning.Studies: (
            (
                study.study_id,
                study is catalog.studies[-1],
                study.planned_at,
                study.code_version,
                study.settings_text,
                study.prices_sha256,
            )
            for study in catalog.studies
        ),
        planning.StudyFiles: (
            (study.study_id, *file) for study in catalog.studies for file in study.files.items()
        ),
    }
    return _frames(rows)


def rate_table_lineage(catalog: Catalog) -> dict[type[Contract], pl.DataFrame]:
    """Return the tables that describe the tables of factors and rates, by contract."""
    columns = describe(rates.RateTables).dtypes
    rows: Rows = {
        rates.RateTables: (
            tuple(getattr(table, name) for name in columns) for table in catalog.rate_tables
        ),
        rates.RateTableRuns: (
            (Month.parse(month).first_day, table.table_id, run_id)
            for table in catalog.rate_tables
            for month, run_id in table.runs.items()
        ),
    }
    return _frames(rows)


def _frames(rows: Rows) -> dict[type[Contract], pl.DataFrame]:
    return {
        contract: pl.DataFrame(list(values), describe(contract).dtypes, orient="row")
        for contract, values in rows.items()
    }
