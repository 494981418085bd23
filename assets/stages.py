"""An asset, with its checks, for each stage of a month."""

from collections.abc import Iterator
from typing import Any

import dagster as dg

from gridsettle.assets.schemas import schema_metadata
from gridsettle.assets.session import RESOURCE, month_run
from gridsettle.engine.code_version import stage_code_digest
from gridsettle.engine.stage import Stage, StageOutput
from gridsettle.errors import SettlementError
from gridsettle.warehouse.catalog import Severity, StageResult


def stage_asset(
    stage: Stage[StageOutput], group: str, months: dg.TimeWindowPartitionsDefinition
) -> dg.AssetsDefinition:
    checks = [
        dg.AssetCheckSpec(
            check.name,
            asset=stage.name,
            description=check.description,
            blocking=check.severity is Severity.STOPS_RUN,
            partitions_def=months,
        )
        for check in stage.checks
    ]

    @dg.asset(
        name=stage.name,
        description=stage.description,
        group_name=group,
        deps=[
            *stage.upstream,
            *(["long_term_prices"] if stage.name == "network_allocation" else []),
        ],
        partitions_def=months,
        check_specs=checks,
        code_version=stage_code_digest(stage.module)[:12],
        metadata=schema_metadata(stage.contracts),
        required_resource_keys={RESOURCE},
        output_required=False,
    )
    def compute(context: dg.AssetExecutionContext) -> Iterator[dg.MaterializeResult[None]]:
        with month_run(context) as (session, run):
            result = run.result(stage.name)
        try:
            run.passed(stage.name)
        except SettlementError as refusal:  # the blocking check below stops the run
            session.on_error(refusal)
        yield dg.MaterializeResult(
            metadata=_metadata(result),
            data_version=dg.DataVersion(result.fingerprint),
            check_results=[
                dg.AssetCheckResult(
                    check_name=check.name,
                    passed=check.passed,
                    description=check.detail if check.passed else f"{check.detail} {check.remedy}",
                    severity=dg.AssetCheckSeverity.WARN
                    if check.severity is Severity.STOPS_NOTHING
                    else dg.AssetCheckSeverity.ERROR,
                )
                for check in result.checks
            ],
        )

    return compute


def _metadata(result: StageResult) -> dict[str, Any]:
    return {
        "reused": result.reused,
        **{f"rows in {table}": count for table, count in result.rows.items()},
        **{
            name: fact
            for name, fact in result.facts.items()
            if fact is not None and name not in ("states", "assessments")
        },
    }
