"""Rewrite the commands that make and change objects, with each object and property spelled out."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import filterfalse

from gridsettle.errors import SettlementError
from gridsettle.readers.network.opendss import policy
from gridsettle.readers.network.opendss.syntax import (
    Parameter,
    is_yes,
    split_line,
    with_full_names,
    written,
)
from gridsettle.readers.network.opendss.vocabulary import PROPERTIES

FIRST_SOURCE = "vsource.source"
MAX_COUNT = 48
COUNTS = ("phases", "nphases", "nconds", "windings", "numsteps")
BUSES = ("bus", "bus1", "bus2", "buses")
BUS = re.compile(rf"[^.]+(\.[0-9]{{1,6}}){{0,{MAX_COUNT}}}\.?\s*")
WHOLE_NUMBER = re.compile(r"\+?[0-9]+(\.0*)?")


@dataclass
class Objects:
    """The objects that a script has made so far, by ids such as `line.l1`.

    Each method returns the command for the engine, or None if the engine need not hear of it.
    `unmodelled` has the objects of classes that are not read, and whether each is enabled.
    `missing` has those that the script changes without having made them.
    """

    places: dict[str, str] = field(default_factory=dict)
    unmodelled: dict[str, bool] = field(default_factory=dict)
    missing: set[str] = field(default_factory=set)
    shaped_sources: set[str] = field(default_factory=set)
    active: str = ""
    last_class: str = ""

    def select(self, reference: str) -> str:
        """Make an object the one that `~` continues. Without a class, the last one is meant."""
        class_name, dot, name = reference.lower().partition(".")
        if not dot:
            name = class_name
            class_name = self.last_class
        if not class_name or not name:
            raise SettlementError(f"'{reference}' names no object.", "Write it like Line.L1.")
        self.last_class = class_name
        self.active = f"{class_name}.{name}"
        return class_name

    def new(self, reference: str, parameters: Sequence[Parameter], place: str) -> str | None:
        """Make an object. `place` is the file and line, for later refusals."""
        class_name = self.select(reference)
        made = self.active
        if class_name == "circuit":
            if FIRST_SOURCE in self.places:
                raise SettlementError("This is a second circuit.", "Keep one, or Clear the first.")
            class_name = self.select(FIRST_SOURCE)
        self.places[self.active] = place
        if class_name in PROPERTIES:
            return f"new {written(made)} {self._properties(class_name, parameters)}"
        if class_name not in policy.SKIPPED_CLASSES:
            self.unmodelled[made] = _enabled_by(parameters) is not False
        return None

    def edit(self, parameters: Sequence[Parameter]) -> str | None:
        """Change the active object."""
        if not self.active:
            raise SettlementError("This line continues no object.", "Start it with New or Edit.")
        class_name = self.active.partition(".")[0]
        if not self._exists(class_name):
            return None
        if class_name in PROPERTIES:
            properties = self._properties(class_name, parameters)
            return f"edit {written(self.active)} {properties}" if properties else None
        if (enabled := _enabled_by(parameters)) is not None:
            self.unmodelled[self.active] = enabled
        return None

    def batch_edit(self, reference: str, parameters: Sequence[Parameter]) -> str | None:
        """Change every object of a class whose name matches a regular expression."""
        class_name = self.select(reference)
        pattern = self.active.partition(".")[2]
        if class_name in PROPERTIES:
            properties = self._properties(class_name, parameters)
            # Letter case matters in a pattern: \D is not \d.
            target = written(f"{class_name}.{reference[-len(pattern) :]}", keep_case=True)
            return f"batchedit {target} {properties}" if properties else None
        enabled = _enabled_by(parameters)
        # Patterns are matched only by the engine, so in doubt an object counts as enabled.
        if enabled or (enabled is False and pattern == ".*"):
            self._enable_class(class_name, enabled)
        return None

    def enable(self, command: str, reference: str) -> str | None:
        """Enable or Disable an object, or with the name `*` a whole class."""
        class_name = self.select(reference)
        if self.active == f"{class_name}.*":
            self._enable_class(class_name, command == "enable")
        elif not self._exists(class_name):
            return None
        elif self.active in self.unmodelled:
            self.unmodelled[self.active] = command == "enable"
        return f"{command} {written(self.active)}" if class_name in PROPERTIES else None

    def switch(self, command: str, reference: str, parameters: Sequence[Parameter]) -> str | None:
        """Open or Close a terminal, or one of its conductors."""
        class_name = self.select(reference)
        if class_name in policy.SKIPPED_CLASSES or self.active in self.unmodelled:
            return None
        numbers = " ".join(written(parameter.value) for parameter in parameters[:2])
        return f"{command} {written(self.active)} {numbers}"

    def _exists(self, class_name: str) -> bool:
        if class_name == "circuit" or class_name in policy.SKIPPED_CLASSES:
            return False
        if self.active not in self.places:
            self.missing.add(self.active)
        return self.active in self.places

    def _enable_class(self, class_name: str, enabled: bool) -> None:
        for object_id in self.unmodelled:
            if object_id.startswith(f"{class_name}."):
                self.unmodelled[object_id] = enabled

    def _properties(self, class_name: str, parameters: Sequence[Parameter]) -> str:
        passed = []
        lenient = class_name in policy.METERED_CLASSES
        for name, value in with_full_names(
            parameters, PROPERTIES[class_name], self.active, lenient
        ):
            if name in policy.PASSED_PROPERTIES[class_name]:
                self._check_value(name, value)
                passed.append(f"{name}={written(value)}")
            elif reason := policy.REFUSED_PROPERTIES.get((class_name, name)):
                raise SettlementError(
                    f"{self.active} has {name}, which {reason}.", "Remove that property."
                )
            elif class_name == "vsource" and name in policy.SOURCE_SHAPES:
                self.shaped_sources.add(self.active)
        return " ".join(passed)

    def _check_value(self, name: str, value: str) -> None:
        """Refuse a count or a bus that is not well formed.

        The engine trusts these. A wild size may crash it, and a bad node becomes ground.
        """
        if name in COUNTS:
            is_whole = WHOLE_NUMBER.fullmatch(value.strip())
            if not is_whole or not 1 <= float(value) <= MAX_COUNT:
                raise SettlementError(
                    f"{self.active} has {name}={value[:80]}.",
                    f"Write a whole number from 1 to {MAX_COUNT}.",
                )
        elif name in BUSES:
            listed = [bus.value for bus in split_line(value)[0]] if name == "buses" else [value]
            if malformed := list(filterfalse(BUS.fullmatch, listed)):
                raise SettlementError(
                    f"{self.active} is connected to '{malformed[0][:80]}'.",
                    f"Write a bus's name and at most {MAX_COUNT} node numbers, like town.1.2.3.",
                )


def _enabled_by(parameters: Sequence[Parameter]) -> bool | None:
    """Return whether an unmodelled object's parameters enable it; None if they do not say."""
    enabled = None
    for name, value in parameters:
        name = name.lower()
        if name.startswith("en") and "enabled".startswith(name):
            enabled = is_yes(value)
        elif name.startswith("li") and "like".startswith(name):
            enabled = True
    return enabled
