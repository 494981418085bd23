import pytest

from gridsettle.grid.solve import kernel_choice


@pytest.fixture
def everything_compiled(monkeypatch):
    """Give the kernel even the smallest month."""
    monkeypatch.setattr(kernel_choice, "LEAST_VOLTAGES", 0)
    monkeypatch.setattr(kernel_choice, "LEAST_VOLTAGES_BY_NEWTON", 0)
