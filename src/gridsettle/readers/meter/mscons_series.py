"""What the OBIS code and the unit of an MSCONS line say about its series."""

import re
from dataclasses import replace

from gridsettle.readers.contradictions import is_broad
from gridsettle.readers.files import InputFile
from gridsettle.readers.meter.mscons_lines import Line
from gridsettle.readers.meter.series import (
    Series,
    declared_channel,
    directed,
    leave_out,
    refuse_series,
    require_own_channel,
    require_own_unit,
)
from gridsettle.readers.tabular.words import shown_unit
from gridsettle.site.questions import choices_of

# Medium, channel, quantity, how it is measured, tariff, and an earlier billing period.
OBIS = re.compile(
    r"(?:(?P<medium>\d{1,3})-\d{1,3}:)?(?P<quantity>\d{1,3})\.(?P<measure>\d{1,3})"
    r"\.(?P<tariff>\d{1,3})(?:[*.]255)?"
)
OTHER_MEDIA = {4: "heat", 5: "cooling", 6: "heat", 7: "gas", 8: "water", 9: "water"}
# Each quantity's direction, whether it is reactive, and its quadrant.
QUANTITIES = {
    1: ("import", False, ""),
    2: ("export", False, ""),
    3: ("import", True, ""),
    4: ("export", True, ""),
    5: ("import", True, "q1"),
    6: ("import", True, "q2"),
    7: ("export", True, "q3"),
    8: ("export", True, "q4"),
    15: ("total", False, ""),
    16: ("net", False, ""),
}
OTHER_QUANTITIES = {
    **dict.fromkeys([9, 10], "apparent power"),
    **dict.fromkeys([11, 31, 51, 71], "current"),
    **dict.fromkeys([12, 32, 52, 72], "voltage"),
    13: "power factor",
    14: "frequency",
}
REGISTER = 8
MEAN_POWER = 5
PER_PERIOD = {9, 29}
PEAKS = {2: "sum of maxima", 3: "minimum", 6: "maximum"}
# UN/ECE Recommendation 20.
UNITS = {
    **{"WHR": "wh", "KWH": "kwh", "MWH": "mwh", "WTT": "w", "KWT": "kw", "MAW": "mw"},
    **{"K3": "kvarh", "MAH": "mvarh", "D44": "var", "KVR": "kvar", "MAR": "mvar"},
}
# In the German guide, a quantity for a metering location corrects its register reads.
QUANTITY_USE_CASE = "13019"
METERING_LOCATION_CHARACTERS = 33


def line_series(file: InputFile, line: Line, unit_code: str, is_alone: bool) -> Series | None:
    """Return the series of a line's quantities in one unit, or account for it and return None.

    `is_alone` says whether its message has no other line for its location.
    """
    name = line.code or f"line {line.segment.text(0)}"
    meter_id = file.layout.meter_id or line.location or None
    series = Series(meter_id, name, unit=UNITS.get(unit_code, ""))
    row = line.segment.row
    obis = OBIS.fullmatch(line.code)
    is_metering_location = len(line.location) == METERING_LOCATION_CHARACTERS
    if declared_channel(file, series) == "ignore":
        return directed(file, series, row)
    if obis and (what := _other_than_energy(obis)):
        leave_out(file, series, f"it is {what}, not electric energy")
    elif unit_code and not series.unit:
        refuse_series(file, series, f"its unit {unit_code} is not one of energy or power", row)
    elif line.use_case == QUANTITY_USE_CASE and is_metering_location:
        refuse_series(file, series, "it is a correction to add to register reads", row)
    elif obis:
        return _obis_series(file, series, obis, row)
    elif line.code or not is_alone:
        doubt = "it has no OBIS code to give its direction"
        return _with_unit(file, directed(file, series, row, doubt), "", row)
    else:
        return _bare_series(file, series, row)
    return None


def _other_than_energy(obis: re.Match[str]) -> str | None:
    """Return what an OBIS code measures, if that is known to be no electric energy."""
    medium = int(obis["medium"] or 1)
    if medium != 1:
        return OTHER_MEDIA.get(medium)
    if int(obis["quantity"]) in QUANTITIES and int(obis["measure"]) in PEAKS:
        return f"a {PEAKS[int(obis['measure'])]}"
    return OTHER_QUANTITIES.get(int(obis["quantity"]))


def _obis_series(file: InputFile, series: Series, obis: re.Match[str], row: int) -> Series | None:
    """Return the series that an OBIS code describes."""
    measure = int(obis["measure"])
    quantity = QUANTITIES.get(int(obis["quantity"])) if obis["medium"] in (None, "1") else None
    if quantity is None or measure not in {REGISTER, MEAN_POWER, *PER_PERIOD}:
        doubt = "the meaning of its OBIS code is not known"
        series = replace(series, is_register=measure == REGISTER)
        return _with_unit(file, directed(file, series, row, doubt), "", row)

    direction, is_reactive, quadrant = quantity
    tariff = int(obis["tariff"])
    parts = {"quadrant": quadrant, "tariff": f"t{tariff}" if tariff else ""}
    part = "_".join(filter(None, parts.values()))
    # Parts may come in separate files, so each has its own channel, whatever is beside it. Only
    # the tariffs of a load profile take turns on one.
    takes_turns = not quadrant and measure in (29, MEAN_POWER)
    has_own_channel = part and not takes_turns and direction in ("import", "export")
    series = replace(
        series,
        channel=f"{direction}:{part}" if has_own_channel else direction,
        is_register=measure == REGISTER,
        split="_".join(split for split in parts if parts[split]),
        part=part,
    )
    implied = ("kvar" if is_reactive else "kw") + ("" if measure == MEAN_POWER else "h")
    # Load profiles come as energy or as mean power, and say which.
    is_wrong_power = series.unit and series.is_power and series.is_register
    if series.unit and (series.is_reactive != is_reactive or is_wrong_power):
        refuse_series(file, series, f"its code does not go with {shown_unit(series.unit)}", row)
        return None
    require_own_channel(file, series, row)
    return _with_unit(file, directed(file, series, row), implied, row)


def _bare_series(file: InputFile, series: Series, row: int) -> Series | None:
    """Return a location's only line, which has no code: the consumption that MSCONS reports."""
    channel = declared_channel(file, series) or file.layout.channel
    if channel == "ignore":
        file.harmless(series.label, "site.toml ignores it")
        return None
    billed = _with_unit(file, replace(series, channel=channel or "import"), "kwh", row)
    if billed and not channel:
        assumption = (
            f"A line without an OBIS code is read as consumption, in {shown_unit(billed.unit)}."
        )
        file.assume(assumption, *choices_of("channel", "import", "export"))
        file.notes.append(f"{assumption} Declare its channel in site.toml to confirm or change it.")
    return billed


def _with_unit(file: InputFile, series: Series | None, implied: str, row: int) -> Series | None:
    """Return a series with its own unit, else the declared one, else the one that is implied."""
    if series is None:
        return None
    if series.unit:
        require_own_unit(file, series, row)
        return series
    declared = (file.layout.unit or "").lower()
    if implied and ("var" in declared) != ("var" in implied):
        declared = ""
    # A unit for files of any name is meant for tables, and must not rescale the standard's kWh.
    unit = implied if implied and is_broad(file, "unit") else declared or implied
    if not unit:
        choices = choices_of("unit", "Wh", "kWh", "MWh", "kW")
        file.ask(f"The {series.title} has no unit.", *choices, row=row)
        return None
    return replace(series, unit=unit)
