"""Find the reads of a register that are out of line with those before and after them.

A register that falls has rolled over, has been replaced, or was misread. It was misread if it
comes back to where it was going: after a dip by a leap up, and after a spike by the fall itself.
"""

from dataclasses import dataclass
from math import floor, log10
from statistics import median_low

import numpy as np

from gridsettle.grid.arrays import Flags, Floats

# A register that falls from the top tenth of its range to the bottom tenth has rolled over.
ROLLS_FROM = 0.9
ROLLS_TO = 0.1
# The leap that undoes a fall is this much of it, and this many times as fast as the usual step.
# A new meter that grows past the old one's last read does neither.
MIN_SHARE_OF_FALL = 0.5
MIN_LEAP_SPEED = 2
# Values that fall more often than both of these are no register with a few faults.
MAX_FALLS = 50
MAX_FALLING_SHARE = 0.2
# Short faults are taken out first, so that they cannot pass for the end of a long one.
LONGEST_FAULTS = (1, 2, 8, 64, 512, None)


def stray_reads(minutes: Floats, values: Floats) -> Flags:
    """Return which reads of one register are dips or spikes. Both arrays are in order of time."""
    stray = np.zeros(len(values), bool)
    rates = np.diff(values) / np.diff(minutes)
    if (rates < 0).sum() > max(MAX_FALLS, MAX_FALLING_SHARE * len(rates)):
        return stray
    rising = rates[rates > 0].tolist()
    usual_rate = median_low(rising) if rising else 0.0
    for longest in LONGEST_FAULTS:
        kept = np.flatnonzero(~stray)
        dial = _Dial(minutes[kept], values[kept], usual_rate)
        for fault in dial.faults(longest or len(kept)):
            stray[kept[fault]] = True
    return stray


def _rolls_over(last: float, value: float) -> bool:
    """Say whether a register can have gone from one value to the other past its last digit."""
    if last <= 0:
        return False
    capacity = 10.0 ** (floor(log10(last)) + 1)
    return last >= ROLLS_FROM * capacity and value <= ROLLS_TO * capacity


@dataclass(frozen=True)
class _Dial:
    """The reads of one register. A `fall` is the index of a read below the one before it."""

    minutes: Floats
    values: Floats
    usual_rate: float

    def faults(self, longest: int) -> list[range]:
        """Return the runs of stray reads, each of at most `longest`, with a sound read between."""
        found: list[range] = []
        for fall in map(int, np.flatnonzero(np.diff(self.values) < 0) + 1):
            free_from = found[-1].stop + 1 if found else 0
            candidates = [
                self._dip(fall, longest),
                self._spike(fall, longest),
                self._spike_and_dip(fall),
                self._amid_rollover(fall),
            ]
            runs = [run for run in candidates if 0 < len(run) <= longest and run.start >= free_from]
            if runs:
                found.append(min(runs, key=lambda run: (len(run), -self._offset(run, fall))))
        return found

    def _dip(self, fall: int, longest: int) -> range:
        """Return the low reads from a fall on, if the register leaps back after them."""
        recovered = self.values[fall : fall + longest + 1] >= self.values[fall - 1]
        stop = fall + int(recovered.argmax())
        if recovered.any() and self._leaps(fall, stop, fall):
            return range(fall, stop)
        return range(0)

    def _spike(self, fall: int, longest: int) -> range:
        """Return the high reads up to a fall, if the register had leapt to them."""
        earlier = self.values[max(fall - longest - 1, 0) : fall]
        not_above = earlier[::-1] <= self.values[fall]
        start = fall - int(not_above.argmax())
        if not_above.any() and self._leaps(start - 1, fall - 1, fall):
            return range(start, fall)
        return range(0)

    def _spike_and_dip(self, fall: int) -> range:
        """Return the two reads around a fall, if both are far outside their neighbours."""
        if not 2 <= fall < len(self.values) - 1:
            return range(0)
        before, high, low, after = self.values[fall - 2 : fall + 2]
        if 0 <= after - before < min(high - after, before - low):
            return range(fall - 1, fall + 1)
        return range(0)

    def _amid_rollover(self, fall: int) -> range:
        """Return the read at a fall, if the next falls again to where a rollover would lead."""
        if fall + 1 < len(self.values):
            before, stray, after = self.values[fall - 1 : fall + 2]
            if after < stray and _rolls_over(before, after):
                return range(fall, fall + 1)
        return range(0)

    def _leaps(self, first: int, last: int, fall: int) -> bool:
        """Say whether the register makes up for a fall at once, between two of its reads."""
        if last - first == 1:
            return True
        steps = np.diff(self.values[first : last + 1])
        usual_steps = self.usual_rate * np.diff(self.minutes[first : last + 1])
        depth = self.values[fall - 1] - self.values[fall]
        is_leap = (steps >= MIN_SHARE_OF_FALL * depth) & (steps > MIN_LEAP_SPEED * usual_steps)
        return bool(is_leap.any() or depth < usual_steps.min())

    def _offset(self, run: range, fall: int) -> float:
        """Return how far a run's first read is from where the register was going before a fall."""
        anchor = max(min(fall - 2, run.start - 1), 0)
        elapsed_minutes = self.minutes[run.start] - self.minutes[anchor]
        expected = self.values[anchor] + self.usual_rate * elapsed_minutes
        return float(abs(self.values[run.start] - expected))
