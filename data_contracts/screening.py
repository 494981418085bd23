"""Go once through a large frame, so that pandera has only a few rows left to judge."""

from collections.abc import Mapping, Sequence
from functools import reduce
from operator import or_
from typing import Any

import polars as pl


def key_is_unique(frame: pl.DataFrame, names: Sequence[str]) -> bool:
    """Say whether no two rows share a key. If two only share its hash, pandera finds that out."""
    if not names:
        return True
    key = pl.DataFrame(frame[name].to_physical() for name in names)
    return _in_key_order(key) or key.hash_rows().n_unique() == key.height


def _in_key_order(key: pl.DataFrame) -> bool:
    """Say whether time rises within each element's only run of rows.

    That proves the key without hashing it.
    """
    *element, time = key
    if not element or time.name != "interval_start" or time.has_nulls():
        return False
    # Whether each row but the first is of another element than the row before.
    starts_run = reduce(or_, (ids[1:].ne_missing(ids[:-1]) for ids in element))
    if not (starts_run | (time[1:] > time[:-1])).all():
        return False
    elements = pl.DataFrame(element)
    runs = pl.concat([elements[:1], elements[1:].filter(starts_run)])
    return runs.n_unique() == runs.height


def deciding_rows(values: pl.Series, rules: Mapping[str, Any], nullable: bool) -> list[int]:
    """Return a few rows, of which one breaks a rule of the column if any row does."""
    rows: list[int | None] = []
    if values.has_nulls() and not nullable:
        rows.append(values.is_null().arg_max())
    if rules.keys() & {"gt", "ge"}:
        rows.append(values.arg_min())
    if rules.keys() & {"lt", "le"}:
        rows.append(values.arg_max())
    if "ne" in rules:
        rows.append((values == rules["ne"]).arg_max())
    if "isin" in rules:
        lengths, labels = values.to_physical().rle().struct.unnest()
        run_ends = lengths.cum_sum() - 1
        rows += run_ends.gather(labels.arg_unique()).to_list()
    return [row for row in rows if row is not None]
