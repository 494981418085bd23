"""The cases of an additions file: each choice from its lists of buses and sizes."""

from dataclasses import dataclass
from itertools import product

from gridsettle.site.additions import Addition, Additions


@dataclass(frozen=True)
class Unit:
    """A new meter on one bus, in one size. Without `kw`, it is as large as the one it is like."""

    entry: Addition
    bus_id: str
    kw: float | None

    @property
    def label(self) -> str:
        size = "" if self.kw is None else f" {self.kw:.10g} kW"
        return f"{self.entry.meter_id}{size} at {self.bus_id}"


@dataclass(frozen=True)
class Case:
    """The new meters of one case, and its penetration of rooftop solar if it has any."""

    units: tuple[Unit, ...]
    penetration_percent: float | None

    @property
    def label(self) -> str:
        parts = [unit.label for unit in self.units]
        if self.penetration_percent is not None:
            parts.append(f"{self.penetration_percent:g}% rooftop solar")
        return "with " + ", ".join(parts)

    @property
    def has_wind(self) -> bool:
        return any(unit.entry.kind == "wind" for unit in self.units)


def cases_of(additions: Additions) -> list[Case]:
    """Return every case, with those on one bus together, since they share a model of the grid."""
    entries = additions.add
    penetrations = additions.rooftop.penetration_percent if additions.rooftop else (None,)
    return [
        Case(tuple(map(Unit, entries, buses, sizes)), penetration)
        for buses in product(*(entry.bus_id for entry in entries))
        for sizes in product(*(entry.kw or (None,) for entry in entries))
        for penetration in penetrations
    ]
