"""What pypowsybl leaves out of a RAW transformer: impedance correction, and its tap steps."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gridsettle.readers.files import InputFile
from gridsettle.readers.network.declarations import Record
from gridsettle.readers.network.raw_records import SAVE_AGAIN, RawCase, RawRecord
from gridsettle.readers.network.raw_sections import bus_numbers, element_id

# Codes of CW, for the unit of WINDV, RMA and RMI. With any other they are per unit of the bus.
IN_KV = 2
PER_UNIT_OF_WINDING = 3
# Codes of CZ and CM, for figures given as in a test report.
LOAD_LOSS_IN_WATTS = 3
NO_LOAD_LOSS_IN_WATTS = 2
# Codes of COD, without their sign, under which RMA and RMI are angles.
MOVES_ANGLE = (3, 5)
# More positions than any tap changer has: they stand for a continuous control.
MAX_POSITIONS = 100
# A correction table with a point outside these ratios is one of angles.
LOWEST_TABLE_RATIO = 0.5
HIGHEST_TABLE_RATIO = 1.5

Points = list[tuple[float, complex]]


class TapRange(NamedTuple):
    """The settings of a tap changer, in rising order. `field` is WINDV or ANG."""

    field: str
    settings: list[float]


def complete_transformer(
    file: InputFile, transformer: RawRecord, base_mva: float, buses: Mapping[float, RawRecord]
) -> None:
    """Fill in a transformer's defaults, and refuse figures that cannot be converted.

    Each winding gains `PER_UNIT`, which turns its WINDV into a ratio to its bus's voltage, and
    `NOMINAL`, the WINDV of its nameplate.
    """
    impedance = transformer.parts[0]
    for pair in ("12", "23", "31") if transformer["K"] else ("12",):
        pair_mva = impedance[f"SBASE{pair}"] or base_mva
        impedance.fields[f"SBASE{pair}"] = pair_mva
        load_loss_pu = abs(impedance[f"R{pair}"]) / 1e6 / pair_mva
        impedance_pu = abs(impedance[f"X{pair}"])
        too_lossy = transformer["CZ"] == LOAD_LOSS_IN_WATTS and load_loss_pu > impedance_pu
        if pair_mva < 0 or too_lossy:
            problem = "The transformer's MVA base is negative, or its loss exceeds its impedance."
            raise file.error(problem, SAVE_AGAIN, impedance.row)
    windings = transformer.parts_of("winding")
    for number, winding in zip(bus_numbers(transformer), windings, strict=True):
        bus_kv = buses[number]["BASKV"]
        uses_nomv = transformer["CW"] == PER_UNIT_OF_WINDING or (
            transformer["CM"] == NO_LOAD_LOSS_IN_WATTS and winding is windings[0]
        )
        if not bus_kv and (transformer["CW"] == IN_KV or (uses_nomv and winding["NOMV"])):
            problem = f"The transformer's voltages are in kV, but bus {number:.0f} has no BASKV."
            raise file.error(problem, "Give the bus its voltage.", winding.row)
        if winding["WINDV"] < 0 or winding["NOMV"] < 0:
            raise file.error("The winding's voltage is negative.", SAVE_AGAIN, winding.row)
        _complete_winding(winding, transformer["CW"], bus_kv or 1)


def _complete_winding(winding: RawRecord, unit_code: float, bus_kv: float) -> None:
    winding_kv = winding["NOMV"] or bus_kv
    unit_kv = {IN_KV: 1, PER_UNIT_OF_WINDING: winding_kv}.get(int(unit_code), bus_kv)
    winding.fields["WINDV"] = winding["WINDV"] or (bus_kv if unit_code == IN_KV else 1.0)
    winding.fields["PER_UNIT"] = unit_kv / bus_kv
    winding.fields["NOMINAL"] = winding_kv / unit_kv


def tap_range(winding: RawRecord) -> TapRange | None:
    """Return a winding's tap settings, or None if RMI, RMA and NTP describe no tap changer."""
    if not (2 <= winding["NTP"] <= MAX_POSITIONS and winding["RMI"] < winding["RMA"]):
        return None
    settings = np.linspace(winding["RMI"], winding["RMA"], int(winding["NTP"])).tolist()
    if abs(winding["COD"]) in MOVES_ANGLE or (not winding["COD"] and winding["RMI"] < 0):
        return TapRange("ANG", settings)
    # A fixed winding often keeps the default range, which is per unit even where WINDV is in kV.
    step = settings[1] - settings[0]
    in_range = winding["RMI"] - step <= winding["WINDV"] <= winding["RMA"] + step
    return TapRange("WINDV", settings) if in_range and winding["RMI"] > 0 else None


def finish_transformers(
    file: InputFile, case: RawCase, branches: Mapping[str, Record]
) -> list[Record]:
    """Correct the impedance of the transformers in `branches`, and return their tap steps."""
    tables = {table["I"]: table for table in case.sections["impedance corrections"]}
    steps = []
    for transformer in case.sections["transformers"]:
        name = element_id(transformer).strip()
        windings = transformer.parts_of("winding")
        if transformer["K"]:
            legs = {f"{name}:{side}": winding for side, winding in enumerate(windings, 1)}
        else:
            legs = {name: windings[0]}
        for branch_id, winding in legs.items():
            branch = branches[branch_id]
            points = _correction_points(file, transformer, winding, tables)
            steps += _tap_steps(branch, winding, points, file.layout.neutral_tap or 0)
            branch |= _corrected(branch, winding.fields, points)
    return steps


def _correction_points(
    file: InputFile, transformer: RawRecord, winding: RawRecord, tables: Mapping[float, RawRecord]
) -> Points:
    """Return the points of a winding's table, or none if no correction applies."""
    if not winding["TAB"] or not transformer["STAT"] or file.ignores("impedance corrections"):
        return []
    name = element_id(transformer).strip()
    table = tables.get(winding["TAB"])
    points: Points = table["POINTS"] if table else []
    settings = [setting for setting, _ in points]
    if not points:
        problem = f"{name} names impedance correction table {winding['TAB']:g}, which is missing."
    elif settings != sorted(set(settings)) or not all(factor for _, factor in points):
        problem = f"Impedance correction table {winding['TAB']:g} does not rise, or has a zero."
    elif transformer["K"] and transformer["ZCOD"]:
        problem = f"{name} corrects its impedances from bus to bus (ZCOD 1), which is not modelled."
    else:
        return points
    file.unknown("unusable corrections", problem, winding.row)
    return []


def _corrected(branch: Record, winding: Mapping[str, float], points: Points) -> Record:
    """Return a branch's impedance times the factor for its winding's ratio or angle."""
    if not points:
        return {}
    settings = [setting for setting, _ in points]
    by_angle = settings[0] < LOWEST_TABLE_RATIO or settings[-1] > HIGHEST_TABLE_RATIO
    setting = winding["ANG"] if by_angle else winding["WINDV"] * winding["PER_UNIT"]
    factor = complex(np.interp(setting, settings, [factor for _, factor in points]))
    impedance = complex(branch["r_pu"], branch["x_pu"]) * factor
    return {"r_pu": impedance.real, "x_pu": impedance.imag}


def _tap_steps(
    branch: Record, winding: RawRecord, points: Points, neutral_position: int
) -> list[Record]:
    """Return a winding's steps. The neutral one is nearest its nameplate voltage, or no shift.

    `branch` has the impedance before any correction.
    """
    taps = tap_range(winding)
    if taps is None:
        return []
    nominal = winding["NOMINAL"] if taps.field == "WINDV" else 0
    neutral = int(np.argmin(np.abs(np.array(taps.settings) - nominal)))
    steps = []
    for position, setting in enumerate(taps.settings, neutral_position - neutral):
        step: Record = {"branch_id": branch["branch_id"], "position": float(position)}
        if taps.field == "ANG":
            step["shift_degree"] = setting
        else:
            change = setting / winding["WINDV"]
            step["ratio"] = branch["ratio"] * change
            # The magnetising admittance is on the bus, so the tap must not change what it draws.
            for name in ("g_from_pu", "b_from_pu"):
                step[name] = branch[name] * change**2
        steps.append(step | _corrected(branch, winding.fields | {taps.field: setting}, points))
    return steps
