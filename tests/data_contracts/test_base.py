import polars as pl
import pytest

from gridsettle.data_contracts.base import Contract, column, describe, optional, violations


class Parent(Contract):
    """One row per id."""

    id: str = column("The id.", isin=["a", "b", "c"])
    share: float = column("A share.", gt=0, le=1)

    class Config:
        name = "parent"
        unique = ("id",)


class Child(Parent):
    share: float = optional("A share.", ge=-1, lt=1, ne=0)
    class_: int = column("A class.", alias="class")

    class Config:
        name = "child"


def test_a_contract_inherits_its_parents_columns_and_key():
    table = describe(Child)
    assert (table.name, table.key) == ("child", ("id",))
    assert list(table.dtypes.items()) == [
        ("id", pl.String),
        ("share", pl.Float64),
        ("class", pl.Int64),
    ]


@pytest.mark.parametrize(
    ("contract", "second_row", "rule"),
    [
        (Parent, ("b", 1.0), None),
        (Parent, ("d", 1.0), "isin"),
        (Parent, ("b", 0.0), "greater_than"),
        (Parent, ("b", 1.5), "less_than_or_equal_to"),
        (Parent, ("b", None), "not_nullable"),
        (Child, ("b", None), None),
        (Child, ("b", -1.0), None),
        (Child, ("b", -1.5), "greater_than_or_equal_to"),
        (Child, ("b", 1.0), "less_than"),
        (Child, ("b", 0.0), "not_equal_to"),
        (Child, ("a", 0.5), "multiple_fields_uniqueness"),
    ],
)
def test_pandera_holds_a_frame_to_each_declared_rule(contract, second_row, rule):
    frame = pl.DataFrame([("a", 0.5), second_row], ["id", "share"], orient="row")
    broken = violations(contract, frame.with_columns(pl.lit(1, pl.Int64).alias("class")))
    assert {found.rule.partition("(")[0] for found in broken} == ({rule} if rule else set())


def test_a_misspelt_rule_is_refused():
    with pytest.raises(TypeError, match="gte"):
        column("A share.", gte=0)
