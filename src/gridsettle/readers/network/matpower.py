"""A network from a MATPOWER case, as text or as a .mat file.

A case is a program, and some convert their own ohms and kW in trailing statements. It is never
run: the statements that MATPOWER's own cases use are understood, and any other is refused.
"""

import math
import re
from typing import Any

import numpy as np

from gridsettle.errors import missing_extra
from gridsettle.grid.arrays import Floats
from gridsettle.grid.model.balanced import Network
from gridsettle.readers.files import InputFile
from gridsettle.readers.network.injections import Injection, Injections, Kind
from gridsettle.readers.network.ratings import with_ratings

# How many columns of each matrix are read.
WIDTHS = {"bus": 10, "gen": 8, "branch": 11, "dcline": 3}
# Bus types.
PV = 2
REFERENCE = 3
ISOLATED = 4
# Columns of the bus and branch matrices, counted from 0.
BASE_KV = 9
RESISTANCE = 2
REACTANCE = 3

MATRIX = re.compile(r"mpc\.([\w.]+)\s*=\s*(?:\[([^\]]*)\]|\{[^}]*\})")
BASE = re.compile(r"mpc\.baseMVA=([\d.]+(?:e[+-]?\d+)?)(?:/([\d.]+))?")
OHM_BASES = {"Vbase=mpc.bus(1,BASE_KV)*1e3", "Sbase=mpc.baseMVA*1e6"}
FROM_OHMS = "mpc.branch(:,[BR_RBR_X])=mpc.branch(:,[BR_RBR_X])/(Vbase^2/Sbase)"
# Meters supply the loads, so whatever is done to PD and QD does not matter.
HARMLESS = re.compile(
    r"functionmpc=\w+(\(\))?|mpc\.version='2'|\[[A-Z_,]+\]=idx_(bus|brch|gen)|define_constants"
    r"|pf=[\d.]+|mpc\.bus\(:,(PD|QD|\[PD,?QD\])\)=[^=]*|end|return"
)


def is_matpower(file: InputFile) -> bool:
    """Recognise a case by its content, or by the suffix .m."""
    return (
        file.head.startswith(b"MATLAB")
        or file.name.lower().endswith(".m")
        or "function mpc" in file.head_text
    )


def read_matpower(file: InputFile) -> Network:
    """Read a case's buses, branches, shunts and voltage set points."""
    return _network(file, *_case(file))


def matpower_injections(file: InputFile, supply_buses: set[str]) -> Injections:
    """Return a load for each bus that has a demand, and each generator by its row."""
    _, tables = _case(file)
    injections = Injections()
    out_of_service = []
    supplies = []
    isolated = {bus for bus, kind in tables["bus"][:, :2].tolist() if kind == ISOLATED}
    for bus, _, p_mw, q_mvar in tables["bus"][:, :4].tolist():
        bus_id = f"{bus:.0f}"
        if (p_mw or q_mvar) and bus in isolated:
            out_of_service.append(f"load:{bus_id}")
        elif p_mw or q_mvar:
            kind: Kind = "generator" if p_mw < 0 else "load"
            injections.found.append(Injection(f"load:{bus_id}", bus_id, kind))
    for row, (bus, *_, on) in enumerate(tables["gen"].tolist(), 1):
        bus_id = f"{bus:.0f}"
        if not on > 0 or bus in isolated:
            out_of_service.append(f"gen:{row}")
        elif bus_id in supply_buses:
            supplies.append(f"gen:{row}")
        else:
            injections.found.append(Injection(f"gen:{row}", bus_id, "generator"))
    injections.note_left_out(out_of_service, supplies)
    return injections


def _case(file: InputFile) -> tuple[float, dict[str, Floats]]:
    """Return the base in MVA, and each matrix of `WIDTHS` cut to its width."""
    try:
        base_mva, tables = _binary(file) if file.head.startswith(b"MATLAB") else _text(file)
        for name, width in WIDTHS.items():
            tables[name] = tables.get(name, np.zeros((0, width)))[:, :width].reshape(-1, width)
        if not (
            base_mva > 0 and all(np.isfinite(tables[name]).all() for name in ("bus", "branch"))
        ):
            raise ValueError("baseMVA, a bus or a branch has no finite value")
    except (
        ValueError,
        KeyError,
        IndexError,
        TypeError,
        ZeroDivisionError,
        NotImplementedError,
    ) as error:
        raise file.error(
            f"This is not a MATPOWER case of version 2: {error}.", "Write it again with savecase."
        ) from None
    if tables["dcline"][:, 2].any():
        raise file.error(
            "The element type 'dcline' is not modelled.", "Put a meter at each of its ends instead."
        )
    return base_mva, tables


def _binary(file: InputFile) -> tuple[float, dict[str, Floats]]:
    """Return the base in MVA and the matrices of a .mat file."""
    from scipy.io import loadmat

    with file.path.open("rb") as stream:
        case = loadmat(stream, simplify_cells=True)["mpc"]
    present = [name for name in WIDTHS if np.size(case.get(name, []))]
    return float(case["baseMVA"]), {
        name: np.atleast_2d(case[name]).astype(float) for name in present
    }


def _text(file: InputFile) -> tuple[float, dict[str, Floats]]:
    """Return the base in MVA and the matrices of a .m file, with any ohms made per unit."""
    try:
        from matpowercaseframes.reader import parse_file
    except ImportError:
        raise missing_extra("networks", "A MATPOWER case") from None
    # Take out block comments and line comments, and join continued lines.
    text = re.sub(r"(?ms)^\s*%\{\s*$.*?^\s*%\}\s*$", "", file.text())
    text = re.sub(r"\.\.\..*\n", " ", re.sub(r"%.*", "", text))

    tables: dict[str, Floats] = {}
    base_mva = math.nan
    bases: set[str] = set()
    for statement, name, rows in _statements(text):
        if name in WIDTHS:
            plain = re.sub(r",", " ", rows).replace(";", "\n")
            if parsed := parse_file(name, f"mpc.{name} = [\n{plain}\n];"):
                tables[name] = np.array(parsed, float)
        elif base := BASE.fullmatch(statement):
            base_mva = float(base[1]) / float(base[2] or 1)
            bases = set()
        elif statement in OHM_BASES:
            bases.add(statement)
        elif statement == FROM_OHMS and bases == OHM_BASES:
            tables["branch"][:, [RESISTANCE, REACTANCE]] /= (
                tables["bus"][0, BASE_KV] ** 2 / base_mva
            )
        elif not name and not HARMLESS.fullmatch(statement):
            raise file.error(
                f"The statement '{statement[:80]}' may change the case, and is not understood.",
                "Load the case in MATPOWER and write it with savecase, which leaves plain numbers.",
            )
    return base_mva, tables


def _statements(text: str) -> list[tuple[str, str, str]]:
    """Return in order each statement without its spaces, or else a matrix's name and rows."""
    statements = []
    position = 0
    for matrix in (*MATRIX.finditer(text), None):
        between = text[position : matrix.start() if matrix else None]
        statements += [
            (plain, "", "")
            for part in re.split(r"[;\n]", between)
            if (plain := "".join(part.split()))
        ]
        if matrix:
            statements.append(("", matrix[1], matrix[2] or ""))
            position = matrix.end()
    return statements


def _network(file: InputFile, base_mva: float, tables: dict[str, Floats]) -> Network:
    if not tables["bus"][:, BASE_KV].all():
        file.notes.append("Buses without a baseKV count as 1 kV, so their amperes mean nothing.")
    regulators = _regulators(tables, bool(file.layout.reactive_limits))
    set_points = {regulator["bus_id"]: regulator["vm_pu"] for regulator in regulators}
    buses = []
    shunts = []
    supplies = []
    for bus, kind, _, _, g_mw, b_mvar, _, vm_pu, va_degree, kv in tables["bus"].tolist():
        bus_id = f"{bus:.0f}"
        buses.append({"bus_id": bus_id, "nominal_kv": kv or 1, "in_service": kind != ISOLATED})
        if g_mw or b_mvar:
            shunts.append({"shunt_id": bus_id, "bus_id": bus_id, "q_mvar": -b_mvar, "p_mw": g_mw})
        if kind == REFERENCE:
            supplies.append(
                {"bus_id": bus_id, "vm_pu": set_points.get(bus_id, vm_pu), "va_degree": va_degree}
            )
    return Network.from_records(
        {
            "buses": buses,
            "shunts": shunts,
            "supplies": supplies,
            "regulators": regulators,
            "impedances": with_ratings(file, _branches(tables["branch"], base_mva)),
        }
    )


def _regulators(tables: dict[str, Floats], reactive_limits: bool) -> list[dict[str, Any]]:
    """Return a record for each running generator on a bus whose voltage is held."""
    bus_types = dict(tables["bus"][:, :2].tolist())
    regulators = []
    for row, (bus, _, _, q_max, q_min, vm_pu, _, on) in enumerate(tables["gen"].tolist(), 1):
        if on > 0 and bus_types.get(bus, PV) in (PV, REFERENCE):
            regulator = {"regulator_id": f"gen:{row}", "bus_id": f"{bus:.0f}", "vm_pu": vm_pu}
            if reactive_limits:
                limits = {"min_q_mvar": q_min, "max_q_mvar": q_max}
                regulator |= {name: mvar for name, mvar in limits.items() if math.isfinite(mvar)}
            regulators.append(regulator)
    return regulators


def _branches(matrix: Floats, base_mva: float) -> list[dict[str, Any]]:
    """Return a record for each row of the branch matrix, per unit on 100 MVA."""
    per_unit = 100 / base_mva
    return [
        {
            "branch_id": f"branch:{row}",
            "from_bus": f"{from_bus:.0f}",
            "to_bus": f"{to_bus:.0f}",
            "r_pu": r * per_unit,
            "x_pu": x * per_unit,
            "b_from_pu": b / 2 / per_unit,
            "b_to_pu": b / 2 / per_unit,
            "rating_mva": rating,
            "ratio": ratio or 1,
            "shift_degree": shift,
            "in_service": bool(on),
        }
        for row, (from_bus, to_bus, r, x, b, rating, _, _, ratio, shift, on) in enumerate(
            matrix.tolist(), 1
        )
    ]
