"""What a section remembers from one block must not excuse the next."""

from dataclasses import replace
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
import pytest

from gridsettle.errors import SettlementError
from gridsettle.grid.model.switching import State
from gridsettle.grid.solve.power_flow import no_positions
from gridsettle.periods import Month, Period
from gridsettle.stages.grid.conditions import Conditions
from gridsettle.stages.grid.section_grid import SectionGrid
from gridsettle.stages.grid.solving import require_solvable
from gridsettle.stages.metering.outputs import ConnectionEnergy
from tests.opendss_peer import VILLAGE, read_model

MONTH = Period.of(Month(2016, 1), ZoneInfo("UTC"), 60)


@pytest.mark.parametrize(
    ("bus_id", "refusal"), [("mill", "floating neutral"), ("house", "no phase a")]
)
def test_a_faulty_meter_is_refused_in_the_first_block_in_which_it_has_energy(
    tmp_path, bus_id, refusal
):
    connections = pl.DataFrame(
        {"meter_id": ["sound", "late"], "bus_id": ["pole", bus_id], "phases": "an"}
    )
    section = SectionGrid([read_model(VILLAGE, tmp_path)], connections, MONTH)
    conditions = Conditions([State(0)], np.zeros(MONTH.count, int), {}, no_positions(MONTH.count))

    def block(hour, late_kwh):
        period = replace(MONTH, start=MONTH.instant(hour), end=MONTH.instant(hour + 1))
        kwh = np.array([[1.0], [late_kwh]])
        return section.block(ConnectionEnergy(connections, period, kwh, 0 * kwh), conditions)

    require_solvable(block(0, late_kwh=0))
    for hour in (1, 2):
        with pytest.raises(SettlementError, match=refusal):
            require_solvable(block(hour, late_kwh=1))
