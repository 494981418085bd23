"""One element of a pandapower table."""

import math
from typing import Any

from gridsettle.errors import SettlementError

Record = dict[str, Any]


class Row:
    """One element. A missing or null cell is refused unless a default is given."""

    def __init__(self, table: str, index: Any, cells: Record) -> None:
        self.index = _id(index)
        self.name = f"{table}:{self.index}"
        # NaN, the one value that differs from itself, is a blank too.
        self.cells = {
            name: cell for name, cell in cells.items() if cell is not None and cell == cell
        }

    def get(self, field: str, default: Any = None) -> Any:
        """Return a cell as it is."""
        if field not in self.cells and default is None:
            raise SettlementError(f"{self.name} has no {field}.", f"Give it a {field}.")
        return self.cells.get(field, default)

    def number(self, field: str, default: float | None = None) -> float:
        """Return a cell that must be a finite number."""
        value = self.get(field, default)
        if isinstance(value, str | list | dict) or not math.isfinite(value):
            raise SettlementError(f"{self.name} has {field} = {value}.", "Give it a finite number.")
        return float(value)

    def positive(self, field: str, default: float | None = None) -> float:
        """Return a cell that must be a number above zero."""
        value = self.number(field, default)
        if value <= 0:
            raise SettlementError(f"{self.name} has {field} = {value:g}.", "It must be above zero.")
        return value

    def bus(self, field: str) -> str:
        """Return a cell that holds the index of a bus or another element, as an id."""
        return _id(self.get(field))

    def flag(self, field: str, default: bool | None = None) -> bool:
        """Return a cell that must be true or false."""
        value = self.get(field, default)
        if value not in (True, False):
            raise SettlementError(f"{self.name} has {field} = {value}.", "Use true or false.")
        return bool(value)

    @property
    def in_service(self) -> bool:
        """Whether the element is in service, which it is unless it says otherwise."""
        return self.flag("in_service", True)

    def refuse(self, feature: str, remedy: str) -> SettlementError:
        """Return the refusal of a feature that is not modelled."""
        return SettlementError(f"{self.name} has {feature}, which is not modelled.", remedy)


def _id(value: Any) -> str:
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)
