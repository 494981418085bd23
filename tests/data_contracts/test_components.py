"""The declared components, and the checks that rest on them."""

from dataclasses import replace
from decimal import Decimal

import polars as pl
import pytest

from gridsettle.billing.charges import Pot
from gridsettle.data_contracts.components import COMPONENTS, by_name
from gridsettle.stages.allocation import loss_allocation
from gridsettle.stages.billing.charges import is_recovered, pot_balances

POTS = [Pot("t", "losses", 300), Pot("t", "network", 1000)]
PARTS = ("active", "reactive", "use", "residual", "refund")


def reconciled(folder, **amounts):
    lines = {"component": list(amounts), "amount": [Decimal(value) for value in amounts.values()]}
    pl.DataFrame(lines).write_parquet(folder / "lines.parquet")
    balances = pot_balances([folder / "lines.parquet"], POTS, folder)
    differences = dict(
        balances.filter(pl.col("difference") != 0).select("pot", "difference").rows()
    )
    assert is_recovered(balances, POTS) == (not differences)
    return differences


def test_lines_that_meet_their_pots_leave_no_difference(tmp_path):
    assert reconciled(tmp_path, loss_use=1, loss_shared=2, network_use=10) == {}


def test_a_line_in_the_wrong_pot_is_a_difference_in_both(tmp_path):
    assert reconciled(tmp_path, loss_use=3, network_use=6, network_line_connection_use=4) == {
        "line_connection": 4,
        "network": -4,
    }


@pytest.mark.parametrize("name", ["loss_invented", "losses"])
def test_an_undeclared_component_collects_no_pot_whatever_its_name(tmp_path, name):
    assert reconciled(tmp_path, network_use=10, **{name: 3}) == {
        "losses": -3,
        f"undeclared {name}": 3,
    }


def test_every_released_component_keeps_its_pot_and_its_subtotal(settled):
    released = {
        "energy": ("energy", "energy"),
        "unaccounted_energy": ("unaccounted_energy", "energy"),
        "network_long_term_demand": ("network", "network"),
        "network_long_term_generation": ("network", "network"),
    }
    for part in ("active", "reactive", "use", "shared"):
        released[f"loss_{part}"] = ("losses", "losses")
    for pot in ("common_service", "entry", "exit", "carry_over"):
        released[f"network_{pot}"] = (pot, "network")
    for part in PARTS:
        released[f"network_{part}"] = ("network", "network")
        for pot in ("line_connection", "transformation_connection"):
            released[f"network_{pot}_{part}"] = (pot, "network")
    published = settled.rows("SELECT component, pot, bill_group FROM billing.components")
    assert {(name, *place) for name, place in released.items()} <= set(published)


def test_a_name_cannot_have_two_meanings():
    energy = COMPONENTS["energy"]
    assert by_name([energy, energy]) == {"energy": energy}
    with pytest.raises(ValueError, match="energy is declared in two ways"):
        by_name([energy, replace(energy, pot="losses")])


def test_a_share_that_breaks_its_contract_stops_the_run_at_its_own_stage(site, monkeypatch):
    right = loss_allocation.recovery.energy_shares
    monkeypatch.setattr(
        loss_allocation.recovery,
        "energy_shares",
        lambda period: [replace(share, component="power") for share in right(period)],
    )
    assert "shares: component breaks isin" in site.refusal()


def test_the_tables_between_stages_are_not_published(settled):
    names = {name for (name,) in settled.rows("SELECT table_name FROM information_schema.tables")}
    assert "charges" in names
    assert not names & {"shares", "pots", "costs", "assessed_costs", "billed_before"}
