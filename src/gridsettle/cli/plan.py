"""The planning command. It imports what it needs when it runs."""

from typing import Annotated

import typer

from gridsettle.cli.console import SitePath, opened, say, show
from gridsettle.errors import SettlementError


def plan(
    site: SitePath,
    from_history: Annotated[
        float | None,
        typer.Option(
            metavar="GROWTH",
            min=-50,
            max=100,
            help="First write planning/injections.csv from the settled months, "
            "with loads growing by this percentage a year.",
        ),
    ] = None,
    generation_growth: Annotated[
        float | None,
        typer.Option(
            metavar="GROWTH",
            min=-50,
            max=100,
            help="With --from-history: the same for generation. Default: 0.",
        ),
    ] = None,
) -> None:
    """Search expansion plans without and with generation, and publish long-term prices."""
    from gridsettle.data_contracts.planning import ChosenPlans, LongTermPrices, Plans
    from gridsettle.operations.planning_history import MONTHS, TARGET, derive_injections
    from gridsettle.pipelines.launch import plan
    from gridsettle.site.study import PRICE_LIST

    if from_history is None and generation_growth is not None:
        raise SettlementError("--generation-growth goes with --from-history.", "Give both.")
    with opened(site) as workspace:
        workspace.require_writable()
        if from_history is not None:
            months = derive_injections(workspace, from_history, generation_growth or 0)
            say(f"Wrote {TARGET} from {', '.join(months)}.")
            if len(months) < MONTHS:
                say("That is less than a year, so it may miss a season's extremes.")
        plan(workspace)
        study = workspace.catalog.studies[-1]
        plans = study.table(workspace.store, Plans).drop("study_id")
        chosen = study.table(workspace.store, ChosenPlans).drop("study_id")
        prices = study.table(workspace.store, LongTermPrices).drop("study_id")
        show(
            f"The chosen plans, of {plans.height:,} that are not dominated, with their AC extremes",
            chosen.join(plans.select("plan_id", "investment"), on="plan_id", maintain_order="left"),
            keys=2,
        )
        show(
            f"Long-term prices, {workspace.site.settings().currency}. Generators receive theirs, "
            "and pay it where it is negative.",
            prices.select(
                "robustness",
                "period",
                "annual_fixed_charge",
                "annual_avoided_charge",
                "^.*_per_mwh$",
            ),
            keys=2,
        )
        say(f"Plans and builds are in {workspace.site.database}; bills read {PRICE_LIST}.")
