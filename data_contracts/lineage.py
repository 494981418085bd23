"""Where every figure came from."""

from datetime import datetime

import polars as pl

from gridsettle.data_contracts.base import Contract, column, instant

RUN_ID = "The run."


class Runs(Contract):
    """One row per published run of a month."""

    run_id: str = column("The run, under the id that it has in Dagster.")
    month: pl.Date = column("First day of the month that it settled.")
    is_latest: bool = column("True for the run behind billing.charges.")
    started_at: datetime = instant("When it read the site's files.")
    code_version: str = column("The gridsettle version, then a hash of its source.")
    libraries: str = column("Versions of Python and of the libraries that compute, as JSON.")

    class Config:
        name = "lineage.runs"
        unique = ["run_id"]


class Tariffs(Contract):
    """One row per run and tariff version that it applied."""

    run_id: str = column(RUN_ID)
    tariff_id: str = column("The version.")
    applies_from: datetime = instant("Start of the part of the month that it covers.")
    applies_to: datetime = instant("End of that part, excluded.")
    path: str = column("Its file, from the site's folder.")
    tariff_text: str = column("That file's text.")

    class Config:
        name = "lineage.tariffs"
        unique = ["run_id", "tariff_id"]


class InputFiles(Contract):
    """One row per run and file that it consulted."""

    run_id: str = column(RUN_ID)
    path: str = column("The file, from the site's folder.")
    sha256: str = column("Its hash, which is also the name of its copy in store/inputs.")
    size_bytes: int = column("Its size.", ge=0)

    class Config:
        name = "lineage.input_files"
        unique = ["run_id", "path"]


class EarlierRuns(Contract):
    """One row per run and run of an earlier month on which its year's peak or true-up rests."""

    run_id: str = column(RUN_ID)
    earlier_run_id: str = column("The earlier month's run.")

    class Config:
        name = "lineage.earlier_runs"
        unique = ["run_id", "earlier_run_id"]


class Stages(Contract):
    """One row per run and stage."""

    run_id: str = column(RUN_ID)
    stage: str = column("The stage, named as its Dagster asset.")
    fingerprint: str = column("A hash of all that it used; also its Dagster data version.")
    reused: bool = column("True if an earlier result with that fingerprint served.")

    class Config:
        name = "lineage.stages"
        unique = ["run_id", "stage"]


class Checks(Contract):
    """One row per run and check."""

    run_id: str = column(RUN_ID)
    stage: str = column("The stage that it checks.")
    check_name: str = column("The check.")
    severity: str = column(
        "What a failure stops: run, issue or nothing.", isin=["run", "issue", "nothing"]
    )
    passed: bool = column("The outcome.")
    detail: str = column("What it found.")

    class Config:
        name = "lineage.checks"
        unique = ["run_id", "stage", "check_name"]


class Columns(Contract):
    """One row per computed column and column that feeds it."""

    table_name: str = column("The computed table, with its schema.")
    column_name: str = column("The computed column.")
    source_table: str = column("The table or site file that feeds it.")
    source_column: str = column("The column there, or * for the whole file.")

    class Config:
        name = "lineage.columns"
        unique = ["table_name", "column_name", "source_table", "source_column"]
