"""The last two assets: a run's lineage, and the published database."""

import dagster as dg

from gridsettle.assets.schemas import schema_metadata
from gridsettle.assets.session import RESOURCE, month_run
from gridsettle.data_contracts import billing, lineage
from gridsettle.stages.graph import STAGES

LINEAGE = (lineage.Runs, lineage.InputFiles, lineage.Tariffs, lineage.Stages, lineage.Checks)


def publication_assets(months: dg.TimeWindowPartitionsDefinition) -> list[dg.AssetsDefinition]:
    @dg.asset(
        name="lineage",
        description="The code version, tariff text, input file hashes and checks behind the month.",
        group_name="publication",
        deps=list(STAGES),
        partitions_def=months,
        metadata=schema_metadata(LINEAGE),
        required_resource_keys={RESOURCE},
    )
    def record(context: dg.AssetExecutionContext) -> dg.MaterializeResult[None]:
        with month_run(context) as (_, run):
            found = run.record(context.run.run_id)
        return dg.MaterializeResult(
            metadata={
                "code_version": found.code_version,
                "tariffs": ", ".join(tariff.tariff_id for tariff in found.tariffs),
                "input_files": {name: file.sha256 for name, file in found.files.items()},
            }
        )

    @dg.asset(
        name="settlement",
        description="settlement.duckdb, built anew and swapped in whole. It is what analysts open.",
        group_name="publication",
        deps=["lineage"],
        partitions_def=months,
        metadata=schema_metadata([billing.Charges, billing.Reconciliation]),
        required_resource_keys={RESOURCE},
        kinds={"duckdb"},
    )
    def publish(context: dg.AssetExecutionContext) -> dg.MaterializeResult[None]:
        with month_run(context) as (session, run):
            published = session.workspace.publish(run.record(context.run.run_id))
        return dg.MaterializeResult(
            metadata={
                "path": dg.MetadataValue.path(session.workspace.site.database),
                "published_run_id": published.run_id,
            },
            data_version=dg.DataVersion(published.run_id),
        )

    return [record, publish]
