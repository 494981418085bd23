"""The last two assets of a month: its lineage, and the published database."""

import dagster as dg

from gridsettle.assets.billing import reconciliation
from gridsettle.assets.declaration import site_asset
from gridsettle.assets.metadata import tables_metadata
from gridsettle.assets.resources import OpenSite
from gridsettle.data_contracts import lineage as contracts
from gridsettle.data_contracts.base import describe
from gridsettle.data_contracts.published import DERIVED, PUBLISHED
from gridsettle.operations.late_data import late_losers
from gridsettle.stages.graph import STAGES

LINEAGE_TABLES = (
    contracts.Runs,
    contracts.InputFiles,
    contracts.Tariffs,
    contracts.EarlierRuns,
    contracts.Stages,
    contracts.Checks,
)
_FROM_STAGES = {describe(table).name for stage in STAGES.values() for table in stage.contracts}
# The ledger and the planning tables are in the database too, but no month's run changes them.
MONTHLY_TABLES = [
    table
    for table in PUBLISHED
    if describe(table).name in _FROM_STAGES or table in (*LINEAGE_TABLES, *DERIVED)
]


# Every stage that bills need is upstream of `reconciliation`. An edge from `usage` would let its
# failure stop the publication.
@site_asset(deps=[reconciliation], metadata=tables_metadata("prepares rows of", LINEAGE_TABLES))
def lineage(context: dg.AssetExecutionContext, site: OpenSite) -> dg.MaterializeResult[None]:
    """Record the code version, tariff text, input file hashes and checks behind the month."""
    record = site.month_run(context).record(context.run.run_id)
    return dg.MaterializeResult(
        metadata={
            "code_version": record.code_version,
            "tariffs": ", ".join(tariff.tariff_id for tariff in record.tariffs),
            "input_files": {name: file.sha256 for name, file in record.files.items()},
        }
    )


@site_asset(deps=[lineage], metadata=tables_metadata("publishes", MONTHLY_TABLES), kinds={"duckdb"})
def settlement(context: dg.AssetExecutionContext, site: OpenSite) -> dg.MaterializeResult[None]:
    """Publish the month in settlement.duckdb, which is built anew and swapped in whole."""
    record = site.month_run(context).record(context.run.run_id)
    published = site.workspace.publish(record)
    for warning in late_losers(site.workspace.store, published):
        context.log.warning(warning)
    return dg.MaterializeResult(
        metadata={
            "path": dg.MetadataValue.path(site.workspace.site.database),
            "published_run_id": published.run_id,
        },
        data_version=dg.DataVersion(published.run_id),
    )


ASSETS = (lineage, settlement)
