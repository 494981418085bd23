"""What a person chooses when factors and rates are worked out."""

from dataclasses import dataclass

from gridsettle.allocation.methods.published import HIGHEST_FACTOR
from gridsettle.errors import SettlementError, suggest

METHODS = ("allocated", "marginal", "substitution")
LARGE_KW = 5000.0
# A generator's factor depends far more on where it is than a load's of the same size.
LARGE_INJECTION_KW = 500.0


@dataclass(frozen=True)
class Choices:
    """How loss factors are found, and which meters get figures of their own.

    cap: the highest marginal factor. The lowest is as far below 1.
    large_kw, large_injection_kw: the highest power from which a meter is large.
    meters: the ids of others that count as large.
    """

    method: str = METHODS[0]
    cap: float | None = None
    large_kw: float = LARGE_KW
    large_injection_kw: float = LARGE_INJECTION_KW
    meters: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise SettlementError(
                f"There is no method '{self.method}'.", suggest(self.method, METHODS)
            )
        if self.cap is not None and self.method != "marginal":
            raise SettlementError(
                "Only marginal factors have a cap.", "Leave it out, or choose that method."
            )
        if self.cap is not None and not 1 <= self.cap <= HIGHEST_FACTOR:
            raise SettlementError(
                f"The cap cannot be {self.cap:g}.",
                f"Give the highest factor, from 1 to {HIGHEST_FACTOR:g}, like 1.1.",
            )
        if not (self.large_kw > 0 and self.large_injection_kw > 0):
            raise SettlementError("A large meter's power must be above 0.", "Give it in kW.")
