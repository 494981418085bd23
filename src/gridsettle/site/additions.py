"""The file that `compare --with` reads: new meters, rooftop solar, and the limits to hold."""

import math
from collections.abc import Sequence
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from gridsettle.periods import DAY_MINUTES
from gridsettle.site.clock_times import ClockTime, as_list
from gridsettle.site.documents import Section

MOST_CASES = 500
MOST_DRAWS = 1024
MOST_ADDITIONS = 100
ROOFTOP = "rooftop"
Kind = Literal["wind", "solar", "battery", "constant", "like"]
# The keys that only some kinds have. Those in `NEEDED` have no default.
KEYS_OF_KIND = {
    "wind": {"mean_speed", "cut_in", "rated", "cut_out"},
    "solar": {"sun_hours", "performance", "daylight"},
    "battery": {"charge", "discharge", "kwh", "efficiency"},
    "constant": {"direction"},
    "like": {"like"},
}
NEEDED = {"wind": ("kw", "mean_speed"), "like": ("like",)}


def _size(kw: float) -> float:
    if kw < 0:
        raise ValueError('A size has no sign. A constant load has direction = "withdrawal"')
    return kw


def _without_flags(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("Give a number")
    return value


Number = Annotated[float, BeforeValidator(_without_flags)]
Size = Annotated[Number, AfterValidator(_size), Field(lt=1e8)]
Percent = Annotated[Number, Field(ge=0, le=100)]
# From the first time until the second, which may be after midnight.
Hours = tuple[ClockTime, ClockTime]


def minutes_in(hours: Hours) -> int:
    """Return how long some hours of the day are."""
    return (hours[1] - hours[0]) % DAY_MINUTES


class Sunshine(Section):
    """A mean day's sun. The defaults are those of Etchebehere and Lima's equation 15."""

    sun_hours: Number = Field(default=4.39, gt=0, le=12)
    performance: Number = Field(default=0.8, gt=0, le=1)
    daylight: Hours = (6 * 60, 18 * 60)

    @property
    def daily_kwh_per_kw(self) -> float:
        return self.sun_hours * self.performance

    @model_validator(mode="after")
    def _fits_in_a_day(self) -> Self:
        # Half a sine wave has a mean of 2 / pi of its height, which cannot be above the rating.
        if minutes_in(self.daylight) / 60 * 2 / math.pi < self.daily_kwh_per_kw:
            raise ValueError("The daylight is too short for those sun_hours")
        return self


class Addition(Sunshine):
    """[[add]]: one new meter. A list of buses or of sizes is a sweep."""

    meter_id: str = Field(min_length=1)
    bus_id: Annotated[tuple[str, ...], BeforeValidator(as_list)] = Field(min_length=1)
    kind: Kind
    kw: Annotated[tuple[Size, ...], BeforeValidator(as_list)] | None = Field(None, min_length=1)
    power_factor: Number | None = Field(default=None, ge=-1, le=1)
    account_id: str | None = Field(default=None, min_length=1)
    phases: str | None = None
    class_: str | None = Field(default=None, alias="class", min_length=1)
    voltage_dependent: bool = False

    mean_speed: Number | None = Field(default=None, gt=0, le=50)
    cut_in: Number = Field(default=3.5, ge=0)
    rated: Number = 13
    cut_out: Number = 25.5

    charge: Hours = (1 * 60, 5 * 60)
    discharge: Hours = (18 * 60, 22 * 60)
    kwh: Number | None = Field(default=None, gt=0)
    efficiency: Number = Field(default=0.9, gt=0, le=1)

    direction: Literal["injection", "withdrawal"] = "injection"
    like: str | None = Field(default=None, min_length=1)

    @property
    def is_swept(self) -> bool:
        return len(self.bus_id) > 1 or len(self.kw or ()) > 1

    @model_validator(mode="after")
    def _keys_fit_the_kind(self) -> Self:
        of_others = set().union(*KEYS_OF_KIND.values()) - KEYS_OF_KIND[self.kind]
        if foreign := sorted(self.model_fields_set & of_others):
            raise ValueError(
                f"{self.meter_id}: the kind {self.kind} has no {foreign[0]}. Remove it"
            )
        for key in NEEDED.get(self.kind, ("kw",)):
            if getattr(self, key) is None:
                raise ValueError(f"{self.meter_id}: the kind {self.kind} needs {key}. Add it")
        return self

    @model_validator(mode="after")
    def _can_run(self) -> Self:
        charging = minutes_in(self.charge)
        pause = minutes_in((self.charge[0], self.discharge[0])) - charging
        discharging = minutes_in(self.discharge)
        faults = {
            "power_factor cannot be 0": self.power_factor == 0,
            "the speeds must rise from cut_in to rated, and then to cut_out": not (
                self.cut_in < self.rated <= self.cut_out
            ),
            "charge and discharge must each take some time, and not overlap": (
                not (charging and discharging)
                or pause < 0
                or charging + pause + discharging > DAY_MINUTES
            ),
            "only what withdraws can be voltage_dependent": self.voltage_dependent
            and self.kind != "like"
            and self.direction != "withdrawal",
        }
        for fault, is_found in faults.items():
            if is_found:
                raise ValueError(f"{self.meter_id}: {fault}")
        return self


class Rooftop(Sunshine):
    """[rooftop]: panels behind the meters of the largest low-voltage consumers."""

    penetration_percent: Annotated[tuple[Percent, ...], BeforeValidator(as_list)] = Field(
        min_length=1
    )


class Additions(Section):
    """The whole file."""

    add: Annotated[tuple[Addition, ...], BeforeValidator(as_list)] = Field(
        default=(), max_length=MOST_ADDITIONS
    )
    rooftop: Rooftop | None = None
    voltage_dependent: bool = False
    min_vm_pu: Number = Field(default=0.9, gt=0, lt=1)
    max_vm_pu: Number = Field(default=1.1, gt=1, lt=2)
    max_loading_percent: Number = Field(default=100, gt=1)
    seed: int = Field(default=0, ge=0, strict=True)
    draws: int | None = Field(default=None, ge=1, le=MOST_DRAWS, strict=True)

    @property
    def _lists(self) -> list[Sequence[object]]:
        sweeps = [values for entry in self.add for values in (entry.bus_id, entry.kw or [None])]
        return [*sweeps, self.rooftop.penetration_percent if self.rooftop else [None]]

    @model_validator(mode="after")
    def _is_a_study(self) -> Self:
        ids = [entry.meter_id for entry in self.add] + ([ROOFTOP] if self.rooftop else [])
        if not ids:
            raise ValueError("It adds nothing. Give it an [[add]] or a [rooftop]")
        if len(set(ids)) < len(ids):
            raise ValueError(f"Give each [[add]] its own meter_id. '{ROOFTOP}' is for [rooftop]")
        if any(len(set(values)) < len(values) for values in self._lists):
            raise ValueError("A list has a value twice. Keep one")
        if (count := math.prod(map(len, self._lists))) > MOST_CASES:
            raise ValueError(f"Its lists make {count:,} cases. Keep to {MOST_CASES}")
        return self
