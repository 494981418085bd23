"""What regulators and capacitor controls decide, given the voltages of one interval.

The rules are those of OpenDSS's static control mode (Dugan and Montenegro, EPRI), so that a
model's settings mean here what they mean there.
"""

import math
from collections.abc import Callable
from statistics import fmean
from typing import NamedTuple

from gridsettle.grid.model.unbalanced import CapacitorControl, Element, RegulatorControl, Sensor

# A regulator makes this share of the move that it needs, and then looks again.
SHARE_OF_MOVE = 0.7
# A capacitor that has just been switched off must discharge before it is switched on.
DISCHARGE_S = 300
CHOICES: dict[str, Callable[[list[float]], float]] = {"max": max, "min": min, "mean": fmean}


class Move(NamedTuple):
    """The position that a control wants, and how long it waits. The shortest wait goes first."""

    position: float
    delay_s: float


class Measurement(NamedTuple):
    """The volts to ground and the amperes into the conductors of a sensor's terminal."""

    sensor: Sensor
    conductor_v: list[complex]
    conductor_a: list[complex]

    @property
    def pair_v(self) -> list[complex]:
        """The voltage across each of the sensor's pairs of conductors."""
        volts = self.conductor_v
        return [
            volts[first] - (0 if second is None else volts[second])
            for first, second in self.sensor.voltage_pairs
        ]

    @property
    def voltage_v(self) -> float:
        return CHOICES[self.sensor.choose_voltage]([abs(volts) for volts in self.pair_v])

    @property
    def current_a(self) -> float:
        amperes = [abs(self.conductor_a[conductor]) for conductor in self.sensor.conductors]
        return CHOICES[self.sensor.choose_current](amperes)

    @property
    def kvar(self) -> float:
        pairs = zip(self.conductor_v, self.conductor_a, strict=True)
        return sum([volts * amperes.conjugate() for volts, amperes in pairs], 0j).imag / 1000


def regulator_move(
    control: RegulatorControl, transformer: Element, position: float, measured: Measurement
) -> Move | None:
    """Return the tap that a regulator moves to next, or None if it stays."""
    changer = transformer.tap_changer
    assert changer is not None
    pair_v = measured.pair_v
    sizes = list(map(abs, pair_v))
    pair = sizes.index(min(sizes) if control.sensor.choose_voltage == "min" else max(sizes))
    local_v = pair_v[pair] / control.pt_ratio
    sensed_v = local_v
    if compensation_v := complex(control.compensation_r_v, control.compensation_x_v):
        # The current is into the winding, so this subtracts the drop along the line.
        current_a = measured.conductor_a[control.sensor.conductors[pair]]
        sensed_v += compensation_v * current_a / control.ct_primary_a

    if control.limit_v is not None and abs(local_v) > control.limit_v:
        wanted_v = control.limit_v - abs(local_v)
    elif abs(control.set_point_v - abs(sensed_v)) > control.band_v / 2:
        wanted_v = control.set_point_v - abs(sensed_v)
    else:
        return None
    needed = round(wanted_v * control.pt_ratio / control.winding_v / changer.step_pu)
    if not needed:
        return None
    taps = min(max(int(SHARE_OF_MOVE * abs(needed)), 1), control.max_tap_change)
    moved = min(max(position + math.copysign(taps, needed), changer.lowest), changer.highest)
    return Move(moved, control.delay_s) if (moved - position) * needed > 0 else None


def capacitor_move(
    control: CapacitorControl,
    capacitor: Element,
    steps_on: float,
    measured: Measurement,
    hour: float,
    discharging: bool,
) -> Move | None:
    """Return the number of steps that a control switches to next, or None if it stays."""
    wants_on, wants_off = _capacitor_wishes(control, measured, hour)
    if control.override_v and control.follows != "voltage":
        lowest_v, highest_v = control.override_v
        secondary_v = measured.voltage_v / control.pt_ratio
        wants_on |= steps_on == 0 and secondary_v < lowest_v
        wants_off |= secondary_v > highest_v
    if wants_off and steps_on > 0:
        return Move(steps_on - 1, control.off_delay_s)
    if wants_on and steps_on < capacitor.steps:
        return Move(steps_on + 1, control.on_delay_s + (DISCHARGE_S if discharging else 0))
    return None


def _capacitor_wishes(
    control: CapacitorControl, measured: Measurement, hour: float
) -> tuple[bool, bool]:
    """Say whether the quantity that the control follows calls for on, and whether for off."""
    if control.follows == "time":
        within = (hour - control.on_setting) % 24 < (control.off_setting - control.on_setting) % 24
        return within, not within
    if control.follows == "voltage":
        secondary_v = measured.voltage_v / control.pt_ratio
        return secondary_v < control.on_setting, secondary_v > control.off_setting
    load = measured.kvar if control.follows == "kvar" else measured.current_a / control.ct_ratio
    return load > control.on_setting, load < control.off_setting
