"""A command that settles many months holds the arrays of one at a time."""

import gc

from gridsettle.grid.solve.time_series import GridSeries
from tests.sites import Folder


def test_a_months_grid_is_let_go_without_the_garbage_collector(tmp_path):
    def grids():
        return sum(type(found) is GridSeries for found in gc.get_objects())

    site = Folder.small(tmp_path)
    gc.collect()
    before = grids()
    gc.disable()
    try:
        site.ok("run", "--month", "2016-01")
        assert grids() == before
    finally:
        gc.enable()
