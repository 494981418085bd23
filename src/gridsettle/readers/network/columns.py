"""A balanced network as a table for each kind of element, with no object for any element."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from operator import attrgetter
from typing import Any

import polars as pl

from gridsettle.digests import joined_digest
from gridsettle.grid.model.balanced import ELEMENT_TYPES, OPTIONAL_KINDS, Network, to_record
from gridsettle.grid.model.rows import AnyNetwork
from gridsettle.grid.model.unbalanced import UnbalancedNetwork
from gridsettle.grid.model.unbalanced_records import from_bytes, to_bytes

BRANCH_KINDS = ("lines", "transformers", "impedances")
ROWS_HASHED_AT_ONCE = 20_000
_DTYPES: Mapping[object, Any] = {float: pl.Float64, float | None: pl.Float64, bool: pl.Boolean}
# A column for each field of an element, in the fields' order. Its id comes first.
SCHEMAS = {
    kind: pl.Schema({field.name: _DTYPES.get(field.type, pl.String) for field in fields(element)})
    for kind, element in ELEMENT_TYPES.items()
}


def element_table(kind: str, elements: Sequence[Any]) -> pl.DataFrame:
    """Return a row for each of some elements of one kind."""
    return pl.DataFrame(
        pl.Series(name, _values(map(attrgetter(name), elements), dtype), dtype)
        for name, dtype in SCHEMAS[kind].items()
    )


def _values(values: Iterable[Any], dtype: pl.DataType) -> list[Any]:
    """Return a field's values as a list. A reader may have left a flag as NumPy's."""
    return list(map(bool, values) if dtype == pl.Boolean else values)


def elements_in(kind: str, table: pl.DataFrame) -> tuple[Any, ...]:
    """Return the element of each row of a table. Other columns than its fields are left aside."""
    return tuple(map(ELEMENT_TYPES[kind], *(table[name].to_list() for name in SCHEMAS[kind])))


def looked_up(ids: pl.Series, table: pl.DataFrame) -> pl.Series:
    """Return, for each id, the second column of the row of `table` that has it in the first."""
    key, value = table.columns
    return ids.to_frame(key).join(table, on=key, how="left", maintain_order="left")[value]


@dataclass(frozen=True, eq=False)
class NetworkColumns:
    """The tables of a `Network`, by kind, with rows in its order.

    They are lazy, so that those of a large network can stay on disk.
    """

    tables: Mapping[str, pl.LazyFrame]

    @classmethod
    def of(cls, network: Network) -> "NetworkColumns":
        return cls.of_frames(
            {kind: element_table(kind, getattr(network, kind)) for kind in SCHEMAS}
        )

    @classmethod
    def of_frames(cls, frames: Mapping[str, pl.DataFrame]) -> "NetworkColumns":
        """Take tables that are in memory. A kind that is left out has no elements."""
        return cls({kind: frames.get(kind, SCHEMAS[kind].to_frame()).lazy() for kind in SCHEMAS})

    def read(self, kind: str, *names: str) -> pl.DataFrame:
        """Return some columns of one kind of element, or by default all."""
        return self.tables[kind].select(names or SCHEMAS[kind].names()).collect()

    def branches(self, *names: str) -> pl.DataFrame:
        """Return columns that all branches have, in the order of `Network.branches`."""
        return pl.concat(self.read(kind, *names) for kind in BRANCH_KINDS)

    def tap_changer_ids(self) -> pl.Series:
        """Return the ids of `Network.tap_changers`."""
        tabulated = pl.col("branch_id").is_in(self.read("tap_steps")["branch_id"].implode())
        has_taps = tabulated | (pl.col("tap_step_percent") != 0)
        changers = (
            self.tables["transformers"].filter(has_taps | (pl.col("tap_step_degree") != 0)),
            self.tables["impedances"].filter(has_taps),
        )
        return pl.concat(table.select("branch_id") for table in changers).collect().to_series()

    def windings(self) -> dict[str, dict[str, float]]:
        """Return `Network.windings`."""
        legs = {
            kind: self.tables[kind].drop_nulls("part_of").collect()
            for kind in ("transformers", "impedances")
        }
        return NetworkColumns.of_frames(legs).network().windings

    def digest(self) -> str:
        """Return the `digest` of the network's records, with only a few of them in memory."""
        return joined_digest(self._records_as_json())

    def _records_as_json(self) -> Iterator[str]:
        opening = "[{"
        for kind in sorted(SCHEMAS):
            table = self.read(kind)
            if table.is_empty() and kind in OPTIONAL_KINDS:
                continue
            yield f'{opening}"{kind}": ['
            for index, rows in enumerate(table.iter_slices(ROWS_HASHED_AT_ONCE)):
                records = [to_record(kind, row) for row in rows.to_dicts()]
                yield (", " if index else "") + json.dumps(records, sort_keys=True)[1:-1]
            yield "]"
            opening = ", "
        yield "}]"

    def network(self) -> Network:
        """Return the same network with an object for each element."""
        return Network(**{kind: elements_in(kind, self.read(kind)) for kind in SCHEMAS})


# A model as a site keeps it.
Model = NetworkColumns | UnbalancedNetwork


def model_tables(models: Sequence[Model]) -> dict[str, pl.DataFrame]:
    """Return the tables in which models are stored. A kind that none of them has gets none."""
    if unbalanced := [model for model in models if isinstance(model, UnbalancedNetwork)]:
        return {"unbalanced": pl.DataFrame({"content": list(map(to_bytes, unbalanced))})}
    balanced = [model for model in models if isinstance(model, NetworkColumns)]
    tables = {
        kind: pl.concat(
            model.read(kind).with_columns(model=pl.lit(index, pl.UInt32))
            for index, model in enumerate(balanced)
        )
        for kind in SCHEMAS
    }
    return {kind: table for kind, table in tables.items() if table.height}


def models_from(tables: Mapping[str, pl.DataFrame]) -> list[AnyNetwork]:
    """Return the models that `model_tables` was given, with an object for each element."""
    if "unbalanced" in tables:
        return list(map(from_bytes, tables["unbalanced"]["content"]))
    return [
        Network(
            **{
                kind: elements_in(kind, tables[kind].filter(model=index)) if kind in tables else ()
                for kind in SCHEMAS
            }
        )
        for index in range(tables["buses"]["model"].n_unique())
    ]
