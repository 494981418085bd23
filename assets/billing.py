"""Charge lines in cents, and their reconciliation."""

import dagster as dg

from gridsettle.assets.allocation import loss_allocation, network_allocation
from gridsettle.assets.declaration import site_asset
from gridsettle.assets.resources import OpenSite
from gridsettle.stages.billing.charges import CHARGES, RECONCILIATION


@site_asset(deps=[loss_allocation, network_allocation], stage=CHARGES)
def charges(context: dg.AssetExecutionContext, site: OpenSite) -> dg.MaterializeResult[None]:
    """Round the shares to charge lines that add up to each pot."""
    return site.materialize(context, CHARGES)


@site_asset(deps=[loss_allocation, network_allocation, charges], stage=RECONCILIATION)
def reconciliation(context: dg.AssetExecutionContext, site: OpenSite) -> dg.MaterializeResult[None]:
    """Check that the stored lines recover every pot to the cent."""
    return site.materialize(context, RECONCILIATION)


ASSETS = (charges, reconciliation)
