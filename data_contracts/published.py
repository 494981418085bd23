"""Every contract, in the order of the reference."""

from gridsettle.data_contracts import (
    analysis,
    billing,
    grid,
    lineage,
    metering,
    network_files,
    planning,
    planning_files,
    rates,
    registry,
    usage,
)
from gridsettle.data_contracts.base import Contract

# Copied into the database, so that bills and their lineage stand without the store.
COPIED: tuple[type[Contract], ...] = (
    billing.Charges,
    billing.Ledger,
    billing.Issues,
    billing.Closings,
    billing.Reconciliation,
    billing.OwnerRevenue,
    billing.Components,
    lineage.Runs,
    lineage.Tariffs,
    lineage.InputFiles,
    lineage.EarlierRuns,
    lineage.Stages,
    lineage.Checks,
    lineage.Columns,
    planning.Studies,
    planning.StudyFiles,
    *planning.OF_THE_LATEST,
    rates.RateTables,
    rates.RateTableRuns,
    rates.Rates,
)

# Views over the store's Parquet files.
VIEWED: tuple[type[Contract], ...] = (
    metering.Intervals,
    metering.Connections,
    metering.SupplyReadings,
    metering.DataQuality,
    metering.Quarantine,
    metering.MonthFlags,
    metering.Superseded,
    metering.Prices,
    metering.ScadaIntervals,
    grid.BusIntervals,
    grid.NodeIntervals,
    grid.MeterIntervals,
    grid.DeviceIntervals,
    grid.BranchIntervals,
    grid.SystemIntervals,
    grid.SupplyBalance,
    grid.ScadaComparison,
    usage.BranchShares,
    usage.GenerationToLoad,
)

# Views over those.
DERIVED: tuple[type[Contract], ...] = (
    analysis.AccountBills,
    analysis.MonthOnMonth,
    analysis.EstimatedShare,
    analysis.BranchLoading,
    analysis.GeneratorRevenue,
    analysis.ZoneCharges,
)
PUBLISHED = (*COPIED, *VIEWED, *DERIVED)

SITE_FILES: tuple[type[Contract], ...] = (
    registry.Meters,
    registry.TypicalDayProfile,
    registry.DatedProfile,
    registry.Costs,
    registry.Assets,
    registry.AssetBranches,
    registry.ScadaTags,
    rates.RateTable,
    *network_files.NETWORK_TABLES.values(),
    planning_files.Periods,
    planning_files.Branches,
    planning_files.Substations,
    planning_files.Injections,
    planning_files.Investments,
    planning_files.PriceList,
)
