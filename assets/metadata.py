"""Data contracts and stage results, in the forms that Dagster shows."""

import json
from collections.abc import Sequence
from typing import Any

import dagster as dg

from gridsettle.data_contracts.base import Contract, describe
from gridsettle.engine.stage import Stage, StageOutput
from gridsettle.stages.graph import STAGES
from gridsettle.warehouse.catalog import Severity, StageResult

# Longer facts, such as a month's switch states, are for later stages and not for people.
MAX_FACT_CHARACTERS = 2000


def _schema(contract: type[Contract]) -> dg.TableSchema:
    return dg.TableSchema(
        [
            dg.TableColumn(
                column.name,
                column.sql_type,
                column.meaning,
                dg.TableColumnConstraints(nullable=column.nullable),
            )
            for column in describe(contract).columns
        ]
    )


def tables_metadata(relation: str, contracts: Sequence[type[Contract]]) -> dict[str, Any]:
    """List tables with their columns. `relation` says what the asset does to them."""
    return {f"{relation} {describe(contract).name}": _schema(contract) for contract in contracts}


def stage_metadata(stage: Stage[StageOutput]) -> dict[str, Any]:
    """Describe the rows that a stage prepares. It changes no table: `settlement` does that.

    The first contract is the asset's own schema, unless other stages add to that table too.
    """
    metadata = tables_metadata("prepares rows of", stage.contracts)
    if stage.contracts:
        first = stage.contracts[0]
        if sum(first in other.contracts for other in STAGES.values()) == 1:
            metadata["dagster/column_schema"] = _schema(first)
    return metadata


def result_metadata(result: StageResult) -> dict[str, Any]:
    """Return what the UI shows of a stage's result."""
    return {
        "reused": result.reused,
        **{f"rows in {table}": count for table, count in result.rows.items()},
        **{
            name: fact
            for name, fact in result.facts.items()
            if fact is not None and len(json.dumps(fact)) <= MAX_FACT_CHARACTERS
        },
    }


def check_results(result: StageResult) -> list[dg.AssetCheckResult]:
    """Return a stage's checks as Dagster's."""
    return [
        dg.AssetCheckResult(
            check_name=check.name,
            passed=check.passed,
            description=check.detail if check.passed else f"{check.detail} {check.remedy}",
            severity=dg.AssetCheckSeverity.WARN
            if check.severity is Severity.STOPS_NOTHING
            else dg.AssetCheckSeverity.ERROR,
        )
        for check in result.checks
    ]
