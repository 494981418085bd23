"""Data contracts as Dagster metadata."""

from collections.abc import Sequence
from typing import Any

import dagster as dg

from gridsettle.data_contracts.base import Contract, describe


def _schema(contract: type[Contract]) -> dg.TableSchema:
    return dg.TableSchema(
        [
            dg.TableColumn(
                one.name,
                one.sql_type,
                one.meaning,
                dg.TableColumnConstraints(nullable=one.nullable),
            )
            for one in describe(contract).columns
        ]
    )


def schema_metadata(contracts: Sequence[type[Contract]]) -> dict[str, Any]:
    """The first table is the asset's own; the others are listed by name."""
    if not contracts:
        return {}
    return {
        "dagster/table_name": describe(contracts[0]).name,
        "dagster/column_schema": _schema(contracts[0]),
        **{describe(contract).name: _schema(contract) for contract in contracts[1:]},
    }
