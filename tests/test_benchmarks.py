"""The benchmarks are not run here, but they must still be able to measure a command."""

import pytest

from benchmarks.sites import command


def test_a_command_reports_its_peak_memory():
    assert command("--help").peak_gb > 0.005  # Python alone takes more


def test_a_command_that_fails_is_not_measured(tmp_path):
    with pytest.raises(SystemExit, match=r"site\.toml"):
        command("status", tmp_path)
