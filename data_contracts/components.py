"""Every charge component, and the pot that it collects. Nothing else reads meaning into a name."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import StrEnum

from gridsettle.allocation.method import MethodComponent
from gridsettle.allocation.registry import LOSS_METHODS, NETWORK_METHODS


class BillGroup(StrEnum):
    """A subtotal of a bill."""

    ENERGY = "energy"
    LOSSES = "losses"
    NETWORK = "network"


@dataclass(frozen=True)
class Component:
    """A kind of charge line. `title` and `explanation` are the customer's words for it."""

    name: str
    pot: str
    bill_group: BillGroup
    is_locational: bool
    meaning: str
    title: str
    explanation: str


POTS = {
    "energy": "energy at the supply point's price",
    "losses": "the network's losses",
    "unaccounted_energy": "supply that meters and losses do not explain",
    "line_connection": "lines that connect stations to the network",
    "transformation_connection": "delivery stations",
    "common_service": "costs without a location",
    "entry": "generators' own connections",
    "exit": "loads' own connections",
    "carry_over": "last year's under- or over-recovery",
    "network": "the shared network",
}
# The pots that a network method shares out. Each has all of NETWORK_COMPONENTS, under its name.
METHOD_POTS = ("network", "line_connection", "transformation_connection")

LOSS_COMPONENTS = (
    MethodComponent(
        "loss_active",
        "locational losses on active energy",
        "Losses",
        "that your energy causes in the network",
        locational=True,
    ),
    MethodComponent(
        "loss_reactive",
        "locational losses on reactive energy",
        "Losses, reactive",
        "that your reactive energy causes",
        locational=True,
    ),
    MethodComponent(
        "loss_use",
        "losses by Z-bus, by tracing or at published factors",
        "Losses",
        "your part of what the lines and transformers lose",
        locational=True,
    ),
    MethodComponent(
        "loss_shared",
        "losses shared by demand",
        "Losses, shared",
        "by all customers, in proportion to their energy",
    ),
    *(component for method in LOSS_METHODS.values() for component in method.components),
)
NETWORK_COMPONENTS = (
    MethodComponent(
        "network_active",
        "locational use by active power",
        "Use of the network",
        "for the capacity that your power takes up",
        locational=True,
    ),
    MethodComponent(
        "network_reactive",
        "locational use by reactive power",
        "Use of the network, reactive",
        "for what your reactive power takes up",
        locational=True,
    ),
    MethodComponent(
        "network_use",
        "locational use, on withdrawal plus injection",
        "Use of the network",
        "for the lines and transformers that carry your power",
        locational=True,
    ),
    MethodComponent(
        "network_residual",
        "the cost that is not locational",
        "Network, shared",
        "spare capacity, and what no one customer uses",
    ),
    MethodComponent(
        "network_refund",
        "loss surplus beyond the cost, refunded by demand",
        "Network refund",
        "loss surplus beyond the cost, refunded in proportion to energy",
    ),
    MethodComponent(
        "network_own_peak",
        "cost shared by each meter's own highest demand",
        "Network, on your own peak",
        "for your meter's highest power in any interval, split among those who held it",
    ),
    MethodComponent(
        "network_energy",
        "the part of the cost that energy_share puts on energy",
        "Network, on energy",
        "the part of its cost that is shared in proportion to energy",
    ),
    MethodComponent(
        "network_rate_withdrawal",
        "withdrawal at published rates",
        "Network, on withdrawal",
        "at the published rate of each time band",
    ),
    MethodComponent(
        "network_rate_injection",
        "injection at published rates",
        "Network, on injection",
        "at the published rate of each time band",
    ),
    MethodComponent(
        "network_rate_reactive",
        "reactive energy at published rates",
        "Network, on reactive energy",
        "at the published rate of each time band",
    ),
    *(component for method in NETWORK_METHODS.values() for component in method.components),
)


def _network_charge(name: str, pot: str, meaning: str) -> Component:
    """Declare a network charge that is not locational, and whose name is title enough."""
    title = name.replace("_", " ").capitalize()
    return Component(name, pot, BillGroup.NETWORK, False, meaning, title, meaning)


OTHER_COMPONENTS = (
    Component(
        "energy",
        "energy",
        BillGroup.ENERGY,
        is_locational=False,
        meaning="price x energy, for both signs",
        title="Energy",
        explanation="at the price of each interval",
    ),
    Component(
        "unaccounted_energy",
        "unaccounted_energy",
        BillGroup.ENERGY,
        is_locational=False,
        meaning="measured supply that meters and losses do not explain",
        title="Unaccounted energy",
        explanation="your part of the difference between the network's supply and all meters "
        "and losses",
    ),
    _network_charge(
        "network_long_term_demand", "network", "withdrawal at the consumers' long-term price"
    ),
    _network_charge(
        "network_long_term_generation", "network", "injection at the generators' long-term price"
    ),
    _network_charge("network_common_service", "common_service", "costs without a location"),
    _network_charge("network_entry", "entry", "a generator's own connection"),
    _network_charge("network_exit", "exit", "a load's own connection"),
    _network_charge("network_carry_over", "carry_over", "last year's under- or over-recovery"),
)


def name_in_pot(name: str, pot: str) -> str:
    """Return the name under which a pot of network cost bills a method's component.

    A pot without a location has a single component, whatever the method calls it.
    """
    if pot not in METHOD_POTS:
        (only,) = names_in(pot)
        return only
    return name if pot == "network" else f"network_{pot}_{name.removeprefix('network_')}"


def _of_methods() -> Iterator[Component]:
    """Yield the components of the loss methods, and those of the network methods in each pot."""
    for loss in LOSS_COMPONENTS:
        words = (loss.meaning, loss.title, loss.explanation)
        yield Component(loss.name, "losses", BillGroup.LOSSES, loss.locational, *words)
    for pot in METHOD_POTS:
        for part in NETWORK_COMPONENTS:
            name = name_in_pot(part.name, pot)
            title = part.title if pot == "network" else f"{part.title}: {pot.replace('_', ' ')}"
            words = (part.meaning, title, part.explanation)
            yield Component(name, pot, BillGroup.NETWORK, part.locational, *words)


def by_name(components: Iterable[Component]) -> dict[str, Component]:
    """Index components. Methods may share one, but not give its name two meanings."""
    indexed: dict[str, Component] = {}
    for component in components:
        if indexed.setdefault(component.name, component) != component:
            raise ValueError(f"The component {component.name} is declared in two ways.")
    return indexed


COMPONENTS = by_name([*_of_methods(), *OTHER_COMPONENTS])


def names_in(pot: str) -> list[str]:
    """Return the components that collect a pot."""
    return [name for name, component in COMPONENTS.items() if component.pot == pot]


def names_in_group(group: BillGroup) -> list[str]:
    """Return the components that make up a subtotal of a bill."""
    return [name for name, component in COMPONENTS.items() if component.bill_group == group]


def locational_names(*pots: str) -> list[str]:
    """Return the components of some pots that depend on where a meter is."""
    return [name for pot in pots for name in names_in(pot) if COMPONENTS[name].is_locational]
