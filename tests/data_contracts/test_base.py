from datetime import datetime

import polars as pl
import pytest

from gridsettle.data_contracts.base import (
    Contract,
    column,
    conform,
    describe,
    instant,
    optional,
    violations,
)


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


class Timed(Contract):
    """One row per id and interval."""

    id: str = column("The id.")
    interval_start: datetime = instant("When.")
    label: str = column("A label.", isin=["good", "fair"])
    share: float = column("A share.", ge=0, le=1, ne=0.75)

    class Config:
        name = "timed"
        unique = ("id", "interval_start")


@pytest.mark.parametrize(
    "text", [pl.String, pl.Categorical, pl.Enum(["bad", "fair", "good", *"abc"])]
)
@pytest.mark.parametrize(
    ("name", "value", "rule"),
    [
        ("label", "fair", None),
        ("interval_start", -5, None),
        ("label", "bad", "isin"),
        ("label", None, "not_nullable"),
        ("share", -0.1, "greater_than_or_equal_to"),
        ("share", 0.75, "not_equal_to"),
        ("share", float("nan"), "finite"),
        ("id", "a", "multiple_fields_uniqueness"),
        ("interval_start", 0, "multiple_fields_uniqueness"),
    ],
)
def test_one_bad_value_among_many_is_found_in_its_row(text, name, value, rule):
    columns = {
        "id": ["a"] * 20 + ["b"] * 20 + ["c"] * 20,
        "interval_start": list(range(20)) * 3,
        "label": ["good"] * 60,
        "share": [0.0, 0.5, 1.0] * 20,
    }
    columns[name][47] = value
    frame = conform(Timed, pl.DataFrame(columns).cast({"id": text, "label": text}))
    assert frame.schema["id"] == text
    found = [(fault.rule.partition("(")[0], fault.index) for fault in violations(Timed, frame)]
    assert (rule, 47) in found if rule else not found


def test_an_element_that_comes_again_later_breaks_the_key():
    rows = {"id": [*"aba"], "interval_start": [1, 2, 1], "label": "good", "share": 0.5}
    broken = violations(Timed, conform(Timed, pl.DataFrame(rows)))
    assert {fault.rule for fault in broken} == {"multiple_fields_uniqueness"}
