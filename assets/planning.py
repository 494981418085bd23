"""The planning study as assets. They have no partitions: one study prices many months."""

import dagster as dg

from gridsettle.assets.schemas import schema_metadata
from gridsettle.assets.session import RESOURCE, refusals
from gridsettle.data_contracts import planning
from gridsettle.operations.planning import publish_study, require_own_price_list
from gridsettle.stages.planning.run import CASES

GROUP = "planning"


@dg.asset(group_name=GROUP, required_resource_keys={RESOURCE})
def planning_study(context: dg.AssetExecutionContext) -> dg.MaterializeResult[None]:
    """The planning folder, held to its data contracts."""
    with refusals(context) as session:
        require_own_price_list(session.workspace)
        inputs = session.study.inputs
        interest = inputs.settings.interest_percent
        facilities = 0 if inputs.investments else len(inputs.study.facilities)
        counts = {
            "periods": inputs.periods.height,
            "injections": inputs.injections.height,
            "facilities": facilities,
        }
    return dg.MaterializeResult(metadata={"interest_percent": interest, **counts})


def _plans(with_generation: bool) -> dg.AssetsDefinition:
    @dg.asset(
        name=f"plans_{CASES[with_generation]}_generation",
        description=f"The non-dominated expansion plans {CASES[with_generation]} generation.",
        group_name=GROUP,
        deps=[planning_study],
        metadata=schema_metadata([planning.Plans, planning.Builds]),
        required_resource_keys={RESOURCE},
    )
    def plans(context: dg.AssetExecutionContext) -> dg.MaterializeResult[None]:
        with refusals(context) as session:
            return dg.MaterializeResult(
                metadata={"plans": len(session.study.plans(with_generation))}
            )

    return plans


PLANS = [_plans(with_generation) for with_generation in CASES]


@dg.asset(
    group_name=GROUP,
    deps=PLANS,
    metadata=schema_metadata([planning.LongTermPrices, planning.ChosenPlans]),
    required_resource_keys={RESOURCE},
)
def long_term_prices(context: dg.AssetExecutionContext) -> dg.MaterializeResult[None]:
    """Prices at equal robustness, from plans that the AC power flow confirms."""
    with refusals(context) as session:
        record = publish_study(session.workspace, session.study)
    return dg.MaterializeResult(
        metadata={"study_id": record.study_id, "input_files": record.files},
        data_version=dg.DataVersion(record.prices_sha256),
    )


PLANNING_ASSETS = [planning_study, *PLANS, long_term_prices]
