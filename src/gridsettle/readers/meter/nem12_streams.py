"""What the suffix and the unit of a NEM12 200 record say about its stream."""

import re
from dataclasses import dataclass, field, replace

from gridsettle.readers.files import InputFile
from gridsettle.readers.meter.energy import TO_KILO
from gridsettle.readers.meter.series import (
    Series,
    declared_channel,
    directed,
    leave_out,
    refuse_series,
    require_own_channel,
    require_own_unit,
)
from gridsettle.site.questions import choices_of

# By the suffix's first letter. AEMO's "export" is the market's, so the customer's import.
DIRECTIONS = {"E": "import", "Q": "import", "B": "export", "K": "export", "N": "net", "X": "net"}
REACTIVE = "QKX"
# The letters of a check meter, and of its average with the master, each with the master's letter.
MASTERS = {"A": "B", "C": "B", "D": "E", "F": "E", "J": "K", "L": "K", "P": "Q", "R": "Q"}
OTHER_UNITS = re.compile(r"[km]?(vah?|v|a)|pf")


@dataclass(frozen=True)
class Stream:
    """A 200 record: one channel of one meter. `minutes` is None if its length is not valid."""

    nmi: str
    suffix: str
    unit: str
    minutes: int | None
    row: int = field(compare=False)


def billed_series(file: InputFile, streams: list[Stream], zone: str) -> dict[Stream, Series]:
    """Return the series of each stream that is billed, and account for the others."""
    present = {(stream.nmi, stream.suffix) for stream in streams}
    found = {stream: _series(file, stream, present, zone) for stream in streams}
    return {stream: series for stream, series in found.items() if series}


def _series(
    file: InputFile, stream: Stream, present: set[tuple[str, str]], zone: str
) -> Series | None:
    letter = stream.suffix[:1]
    number = stream.suffix[1:]
    element = "" if number == "1" else number
    channel = DIRECTIONS.get(letter, "") if number.isalnum() else ""
    if channel in ("import", "export") and element:
        channel += f":{element}"
    unit = (stream.unit or file.layout.unit or "").lower()
    meter_id = file.layout.meter_id or stream.nmi or None
    series = Series(meter_id, stream.suffix or "no suffix", channel, unit, zone, element=element)

    declared = declared_channel(file, series)
    master = MASTERS.get(letter, "") + number
    if declared == "ignore":
        return directed(file, series, stream.row)
    if OTHER_UNITS.fullmatch(unit):
        leave_out(file, series, f"it is in {stream.unit}, which is not for billing")
    elif not declared and letter in MASTERS and (stream.nmi, master) in present:
        leave_out(file, series, f"it only checks {master}")
    elif not unit and channel:
        choices = choices_of("unit", "Wh", "kWh", "MWh")
        file.ask(f"The {series.title} has no unit.", *choices, row=stream.row)
    elif unit not in TO_KILO:
        refuse_series(file, series, f"its unit '{stream.unit}' is not one of energy", stream.row)
    else:
        return _energy_series(file, stream, series)
    return None


def _energy_series(file: InputFile, stream: Stream, series: Series) -> Series | None:
    """Return a stream in a unit of energy or power with its channel, or ask for that."""
    wants_reactive = stream.suffix[:1] in REACTIVE
    if series.channel and wants_reactive and not stream.unit:
        # The declared unit gives only the size.
        series = replace(series, unit=series.unit.replace("w", "var"))
    doubt = ""
    if not series.channel:
        doubt = "its suffix does not give a master meter's direction"
    elif wants_reactive != series.is_reactive:
        doubt = f"its suffix does not go with the unit {stream.unit or file.layout.unit}"
    require_own_channel(file, series, stream.row)
    billed = directed(file, series, stream.row, doubt)
    if billed:
        require_own_unit(file, billed, stream.row)
    return billed
