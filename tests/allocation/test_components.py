"""The methods that charge by current, in scipy against the kernel."""

from dataclasses import replace

import numpy as np
import pytest

from gridsettle.grid.solve import components
from tests.allocation.editions import in_each_edition
from tests.allocation.test_methods import by_branch
from tests.allocation.test_unbalanced_methods import period_of
from tests.networks import random_cable_period
from tests.opendss_peer import varied

METHODS = in_each_edition(["zcam", "dam", "pam"])


def assert_alike(name, edition, period, cost):
    compiled = by_branch(name, period, cost, edition)
    plain = replace(period, grid=replace(period.grid, use_kernel=False))
    assert period.grid.use_kernel and compiled.any()
    assert by_branch(name, plain, cost, edition) == pytest.approx(compiled, abs=1e-6)


@pytest.mark.parametrize(("name", "edition"), METHODS)
def test_on_a_mesh_in_blocks_that_do_not_divide_the_month(name, edition, monkeypatch):
    monkeypatch.setattr(components, "BLOCK_VALUES", 1000)
    _, period, cost = random_cable_period(2, intervals=37)
    assert_alike(name, edition, period, cost)


@pytest.mark.parametrize(("name", "edition"), METHODS)
def test_on_an_unbalanced_feeder(name, edition, village):
    feeder, mva = village
    period = period_of(feeder, varied(mva, 5))
    assert_alike(name, edition, period, np.ones((len(feeder.rows.branch_ids), 5)))
