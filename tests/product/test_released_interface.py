"""What was released keeps working: everything in released.toml is still there."""

import tomllib
from pathlib import Path

import pytest

from tests.product import interface

RELEASED = tomllib.loads(Path(__file__).with_name("released.toml").read_text(encoding="utf-8"))


def breaches(released, current, ordered=False):
    """How `current` breaks what was released. Adding what nobody has to supply breaks nothing."""
    found = []
    for name, promised in released.items():
        now = current.get(name, [])
        # What had to be given may gain a default.
        eased = [f"{line.partition(' = ')[0]} required" for line in now if " = " in line]
        found += [f"{name} lost: {line}" for line in promised if line not in [*now, *eased]]
        found += [
            f"{name} now demands: {line}"
            for line in now
            if line not in promised and line.endswith(" required")
        ]
        kept = [line for line in now if line in promised]
        if ordered and kept != [line for line in promised if line in now]:
            found.append(f"{name} is reordered")
    return found


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        (["a DATE", "new BIGINT", "b DOUBLE"], []),
        (["a DATE"], ["t lost: b DOUBLE"]),
        (["a DATE", "renamed DOUBLE"], ["t lost: b DOUBLE"]),
        (["a DATE", "b FLOAT"], ["t lost: b DOUBLE"]),
        (["b DOUBLE", "a DATE"], ["t is reordered"]),
        (["a DATE", "b DOUBLE", "c DATE required"], ["t now demands: c DATE required"]),
    ],
)
def test_only_an_addition_is_no_breach(columns, expected):
    current = {"t": columns, "another": ["x DATE required"]}
    assert breaches({"t": ["a DATE", "b DOUBLE"]}, current, ordered=True) == expected


def test_a_flag_may_gain_a_default_but_not_lose_or_change_one():
    assert breaches({"c": ["--m required"]}, {"c": ["--m = None"]}) == []
    assert breaches({"c": ["--m = 1"]}, {"c": ["--m = 2"]}) == ["c lost: --m = 1"]
    assert len(breaches({"c": ["--m = 1"]}, {"c": ["--m required"]})) == 2


def test_commands_and_flags():
    assert breaches(RELEASED["commands"], interface.commands()) == []


def test_columns_of_site_files():
    assert breaches(RELEASED["site_files"], interface.site_files()) == []


def test_keys_of_settings_tariffs_and_studies():
    assert breaches(RELEASED["documents"], interface.documents()) == []


def test_published_tables(settled):
    assert breaches(RELEASED["tables"], interface.tables(settled), ordered=True) == []


def test_dagster_names(settled):
    assert breaches(RELEASED["dagster_names"], interface.dagster_names(settled)) == []


def test_api_signatures():
    assert breaches(RELEASED["api_signatures"], interface.api_signatures()) == []


def test_api_results(drafts):
    assert breaches(RELEASED["api_results"], interface.api_results(drafts), ordered=True) == []
