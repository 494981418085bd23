"""The loads, generators and storage of a model, from which meters.csv can be drafted."""

from dataclasses import dataclass, field
from typing import Literal

from gridsettle.errors import first_few

Kind = Literal["load", "generator", "storage"]


@dataclass(frozen=True)
class Injection:
    """A load, generator or storage. `phases` is as in meters.csv, or None if balanced."""

    element_id: str
    bus_id: str
    kind: Kind
    phases: str | None = None


@dataclass
class Injections:
    """What a model connects to its buses, and what its user should know about the list."""

    found: list[Injection] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def note_left_out(self, out_of_service: list[str], supplies: list[str]) -> None:
        """Note the elements that get no meter, by their ids."""
        if out_of_service:
            self.notes.append(f"Out of service, and given no meter: {first_few(out_of_service)}.")
        if supplies:
            self.notes.append(f"Taken as the supply, and given no meter: {first_few(supplies)}.")
