"""Loss factors and network rates. The asset has no partitions: many months make one table."""

import dagster as dg
from pydantic import Field

from gridsettle.assets.declaration import site_asset
from gridsettle.assets.metadata import tables_metadata
from gridsettle.assets.publication import settlement
from gridsettle.assets.resources import OpenSite
from gridsettle.data_contracts.rates import Rates, RateTableRuns, RateTables
from gridsettle.errors import SettlementError
from gridsettle.periods import month_range
from gridsettle.stages.rates.choices import LARGE_INJECTION_KW, LARGE_KW, METHODS, Choices


class FactorsConfig(dg.Config):
    """The options of `gridsettle factors`."""

    month: str | None = Field(default=None, description="The first month, as YYYY-MM.")
    to: str | None = Field(default=None, description="The last month.")
    out: str | None = Field(default=None, description="The file, like rates/2025.csv.")
    method: str = Field(default=METHODS[0], description=", ".join(METHODS))
    cap: float | None = Field(default=None, description="The highest marginal factor.")
    large_kw: float = Field(default=LARGE_KW, description="A large meter's least withdrawal.")
    large_injection_kw: float = Field(default=LARGE_INJECTION_KW, description="Or injection.")
    meters: list[str] = Field(default=[], description="Other meters with figures of their own.")
    tariff: str | None = Field(default=None, description="Whose methods to use: a file or an id.")


@site_asset(
    deps=[settlement],
    metadata=tables_metadata("publishes", [RateTables, RateTableRuns, Rates]),
    config=FactorsConfig,
)
def factors_and_rates(
    context: dg.AssetExecutionContext, site: OpenSite
) -> dg.MaterializeResult[None] | None:
    """Average settled months into loss factors and network rates, and publish their table."""
    from gridsettle.report.rates_statement import publish_factors  # only this needs jinja2

    config = FactorsConfig(**context.op_execution_context.op_config)
    # A job that selects every asset must not fail for want of choices that only this one needs.
    if not (config.month or config.out):
        context.log.warning("No table is made. Set month, to and out in the run's configuration.")
        return None
    if not (config.month and config.out):
        raise SettlementError("A table needs its months and its file.", "Set month and out.")
    choices = Choices(
        config.method, config.cap, config.large_kw, config.large_injection_kw, tuple(config.meters)
    )
    months = month_range(config.month, config.to)
    out = site.workspace.site.root / config.out
    site.factors, record = publish_factors(site.workspace, months, choices, config.tariff, out)
    return dg.MaterializeResult(
        metadata={
            "table_id": record.table_id,
            "path": dg.MetadataValue.path(out),
            "rows": site.factors.table.height,
            "runs": record.runs,
            "notes": "\n".join(site.factors.notes),
        },
        data_version=dg.DataVersion(record.sha256),
    )


ASSETS = (factors_and_rates,)
