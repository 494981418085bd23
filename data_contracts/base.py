"""What all contracts share, and how a frame is held to one.

Importing pandera takes longer than most commands do, so only validation imports it.
"""

import math
import re
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from inspect import get_annotations
from typing import TYPE_CHECKING, Any, TypeVar, cast

import polars as pl

from gridsettle.data_contracts.screening import deciding_rows, key_is_unique

if TYPE_CHECKING:
    from pandera.polars import DataFrameSchema

FunctionT = TypeVar("FunctionT", bound=Callable[..., Any])

INSTANT = pl.Datetime("us", "UTC")
# Of each kind: enough to show a pattern.
MOST_VIOLATIONS = 20
DECIMAL_DIGITS = 18
USUAL_DECIMALS = 2
SQL_TYPES = {
    pl.String: "VARCHAR",
    pl.Float32: "DOUBLE",
    pl.Float64: "DOUBLE",
    pl.Int64: "BIGINT",
    pl.Boolean: "BOOLEAN",
    pl.Date: "DATE",
    pl.Datetime: "TIMESTAMPTZ",
}
POLARS_TYPES: dict[type, pl.DataType] = {
    str: pl.String(),
    float: pl.Float64(),
    int: pl.Int64(),
    bool: pl.Boolean(),
    pl.Date: pl.Date(),
}
# The checks of `pandera.Check` that a column may name, in the order in which they are made.
# `deciding_rows` must know each.
RULES = ("ne", "gt", "ge", "lt", "le", "isin")
# pandera changes its global settings while it validates, so threads must take turns.
_VALIDATING = threading.Lock()


class Contract:
    """A table's columns and rules, from which its pandera schema is made.

    A subclass's docstring says what a row is, `Config.name` names the table, and `Config.unique` is
    its key. It inherits its parent's columns and key.
    """


@dataclass(frozen=True)
class _Declared:
    """What a contract says of a column. Without a `dtype`, its annotation gives the type."""

    meaning: str
    rules: Mapping[str, Any]
    nullable: bool = False
    alias: str | None = None
    dtype: pl.DataType | None = None
    lenient: bool = False
    is_money: bool = False
    is_derived: bool = False


def column(meaning: str, **options: Any) -> Any:
    """Declare a column. `options` are `RULES`, `nullable`, and an `alias` to name it by."""
    rules = {rule: options.pop(rule) for rule in RULES if rule in options}
    return _Declared(meaning, rules, **options)


def optional(meaning: str, **rules: Any) -> Any:
    """Declare a column that may be null."""
    return column(meaning, nullable=True, **rules)


def lenient(meaning: str, **rules: Any) -> Any:
    """Declare an optional column whose name a site may already use for something else.

    Nothing in it refuses the file: a number that cannot be read is NaN, for whoever needs it.
    """
    return optional(meaning, lenient=True, **rules)


def single(meaning: str, **rules: Any) -> Any:
    """Declare a column that is stored in single precision. No bill may be computed from it."""
    return column(meaning, dtype=pl.Float32(), **rules)


def derived(meaning: str) -> Any:
    """Declare a column that is not stored. The table's statement in sql/views works it out."""
    return optional(meaning, is_derived=True)


def instant(meaning: str, **rules: Any) -> Any:
    """Declare a column of instants, stored in UTC."""
    return column(meaning, dtype=INSTANT, **rules)


def decimal(meaning: str, scale: int, **rules: Any) -> Any:
    """Declare a column of exact numbers with `scale` decimals."""
    return column(meaning, dtype=pl.Decimal(DECIMAL_DIGITS, scale), **rules)


def money(meaning: str, **rules: Any) -> Any:
    """Declare a column of amounts. It has the decimals of the site's currency, usually two."""
    return decimal(meaning, USUAL_DECIMALS, is_money=True, **rules)


def money_type(decimals: int) -> pl.Decimal:
    """Return the type of a column of amounts."""
    return pl.Decimal(DECIMAL_DIGITS, decimals)


def listing(choices: dict[str, str]) -> str:
    """Return choices and their meanings as one line of text."""
    return "; ".join(f"{name}: {text}" for name, text in choices.items())


def one_of(meaning: str, choices: dict[str, str], **rules: Any) -> Any:
    """Declare a column that holds one of `choices`, which maps each to its meaning."""
    return column(f"{meaning} {listing(choices)}.", isin=list(choices), **rules)


class Monthly(Contract):
    """A table with rows for each settlement month."""

    month: pl.Date = column("First day of the settlement month, in the site's time zone.")


@dataclass(frozen=True)
class Column:
    """One column of a contract. `rules` has the argument of each of its `RULES`."""

    name: str
    dtype: pl.DataType
    nullable: bool
    meaning: str
    rules: Mapping[str, Any]
    lenient: bool = False
    is_money: bool = False
    is_derived: bool = False

    @property
    def choices(self) -> tuple[str, ...]:
        """The values that the column allows, or none if it takes any."""
        return tuple(self.rules.get("isin", ()))

    @property
    def sql_type(self) -> str:
        """The column's type in DuckDB."""
        if isinstance(self.dtype, pl.Decimal):
            return f"DECIMAL({self.dtype.precision},{self.dtype.scale})"
        return SQL_TYPES[self.dtype.base_type()]


@dataclass(frozen=True)
class Description:
    """A contract as plain values, for the database, the readers and the reference."""

    name: str
    meaning: str
    key: tuple[str, ...]
    columns: tuple[Column, ...]

    @property
    def dtypes(self) -> dict[str, pl.DataType]:
        """Each column's polars type, in order."""
        return {column.name: column.dtype for column in self.columns}

    @property
    def has_derived_columns(self) -> bool:
        return any(column.is_derived for column in self.columns)

    @property
    def stored(self) -> "Description":
        """The table as its files have it: without the derived columns."""
        columns = tuple(column for column in self.columns if not column.is_derived)
        return replace(self, columns=columns)

    def with_decimals(self, decimals: int) -> "Description":
        """Return the table as it is for a currency with so many decimals."""
        columns = tuple(
            replace(column, dtype=money_type(decimals)) if column.is_money else column
            for column in self.columns
        )
        return replace(self, columns=columns)

    def decimals_in(self, frame: pl.DataFrame) -> int:
        """Return the most decimals that a frame has in the table's columns of money."""
        dtypes = (frame.schema.get(column.name) for column in self.columns if column.is_money)
        scales = (dtype.scale for dtype in dtypes if isinstance(dtype, pl.Decimal))
        return max(scales, default=USUAL_DECIMALS)


def _cached(function: FunctionT) -> FunctionT:
    """Cache a function and keep its signature, since mypy takes a class for unhashable."""
    return cast(FunctionT, cache(function))


@_cached
def describe(contract: type[Contract]) -> Description:
    """Return a contract's name, meaning, key and columns."""
    annotations: dict[str, type] = {}
    key = ()
    for ancestor in reversed(contract.__mro__):
        annotations |= get_annotations(ancestor)
        key = getattr(vars(ancestor).get("Config"), "unique", key)
    columns = tuple(
        _column(attribute, annotation, getattr(contract, attribute))
        for attribute, annotation in annotations.items()
    )
    name = getattr(vars(contract).get("Config"), "name", contract.__name__)
    meaning = re.sub(r"\s+", " ", contract.__doc__ or "").strip()
    return Description(name, meaning, tuple(key), columns)


def _column(attribute: str, annotation: type, declared: _Declared) -> Column:
    return Column(
        declared.alias or attribute,
        declared.dtype or POLARS_TYPES[annotation],
        declared.nullable,
        declared.meaning,
        declared.rules,
        declared.lenient,
        declared.is_money,
        declared.is_derived,
    )


def is_coded(dtype: pl.DataType | None) -> bool:
    """Say whether a type holds text as codes, which is cheap where values repeat."""
    return isinstance(dtype, pl.Enum | pl.Categorical)


def with_plain_text(frame: pl.DataFrame) -> pl.DataFrame:
    """Return a frame with its Enum and Categorical columns as text."""
    return frame.with_columns(series.cast(pl.String) for series in frame if is_coded(series.dtype))


def conform(contract: type[Contract], frame: pl.DataFrame) -> pl.DataFrame:
    """Return the contract's stored columns of a frame, in its order and types.

    Money is not rounded, and text that comes as an Enum or a Categorical stays so.
    """
    table = describe(contract).stored
    dtypes = table.with_decimals(table.decimals_in(frame)).dtypes
    if frame.is_empty():
        return pl.DataFrame(schema=dtypes)
    coded = {name for name, dtype in frame.schema.items() if is_coded(dtype)}
    return frame.select(
        pl.col(name) if name in coded and dtype == pl.String else pl.col(name).cast(dtype)
        for name, dtype in dtypes.items()
    )


@dataclass(frozen=True)
class Violation:
    """A value that breaks a rule, and its row. `column` is None if the rule is the key."""

    column: str | None
    rule: str
    value: str | None
    index: int | None

    def __str__(self) -> str:
        return f"{self.column or 'key'} breaks {self.rule} with {self.value}"


@_cached
def _schema(contract: type[Contract], decimals: int, checks_key: bool) -> "DataFrameSchema":
    """Return the contract's schema for a currency, with or without its check of uniqueness."""
    import pandera.polars as pa

    table = describe(contract).stored.with_decimals(decimals)
    columns = {
        column.name: pa.Column(
            column.dtype,
            [getattr(pa.Check, rule)(argument) for rule, argument in column.rules.items()],
            nullable=column.nullable,
            description=column.meaning,
        )
        for column in table.columns
    }
    key = list(table.key) if checks_key and table.key else None
    return pa.DataFrameSchema(columns, unique=key, name=table.name)


def _failures(schema: "DataFrameSchema", frame: pl.DataFrame) -> list[Violation]:
    """Return the first few failures that pandera finds in a frame."""
    from pandera.errors import SchemaErrors

    try:
        with _VALIDATING:
            schema.validate(with_plain_text(frame), lazy=True)
    except SchemaErrors as errors:
        cases = errors.failure_cases.select("column", "check", "failure_case", "index")
        return [Violation(*case) for case in cases.head(MOST_VIOLATIONS).iter_rows()]
    return []


def violations(contract: type[Contract], frame: pl.DataFrame) -> list[Violation]:
    """Return the first few ways in which a frame breaks a contract.

    One pass over the values finds the rows that decide each rule, such as a column's least, and
    pandera judges those. It is given the whole frame only to say where that is at fault. It takes
    a DataFrame, because pandera skips value checks on a LazyFrame.
    """
    decimals = describe(contract).decimals_in(frame)
    table = describe(contract).stored.with_decimals(decimals)
    is_typed = with_plain_text(frame.clear()).schema == pl.Schema(table.dtypes)
    if is_typed and frame.is_empty():
        return []  # pandera takes as long over no rows as over a few
    broken = [
        Violation(series.name, "finite", str(series[index]), index)
        for series in frame
        if series.dtype.is_float() and not math.isfinite(series.sum())
        for index in (~series.is_finite()).arg_true().head(MOST_VIOLATIONS)
    ]
    if is_typed and not broken and key_is_unique(frame, table.key):
        rows = [
            row
            for column in table.columns
            for row in deciding_rows(frame[column.name], column.rules, column.nullable)
        ]
        if not _failures(_schema(contract, decimals, checks_key=False), frame[[0, *rows]]):
            return []
    return broken + _failures(_schema(contract, decimals, checks_key=True), frame)


def require_valid(contract: type[Contract], frame: pl.DataFrame) -> None:
    """Raise if a table that gridsettle made itself breaks its contract, which is a defect."""
    if broken := violations(contract, frame):
        raise ValueError(f"{describe(contract).name}: {broken[0]}")
