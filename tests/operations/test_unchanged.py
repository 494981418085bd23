"""When `run` may go without Dagster, and what commands leave unimported."""

import os
import uuid

import pytest

from gridsettle.operations.unchanged import unchanged_months
from gridsettle.periods import Month
from gridsettle.stages.allocation import usage
from tests.sites import readings, tariff

JANUARY = Month(2016, 1)
FEBRUARY = Month(2016, 2)


def unchanged(site, months=(JANUARY, FEBRUARY), wants_usage=False):
    with site.open() as workspace:
        return unchanged_months(workspace, months, wants_usage)


def test_months_are_unchanged_up_to_the_first_that_needs_a_run(drafts):
    assert unchanged(drafts, [JANUARY, FEBRUARY, Month(2016, 3)]) == [JANUARY, FEBRUARY]
    drafts.write("inbox/meter/2016-02_corrected.parquet", readings("2016-02").head(5))
    assert unchanged(drafts) == [JANUARY]
    drafts.write("inbox/meter/2016-01_corrected.parquet", readings().head(5))
    assert unchanged(drafts) == []


def test_a_file_that_changes_only_the_lineage_needs_a_run(drafts):
    drafts.write("tariffs/next.toml", tariff(id="next", start="2017-01-01"))
    assert drafts.stale() == {}
    assert unchanged(drafts) == []


def test_a_damaged_table_needs_a_run(drafts):
    with drafts.open() as workspace:
        sha256 = workspace.settled(FEBRUARY).tables("grid.bus_intervals")[0]
        workspace.store.table_path(sha256).write_bytes(b"damaged")
    assert unchanged(drafts) == [JANUARY]


def test_a_refusal_is_left_to_the_run(drafts):
    drafts.write("inbox/meter/broken.csv", "meter_id,interval_start\n007,soon\n")
    assert unchanged(drafts) == []


@pytest.mark.usefixtures("solved")
def test_usage_that_is_still_to_compute_or_has_failed_needs_a_run(site, monkeypatch):
    def fail(*arguments):
        raise MemoryError

    with monkeypatch.context() as patched:
        patched.setattr(usage, "generation_to_load", fail)
        assert list(site.settle().failed_stages) == ["usage"]
    assert unchanged(site) == []

    monkeypatch.setattr(usage, "UNASKED_WORK", 0)
    site.settle()
    assert unchanged(site) == [JANUARY]
    assert unchanged(site, wants_usage=True) == []

    # Tables that were computed and never published.
    with site.open() as workspace:
        run = workspace.begin(JANUARY)
        run.inputs.wants_usage = True
        run.record(uuid.uuid4().hex)
    assert unchanged(site, wants_usage=True) == []


def test_a_table_that_has_met_its_contract_is_checked_again_once_edited(drafts):
    drafts.edit("costs.csv", "a,87840", "a,-87840")
    for _ in range(2):
        assert "annual_cost of a cannot be '-87840'" in drafts.refusal()


@pytest.mark.parametrize(
    ("command", "expected"),
    [(["status"], "2016-01  draft"), (["run", "--month", "2016-01"], "2016-01: 3 meters")],
)
def test_a_command_on_an_unchanged_site_imports_little(drafts, command, expected):
    ended = drafts.command(*command, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    imported = {line.rpartition("|")[2].strip() for line in ended.stderr.splitlines()}
    assert ended.stdout.startswith(expected)
    assert "polars" in imported
    assert not imported & {"dagster", "pandera", "pandas", "numba", "gridsettle.readers.dispatch"}
