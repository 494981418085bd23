"""Publish a table of factors and rates, with a statement of its method and results beside it."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import polars as pl

from gridsettle.analysis.export import write_whole
from gridsettle.analysis.factors import Derivation, Factors, derive_factors
from gridsettle.analysis.rate_files import place_for_table, publish_table
from gridsettle.operations.workspace import Workspace
from gridsettle.periods import Month
from gridsettle.report.templates import templates
from gridsettle.stages.rates.choices import Choices
from gridsettle.warehouse.catalog import RateTableRecord

# The statement should stay about a page. The table's file has every row.
MOST_METER_ROWS = 24


def publish_factors(
    workspace: Workspace,
    months: Sequence[Month],
    choices: Choices,
    tariff: str | Path | None,
    out: str | Path,
) -> tuple[Factors, RateTableRecord]:
    """Work out a table, publish it, and write it and its statement."""
    path = place_for_table(workspace, out)
    derived = derive_factors(workspace, months, choices, tariff)
    record = publish_table(workspace, derived, path)
    page = _statement(derived, record)
    beside = path.with_suffix(".html")
    write_whole(beside, lambda target: target.write_text(page, encoding="utf-8"))
    return replace(derived.factors, paths=(path, beside)), record


def _statement(derived: Derivation, record: RateTableRecord) -> str:
    """Return the statement as HTML."""
    table = derived.factors.table
    months = derived.factors.months
    mwh = pl.col("mwh")
    totals = table.filter(pl.col("pool").is_null()).select(
        withdrawn_mwh=mwh.filter(mwh > 0).sum(),
        injected_mwh=mwh.filter(mwh < 0).abs().sum(),
        adjusted_mwh=(mwh * pl.col("loss_factor")).sum(),
    )
    revenue = (mwh * pl.col("rate_per_mwh"), pl.col("mvarh") * pl.col("rate_per_mvarh"))
    of_meters = table.drop_nulls("meter_id")
    listed = pl.concat([table.drop_nulls("class"), of_meters.head(MOST_METER_ROWS)])
    # Marginal shares could not add up to the losses, so reconciled ones stand in for them.
    allocating = months["loss_method"].str.replace_all("marginal", "reconciled")
    return (
        templates()
        .get_template("rates.html")
        .render(
            settings=derived.today.settings,
            choices=derived.choices,
            currency=derived.currency,
            record=record,
            tariff_id=derived.tariff.tariff.id if derived.tariff else None,
            months=months.to_dicts(),
            loss_methods=allocating.unique(maintain_order=True).to_list(),
            network_methods=months["network_method"].unique(maintain_order=True).to_list(),
            totals=totals.row(0, named=True),
            supply_mwh=months["supply_mwh"].sum(),
            loss_mwh=months["loss_mwh"].sum(),
            revenue=table.select(pl.sum_horizontal(revenue).sum()).item(),
            rows=listed.to_dicts(),
            unlisted_rows=table.height - listed.height,
            has_pools=bool(table["pool"].count()),
            notes=derived.factors.notes,
        )
    )
