"""Account for every field and column of a MATPOWER case, and check those that are read."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gridsettle.errors import counted, first_few
from gridsettle.grid.arrays import Flags, Floats
from gridsettle.readers.files import InputFile
from gridsettle.readers.network.matpower_fields import MATRICES, not_a_case, read_fields

# How many columns of each matrix are read.
WIDTHS = {"bus": 10, "gen": 8, "branch": 11, "dcline": 3, "tap_changer": 3}
# How many columns a matrix has in a solved case. No further ones are part of the format.
SOLVED_WIDTHS = {"bus": 17, "gen": 25, "branch": 21, "tap_changer": 3}
# pandapower's export goes on with how each load follows the voltage, and its share of the slack.
PANDAPOWER_WIDTHS = SOLVED_WIDTHS | {"bus": 18, "gen": 26}
BUS_TYPES = (1, 2, 3, 4)
LARGEST_NUMBER = 1e15

USED = {
    "bus": "number, type, Gs as demand, Bs, baseKV, and a supply's Vm and Va",
    "gen": "bus, Qmax, Qmin, Vg and status",
    "branch": "buses, r, x, b, rateA, ratio, angle and status",
    "tap_changer": "a branch's row, its neutral position, and a step in percent",
}
OTHER_COLUMNS = {
    "bus": "meters give Pd and Qd; the rest are areas, limits of an optimal power flow and results",
    "gen": "meters give Pg and Qg; the rest are limits of an optimal power flow and results",
    "branch": "short-term ratings, limits of an optimal power flow and results",
}
OPTIMISATION = (
    "gencost dclinecost areas A l u N H Cw fparm z0 zl zu reserves if softlims om x mu f var nle "
    "nli lin qdc nlc cost raw"
)
HARMLESS = (
    dict.fromkeys(OPTIMISATION.split(), "it serves only an optimal power flow")
    | dict.fromkeys(("success", "et", "iterations", "order", "internal"), "left by an earlier run")
    | dict.fromkeys(("bus_name", "gen_name", "branch_name", "gentype", "genfuel"), "names")
    | {"version": "the version of the format"}
)


@dataclass(frozen=True, eq=False)
class Case:
    """Each matrix is cut to the columns that are read. `branch_g` is per unit, for each branch."""

    base_mva: float
    bus: Floats
    gen: Floats
    branch: Floats
    branch_g: Floats
    tap_changer: Floats


def read_case(file: InputFile) -> Case:
    """Return a case's matrices, and account for all else that it has."""
    fields = read_fields(file)
    version = np.ravel(fields.get("version", "2")).tolist()
    if version not in (["2"], [2]):
        raise not_a_case(file, f"its version is {first_few(version)[:40]}")
    base_mva = np.ravel(fields.get("baseMVA", ()))
    if base_mva.size != 1 or not 1 / LARGEST_NUMBER < base_mva[0] < LARGEST_NUMBER:
        raise not_a_case(file, "it has no baseMVA above zero")
    file.used("mpc.baseMVA", "the base of the per-unit values")
    tables = {name: _table(file, name, fields) for name in WIDTHS}
    _account_for_columns(file, fields)
    _account_for_dc_lines(file, tables.pop("dcline"))
    for name, value in fields.items():
        if name not in MATRICES:
            _account_for_field(file, name, value)
    branch_g = _conductances(file, fields, len(tables["branch"]))
    case = Case(float(base_mva[0]), branch_g=branch_g, **tables)
    _check_values(file, case)
    return case


def _table(file: InputFile, name: str, fields: dict[str, Any]) -> Floats:
    width = WIDTHS[name]
    matrix: Floats = fields.get(name, np.zeros((0, 0)))
    if not matrix.size:
        return np.zeros((0, width))
    if matrix.shape[1] < width:
        raise not_a_case(file, f"mpc.{name} has fewer than {width} columns")
    return matrix[:, :width]


def _account_for_columns(file: InputFile, fields: dict[str, Any]) -> None:
    widths = PANDAPOWER_WIDTHS if "internal" in fields else SOLVED_WIDTHS
    for name, meaning in USED.items():
        matrix = fields.get(name, np.zeros((0, 0)))
        if not matrix.size:
            continue
        file.used(f"mpc.{name}", f"{counted(len(matrix), 'row')}: {meaning}")
        if name in OTHER_COLUMNS:
            file.harmless(f"other columns of mpc.{name}", OTHER_COLUMNS[name])
        for column in range(widths[name], matrix.shape[1]):
            label = f"mpc.{name} column {column + 1}"
            if np.nan_to_num(matrix[:, column]).any():
                file.unknown(label, f"{label} is no part of the format.")
            else:
                file.harmless(label, "it holds only zeros")


def _account_for_dc_lines(file: InputFile, lines: Floats) -> None:
    if active := [f"{near:.0f}-{far:.0f}" for near, far, on in lines.tolist() if on]:
        file.unknown(
            "mpc.dcline",
            f"The element type 'dcline' is not modelled: {first_few(active)}. Ignore it only if a "
            "meter at each end gives its power.",
        )
    elif len(lines):
        file.harmless("mpc.dcline", "out of service")


def _account_for_field(file: InputFile, name: str, value: Any) -> None:
    label = f"mpc.{name}"
    if why := HARMLESS.get(name.partition(".")[0]):
        file.harmless(label, why)
    elif _holds_numbers(value):
        file.unknown(label, f"The field {label} is not known, and may change the network.")
    else:
        file.harmless(label, "it is text, or empty")


def _holds_numbers(value: Any) -> bool:
    """Return whether a field holds any number but zero, or anything that is not known as text."""
    if isinstance(value, dict):
        return any(map(_holds_numbers, value.values()))
    if isinstance(value, list):
        return any(map(_holds_numbers, value))
    array = np.asarray(value)
    if array.dtype.kind == "O":
        return not all(isinstance(cell, str) for cell in array.flat)
    return array.dtype.kind in "biufc" and bool(array.any())


def _conductances(file: InputFile, fields: dict[str, Any], branches: int) -> Floats:
    """Return each branch's conductance, which pandapower's export adds for iron loss."""
    branch_g: Floats = np.ravel(fields.get("branch_g", ()))
    if not branch_g.size:
        return np.zeros(branches)
    if branch_g.size != branches:
        raise not_a_case(file, "mpc.branch_g does not have a value for each branch")
    file.used("mpc.branch_g", "each branch's conductance, half at each end")
    return branch_g


def _check_values(file: InputFile, case: Case) -> None:
    """Refuse the first row that has a value which MATPOWER would not take as it is read here."""

    def require(name: str, valid: Flags | np.bool_, problem: str) -> None:
        if not valid.all():
            raise not_a_case(file, f"row {np.argmin(valid) + 1} of mpc.{name} {problem}")

    if not len(case.bus):
        raise not_a_case(file, "it has no buses")
    for name in ("bus", "branch", "branch_g", "tap_changer"):
        usable = np.abs(np.column_stack([getattr(case, name)])) < LARGEST_NUMBER
        require(name, usable.all(axis=1), "has no finite value")
    numbers = case.bus[:, 0]
    require("bus", numbers == numbers.round(), "has no whole bus number")
    require("bus", np.isin(case.bus[:, 1], BUS_TYPES), "has a type other than 1 to 4")
    require("gen", ~np.isnan(case.gen[:, 7]), "has no status")
    running = case.gen[:, 7] > 0
    require("gen", ~running | np.isin(case.gen[:, 0], numbers), "is on no bus of mpc.bus")
    require("branch", np.isin(case.branch[:, :2], numbers).all(axis=1), "ends on no bus of mpc.bus")
    # MATPOWER multiplies a branch's admittance by its status.
    require("branch", np.isin(case.branch[:, 10], (0, 1)), "has a status other than 0 or 1")
    rows = case.tap_changer[:, 0]
    require("tap_changer", np.isin(rows, np.arange(len(case.branch)) + 1), "names no branch's row")
    require("tap_changer", np.bincount(rows.astype(int))[rows.astype(int)] == 1, "is repeated")
