"""The fields of a MATPOWER case, from its text or from a .mat file.

A case is a program, and some convert their own ohms and kW in trailing statements. It is never
run: the statements that MATPOWER's own cases use are understood, and any other is refused.
"""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from gridsettle.errors import SettlementError, missing_extra
from gridsettle.grid.arrays import Floats
from gridsettle.readers.files import InputFile

# The fields that are read as numbers.
MATRICES = ("baseMVA", "bus", "gen", "branch", "dcline", "branch_g", "tap_changer")
# Columns of the bus and branch matrices, counted from 0.
BASE_KV = 9
RESISTANCE = 2
REACTANCE = 3

# A quote straight after a name or a bracket transposes, and starts no text.
STRING = r"""(?<![\w\])}.])'[^'\n]*'|"[^"\n]*\""""
TOKEN = re.compile(rf"""{STRING}|[%#].*|\.\.\..*\n?|(?:[^][{{}}()'"%#.,;\n]|\.(?!\.\.))+|.|\n""")
NUMBER = r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?"
FUNCTION = re.compile(r"function(mpc|\[mpc\])=\w+(\(\))?")
ASSIGNMENT = re.compile(r"(?s)mpc\.([\w.]+)\s*=\s*(.*)")
LITERAL = re.compile(rf"(?s)\[[^][]*\]|\{{.*\}}|(?:{STRING})+|{NUMBER}")
FRACTION = re.compile(rf"mpc\.baseMVA=({NUMBER})/({NUMBER})")
OHM_BASES = {"Vbase=mpc.bus(1,BASE_KV)*1e3", "Sbase=mpc.baseMVA*1e6"}
FROM_OHMS = re.compile(
    r"mpc\.branch\(:,\[BR_R,?BR_X\]\)=mpc\.branch\(:,\[BR_R,?BR_X\]\)/\(Vbase\^2/Sbase\)"
)
# Meters supply the loads, so whatever is done to PD and QD does not matter, short of deleting them.
HARMLESS = re.compile(
    r"\[[A-Z_\d,]+\]=idx_(bus|brch|gen|cost)|define_constants|pf=[\d.]+"
    r"|mpc\.bus\(:,(PD|QD|\[PD,?QD\])\)=(?!\[\]$)[^=]*|end|endfunction"
)


def read_fields(file: InputFile) -> dict[str, Any]:
    """Return a case's fields: an array for numbers, a string for text, or else as SciPy has it."""
    return _binary(file) if file.head.startswith(b"MATLAB") else _text(file)


def not_a_case(file: InputFile, reason: str) -> SettlementError:
    """Return the refusal of a file that does not hold a whole case."""
    return file.error(
        f"This is not a MATPOWER case of version 2: {reason}.", "Write it again with savecase."
    )


def _binary(file: InputFile) -> dict[str, Any]:
    from scipy.io import loadmat

    try:
        with file.path.open("rb") as stream:
            case = loadmat(stream, simplify_cells=True).get("mpc")
    except Exception as error:  # SciPy has no one error for a damaged file
        raise not_a_case(file, str(error)[:200].rstrip(".")) from None
    if not isinstance(case, dict):
        raise not_a_case(file, "it has no struct named mpc")
    return case | {name: _matrix(file, name, case[name]) for name in MATRICES if name in case}


def _matrix(file: InputFile, name: str, rows: Any) -> Floats:
    try:
        matrix = np.atleast_2d(rows)
        if matrix.ndim == 2 and not np.iscomplexobj(matrix):
            return matrix.astype(float)
    except (ValueError, TypeError, OverflowError):
        pass
    raise not_a_case(file, f"mpc.{name} is not plain numbers in rows of one length")


def _text(file: InputFile) -> dict[str, Any]:
    """Return the fields of a .m file, with any ohms made per unit."""
    fields: dict[str, Any] = {}
    bases: set[str] = set()
    for place, statement in enumerate(_statements(file.text())):
        plain = "".join(statement.split())
        assignment = ASSIGNMENT.fullmatch(statement)
        if plain == "return":
            break
        if assignment and LITERAL.fullmatch(assignment[2]):
            fields[assignment[1]] = _literal(file, assignment[1], assignment[2])
            bases = set() if assignment[1] in ("baseMVA", "bus") else bases
        elif (fraction := FRACTION.fullmatch(plain)) and float(fraction[2]):
            fields["baseMVA"] = np.array([[float(fraction[1]) / float(fraction[2])]])
            bases = set()
        elif plain in OHM_BASES:
            bases.add(plain)
        elif FROM_OHMS.fullmatch(plain) and bases == OHM_BASES:
            _from_ohms(file, fields)
        elif not (HARMLESS.fullmatch(plain) or (place == 0 and FUNCTION.fullmatch(plain))):
            raise file.error(
                f"The statement '{plain[:80]}' may change the case, and is not understood.",
                "Load the case in MATPOWER and write it with savecase, which leaves plain numbers.",
            )
    return fields


def _literal(file: InputFile, name: str, text: str) -> Any:
    """Return the value of a matrix, a number, a text, or a list in braces."""
    try:
        from matpowercaseframes.reader import parse_file
    except ImportError:
        raise missing_extra("networks", "A MATPOWER case") from None
    if name not in MATRICES and not re.search(r"\d", re.sub(STRING, "", text)):
        return text.strip("'\"[]{} \n")
    lines = text.strip("[]").replace(",", " ").replace(";", "\n")
    rows = parse_file("rows", f"mpc.rows = [\n{lines}\n];") or []
    if name in MATRICES:
        return _matrix(file, name, rows)
    return np.array([cell if isinstance(cell, int | float) else 1 for row in rows for cell in row])


def _from_ohms(file: InputFile, fields: dict[str, Any]) -> None:
    try:
        with np.errstate(all="ignore"):
            base_ohm = fields["bus"][0, BASE_KV] ** 2 / fields["baseMVA"][0, 0]
            fields["branch"][:, [RESISTANCE, REACTANCE]] /= base_ohm
    except (KeyError, IndexError):
        raise not_a_case(file, "it converts ohms before it has its buses and branches") from None


def _statements(text: str) -> Iterator[str]:
    """Yield each statement without its comments. One goes on while a bracket is open."""
    depth = 0
    parts: list[str] = []
    for token in TOKEN.findall(_without_block_comments(text)):
        if token.startswith(("%", "#", "...")):
            parts.append(" ")
        elif token in (";", ",", "\n") and depth <= 0:
            if statement := "".join(parts).strip():
                yield statement
            parts = []
        else:
            depth += (token in ("[", "{", "(")) - (token in ("]", "}", ")"))
            parts.append(token)
    if statement := "".join(parts).strip():
        yield statement


def _without_block_comments(text: str) -> str:
    depth = 0
    lines = []
    for line in text.split("\n"):
        depth += line.strip() == "%{"
        if not depth:
            lines.append(line)
        elif line.strip() == "%}":
            depth -= 1
    return "\n".join(lines)
