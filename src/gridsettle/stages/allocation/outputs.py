"""What the allocation stages give to later ones."""

import polars as pl

from gridsettle.billing.charges import Pot
from gridsettle.engine.stage import StageOutput
from gridsettle.stages.allocation.assessments import Assessment, MonthOpener


class AllocationOutput(StageOutput):
    """Pots of cost, and each meter's unrounded shares of them."""

    @property
    def shares(self) -> pl.DataFrame:
        """The unrounded charge lines; see the contract `Shares`."""
        return self._stored.table("shares")

    @property
    def pots(self) -> list[Pot]:
        """The costs to recover. Format 1 stored them among the facts."""
        stored = self._stored
        rows = stored.table("pots").to_dicts() if stored.has_table("pots") else stored.facts["pots"]
        return [Pot(**row) for row in rows]

    def pot(self, name: str, tariff_id: str) -> Pot:
        """Return a tariff version's pot, which is empty if the month has no such cost."""
        matching = (pot for pot in self.pots if pot.pot == name and pot.tariff_id == tariff_id)
        return next(matching, Pot(tariff_id, name, 0))

    @property
    def method(self) -> str:
        """The names of the month's methods, as text for people."""
        return self._stored.facts["method"]

    @property
    def notes(self) -> list[str]:
        """Where the tariff could not be followed to the letter, as sentences."""
        return self._stored.facts.get("notes", [])


class LossAllocationOutput(AllocationOutput):
    """The pots of energy, losses and unaccounted energy."""

    stage_name = "loss_allocation"


class NetworkAllocationOutput(AllocationOutput):
    """The pots of network cost, and what each method was given."""

    stage_name = "network_allocation"

    @property
    def costs(self) -> pl.DataFrame:
        """Each element's cost as steps over the month's intervals, before any surplus offset."""
        return self._stored.table("costs")

    @property
    def owner_costs(self) -> pl.DataFrame | None:
        """The rows of `OwnerCosts`, which a run of an older version lacks."""
        stored = self._stored
        return stored.table("owner_costs") if stored.has_table("owner_costs") else None

    @property
    def rate_scales(self) -> dict[str, dict[str, float]]:
        """By tariff version and pool, what published rates were multiplied by."""
        return self._stored.facts.get("rate_scales", {})

    @property
    def moved_by_edition(self) -> int | None:
        """What the latest edition would move between accounts, in whole units, if material."""
        return self._stored.facts.get("moved_by_edition")

    @property
    def edition_failure(self) -> str | None:
        """Why the latest edition could not be tried on the month, if it could not."""
        return self._stored.facts.get("edition_failure")

    @property
    def trues_up(self) -> bool:
        """Whether the month closes a year's peak window."""
        return self._stored.facts["trues_up"]

    @property
    def billed_before(self) -> pl.DataFrame | None:
        """The earlier months' charge lines that this month trues up, if it does."""
        return self._stored.table("billed_before") if self.trues_up else None

    def assessments(self, solved_month: MonthOpener) -> list[Assessment]:
        """Return what each method was given. `solved_month` opens the months that it was of."""
        steps = self._stored.table("assessed_costs")
        return [
            Assessment.from_facts(facts, steps, solved_month)
            for facts in self._stored.facts["assessments"]
        ]


class UsageOutput(StageOutput):
    """Whether the usage tables were computed."""

    stage_name = "usage"

    @property
    def computed(self) -> bool:
        """False on a large grid, until a run asks for the tables."""
        return self._stored.facts["computed"]
