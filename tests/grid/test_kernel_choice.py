"""Small months do without the kernel, and get the same bills."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from gridsettle.grid.model.assembly import build_topology
from gridsettle.grid.model.balanced import Regulator
from gridsettle.grid.solve.kernel_choice import is_worth_compiling
from gridsettle.grid.solve.time_series import GridSeries
from tests.networks import random_network
from tests.sites import Folder, tariff
from tests.village import write_village

AMOUNTS = "SELECT meter_id, component, amount FROM billing.charges ORDER BY ALL"
EVERY_COMMAND = """
import sys
from gridsettle.__main__ import main

site, meter, *tariffs = sys.argv[1:]
for name, *options in (
    ["run"],
    ["explain", "--meter", meter],
    ["report", "--out", f"{site}/report.html"],
    ["compare", *tariffs, "--edition", "2", "--without", meter],
):
    sys.argv = ["gridsettle", name, site, "--month", "2016-01", *options]
    try:
        main()
    except SystemExit as stop:
        assert not stop.code, stop.code
assert "gridsettle.grid.solve.components" in sys.modules
assert "numba" not in sys.modules
"""


def test_the_months_size_decides_and_its_parts_keep_the_choice():
    network = random_network(np.random.default_rng(0), buses=100)
    plain = build_topology(network)
    regulated = build_topology(replace(network, regulators=(Regulator("g", "b05", 1.02),)))
    assert not is_worth_compiling([plain], 744)
    assert is_worth_compiling([plain, regulated], 744)

    month = GridSeries.unsolved(
        [plain], np.zeros(2976, int), np.zeros((100, 2976), complex), np.zeros((0, 2976))
    )
    assert month.select(slice(1)).use_kernel is True


def test_no_command_imports_numba_for_a_small_site(site):
    other = site.write("other.toml", tariff("zbus", "zcam", id="other"))
    arguments = [sys.executable, "-c", EVERY_COMMAND, site.root, "shop", other]
    result = subprocess.run(arguments, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize(
    ("by_scipy", "write"), [("settled", Folder.small), ("village_site", write_village)]
)
def test_the_kernel_gives_a_small_site_the_same_charges(by_scipy, write, request, tmp_path):
    expected = request.getfixturevalue(by_scipy).frame(AMOUNTS)
    request.getfixturevalue("everything_compiled")
    site = write(tmp_path / "site")
    site.settle()
    assert site.frame(AMOUNTS).equals(expected)
