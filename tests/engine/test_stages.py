"""What the engine lets a stage see, tried with stages that the product does not have."""

import polars as pl
import pytest

from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.engine.runner import MonthRun
from gridsettle.engine.stage import Computed, Stage, StageOutput
from gridsettle.periods import Month
from tests.sites import prices

JANUARY = Month(2016, 1)


class Numbers(StageOutput):
    stage_name = "numbers"

    def __init__(self, stored, fresh=None):
        super().__init__(stored)
        self.is_fresh = fresh is not None
        self.values = fresh or stored.table("values")["value"].to_list()


class Total(StageOutput):
    stage_name = "total"

    @property
    def value(self):
        return self._stored.facts["value"]


def compute_numbers(inputs):
    inputs.of_month(JANUARY.plus(1)).deliveries("prices")
    values = [1, 2, 4]
    table = pl.DataFrame({"value": values})
    return Computed({"values": table}, output=lambda stored: Numbers(stored, values))


def compute_total(inputs, numbers: Numbers):
    return Computed({}, {"value": sum(numbers.values)})


STAGES = {
    "numbers": Stage(Numbers, "Three numbers.", compute_numbers),
    "total": Stage(Total, "Their sum.", compute_total),
}


def begin(workspace):
    return MonthRun(STAGES, MonthInputs(workspace.inbox(), JANUARY, workspace.latest))


def test_a_stage_gets_its_upstream_from_memory_and_a_later_run_from_the_store(site):
    with site.open() as workspace:
        first = begin(workspace)
        assert first.output(Total).value == 7
        assert first.output(Numbers).is_fresh
        second = begin(workspace)
        assert second.output(Numbers).values == [1, 2, 4]
        assert not second.output(Numbers).is_fresh
        assert second.result("total").reused


def test_what_another_months_inputs_consult_is_in_the_lineage(site):
    for month in ("2016-02", "2016-03"):
        site.write(f"inbox/prices/{month}.parquet", prices(month))
    with site.open() as workspace:
        record = begin(workspace).record("run")
    delivered = [name for name in record.files if name.startswith("inbox/")]
    assert delivered == ["inbox/prices/2016-02.parquet"]


def test_sources_cannot_use_a_stage_that_the_function_does_not_name():
    def sources(inputs, total: Total):
        return {}

    with pytest.raises(TypeError, match="numbers uses total"):
        Stage(Numbers, "Three numbers.", compute_numbers, sources)
