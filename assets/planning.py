"""The planning study. Its assets have no partitions: one study prices many months."""

import dagster as dg

from gridsettle.assets.declaration import site_asset
from gridsettle.assets.metadata import tables_metadata
from gridsettle.assets.resources import OpenSite
from gridsettle.data_contracts import planning
from gridsettle.operations.planning import publish_study, require_own_price_list

PLAN_TABLES = tables_metadata("prepares rows of", [planning.Plans, planning.Builds])
STUDY_TABLES = tables_metadata(
    "publishes", [planning.Studies, planning.StudyFiles, *planning.OF_THE_LATEST]
)


@site_asset()
def planning_study(context: dg.AssetExecutionContext, site: OpenSite) -> dg.MaterializeResult[None]:
    """Read the planning folder, and hold it to its data contracts."""
    require_own_price_list(site.workspace)
    inputs = site.study.inputs
    return dg.MaterializeResult(
        metadata={
            "interest_percent": inputs.settings.interest_percent,
            "periods": inputs.periods.height,
            "injections": inputs.injections.height,
            "facilities": 0 if inputs.investments else len(inputs.study.facilities),
        }
    )


@site_asset(deps=[planning_study], metadata=PLAN_TABLES)
def plans_without_generation(
    context: dg.AssetExecutionContext, site: OpenSite
) -> dg.MaterializeResult[None]:
    """Search for the non-dominated expansion plans of the network without its generators."""
    return dg.MaterializeResult(metadata={"plans": len(site.study.plans(with_generation=False))})


@site_asset(deps=[planning_study], metadata=PLAN_TABLES)
def plans_with_generation(
    context: dg.AssetExecutionContext, site: OpenSite
) -> dg.MaterializeResult[None]:
    """Search for the non-dominated expansion plans of the network with its generators."""
    return dg.MaterializeResult(metadata={"plans": len(site.study.plans(with_generation=True))})


@site_asset(deps=[plans_without_generation, plans_with_generation], metadata=STUDY_TABLES)
def long_term_prices(
    context: dg.AssetExecutionContext, site: OpenSite
) -> dg.MaterializeResult[None]:
    """Publish prices at equal robustness, from plans that the AC power flow confirms."""
    record = publish_study(site.workspace, site.study)
    return dg.MaterializeResult(
        metadata={"study_id": record.study_id, "input_files": record.files},
        data_version=dg.DataVersion(record.prices_sha256),
    )


ASSETS = (planning_study, plans_without_generation, plans_with_generation, long_term_prices)
