"""Publish a study's tables, and the price list that bills read."""

import polars as pl

from gridsettle.data_contracts.base import describe
from gridsettle.data_contracts.planning import LongTermPrices
from gridsettle.data_contracts.planning_files import PriceList
from gridsettle.digests import file_digest
from gridsettle.engine.snapshot import take_snapshot
from gridsettle.errors import SettlementError
from gridsettle.operations.workspace import Workspace
from gridsettle.site.study import PRICE_LIST
from gridsettle.stages.planning.inputs import StudyInputs
from gridsettle.stages.planning.run import StudyRun
from gridsettle.warehouse.catalog import StudyRecord
from gridsettle.warehouse.store import move_into_place

PRICE_DECIMALS = 4


def begin_study(workspace: Workspace) -> StudyRun:
    """Return a study of the planning folder as it is now. Nothing is computed yet."""
    return StudyRun(StudyInputs(take_snapshot(workspace.site, workspace.store)), workspace.progress)


def require_own_price_list(workspace: Workspace) -> None:
    """Refuse to overwrite prices that someone typed or edited."""
    path = workspace.site.root / PRICE_LIST
    written = {study.prices_sha256 for study in workspace.catalog.studies}
    if path.exists() and file_digest(path) not in written:
        raise SettlementError(
            "It was edited, or not written by a study of this site.",
            "Move it away to plan anew.",
            PRICE_LIST,
        )


def publish_study(workspace: Workspace, run: StudyRun) -> StudyRecord:
    """Make a study the site's latest, write its price list, and return its record."""
    store = workspace.store
    price_list = workspace.store.temporary()
    prices = run.tables[LongTermPrices].select(*describe(PriceList).dtypes)
    price_list.write_bytes(
        prices.with_columns(pl.col("^.*_per_mwh$").round(PRICE_DECIMALS))
        .write_csv(float_scientific=False)
        .encode()
    )
    record = StudyRecord(
        study_id=run.study_id,
        planned_at=run.inputs.snapshot.taken_at,
        code_version=run.code_version,
        settings_text=run.inputs.settings_text,
        prices_sha256=store.archive(price_list),
        files=run.files,
        tables={
            describe(contract).name: store.put(frame) for contract, frame in run.tables.items()
        },
    )
    with workspace.changing() as catalog:
        require_own_price_list(workspace)
        # A study that was published before keeps its record, and becomes the latest again.
        record = next(
            (study for study in catalog.studies if study.study_id == record.study_id), record
        )
        if catalog.studies[-1:] != [record]:
            record.sequence = max((study.sequence for study in catalog.studies), default=0) + 1
            catalog.studies = [*(study for study in catalog.studies if study is not record), record]
            workspace.commit(catalog, record.sealed())
        move_into_place(price_list, workspace.site.root / PRICE_LIST)
    return record
