"""Whether a historian calls a sample good, by the codes of the system that wrote it."""

import re
from collections.abc import Callable

import polars as pl

from gridsettle.errors import first_few
from gridsettle.readers.tabular.contents import distinct_cells
from gridsettle.readers.tabular.headers import Roles, meaning_of
from gridsettle.readers.tabular.leftovers import ORDINARY
from gridsettle.readers.tabular.tables import Table, normalise
from gridsettle.readers.tabular.words import says
from gridsettle.site.questions import choices_of, quoted

OPC_DA_GOOD = 0xC0
WONDERWARE_INITIAL_VALUE = 133
# What each system's numeric codes mean: good, bad, or None for a number that is none of its codes.
SYSTEMS: dict[str, Callable[[int], bool | None]] = {
    # The status of a value. Anything but 0 is a digital state, such as "I/O Timeout".
    "pi": lambda code: code == 0,
    # The two highest of 32 bits give the severity. Small numbers are other systems' bad codes.
    "opc_ua": lambda code: None if 0 < code < OPC_DA_GOOD else code & 0xC0000000 == 0,
    "opc_da": lambda code: code & OPC_DA_GOOD == OPC_DA_GOOD,
    "wonderware": {0: True, WONDERWARE_INITIAL_VALUE: True, 1: False, 16: False}.get,
    # Good, and its variants provisional, initial, overload and backfill.
    "ignition": lambda code: code == OPC_DA_GOOD or 200 <= code <= 203,
}
# Headers that only one system writes.
SYSTEM_OF_HEADER = {"dataintegrity": "ignition", "opcquality": "opc_da"}
# Headers of a yes or no, and the answer that a good sample has.
GOOD_ANSWER = {
    **dict.fromkeys(["good", "isgood", "valid", "isvalid"], True),
    **dict.fromkeys(["questionable", "bad", "isbad", "invalid"], False),
}
ANSWERS = {
    **dict.fromkeys(["true", "1", "-1", "yes", "y", "wahr"], True),
    **dict.fromkeys(["false", "0", "no", "n", "falsch"], False),
}
GOOD_WORD = re.compile(r"good|ok$|valid$")
BAD_WORD = re.compile(r"bad|uncertain|invalid|questionable|suspect|doubtful")
OTHER_HEADERS = ("statuscode", "dataquality", "validity")


def quality_columns(table: Table, roles: Roles) -> list[int]:
    """Return every column that judges the samples."""
    declared = [roles.columns["quality"]] if "quality" in roles.declared else []
    taken = {roles.columns[role] for role in roles.declared}
    found = [
        column
        for column, header in table.open_columns()
        if column not in taken
        and (_judges(header, has_declared=bool(declared)) or _has_verdicts(table, column))
    ]
    columns = [*declared, *found]
    # A second column may hold a point's own state, such as "Active", which judges nothing.
    return [*columns[:1], *(column for column in columns[1:] if not _is_ordinary(table, column))]


def _is_ordinary(table: Table, column: int) -> bool:
    return all(map(ORDINARY.fullmatch, distinct_cells(table, column)))


def _has_verdicts(table: Table, column: int) -> bool:
    """Return whether a column, under whatever header, says only "Good" or "Bad" and the like."""
    words = [cell.casefold() for cell in distinct_cells(table, column)]
    is_own = says(table.headers[column], "quality|status|value")
    all_verdicts = all(GOOD_WORD.match(word) or BAD_WORD.match(word) for word in words)
    return not is_own and all_verdicts and any(map(GOOD_WORD.match, words))


def _judges(header: str, has_declared: bool) -> bool:
    word = normalise(header)
    if word in GOOD_ANSWER or word in SYSTEM_OF_HEADER:
        return True
    meaning = meaning_of(header)
    is_quality = word in OTHER_HEADERS or (meaning is not None and meaning.role == "quality")
    return is_quality and not has_declared


def is_good(table: Table, column: int, is_main: bool = True) -> pl.Series:
    """Return whether each row's code in a column is good. A blank one is no objection.

    What site.toml declares is about the main column. In another, it serves only where the header
    does not settle the meaning.
    """
    cells = table.text(column)
    codes = cells.unique(maintain_order=True).drop_nulls().to_list()
    verdicts = {code: _verdict(table, column, code, is_main) for code in codes}
    if positive := _positive_pi_codes(table, column, codes):
        verdicts |= {"0": False, **dict.fromkeys(positive, True)}
        table.file.ask(
            f"In PI's status 0 is good, and under Good it is bad. '{table.name(column)}' may be "
            "either.",
            'good_quality = ["0"]',
            f"good_quality = [{', '.join(map(quoted, positive))}]",
        )
    if unknown := [code for code, verdict in verdicts.items() if verdict is None]:
        _ask_for_system(table, column, unknown, codes)
    good = [code for code, verdict in verdicts.items() if verdict]
    table.use(column, f"the sample's quality; good: {first_few(good) or 'none'}")
    verdicts |= dict.fromkeys(unknown, table.file.as_issued)
    return cells.replace_strict(verdicts, default=True, return_dtype=pl.Boolean)


def _positive_pi_codes(table: Table, column: int, codes: list[str]) -> list[str]:
    """Return the codes above 0 in a column of PI's that is headed neither as status nor as Good."""
    layout = table.file.layout
    header = normalise(table.headers[column])
    is_known = header in ("status", *GOOD_ANSWER, *SYSTEM_OF_HEADER)
    if layout.quality_codes != "pi" or layout.good_quality is not None or is_known:
        return []
    return [code for code in codes if (_number(code) or 0) > 0]


def _ask_for_system(table: Table, column: int, unknown: list[str], codes: list[str]) -> None:
    """Ask what codes mean, and offer each system that has them all."""
    numbers = [number for code in codes if (number := _number(code)) is not None]
    systems = [
        name
        for name, verdict in SYSTEMS.items()
        if all(_number(code) is not None for code in unknown) and None not in map(verdict, numbers)
    ]
    table.file.ask(
        f"The meaning of {first_few(map(repr, unknown))} under '{table.name(column)}' depends on "
        "the system that wrote it.",
        *choices_of("quality_codes", *systems),
        'good_quality = ["..."]  # or list the good codes',
        row=table.rows[table.text(column).index_of(unknown[0]) or 0],
    )


def _number(code: str) -> int | None:
    if re.fullmatch(r"(?i)0x[\da-f]{1,8}", code):
        return int(code, 16)
    return int(code) if re.fullmatch(r"-?[0-9]{1,10}", code) else None


def _verdict(table: Table, column: int, code: str, is_main: bool) -> bool | None:
    """Return whether a code is good; None if that depends on a system that is not declared."""
    layout = table.file.layout
    header = normalise(table.headers[column])
    word = code.casefold()
    is_listed = word in {good.casefold() for good in layout.good_quality or ()}
    if layout.good_quality is not None and is_main:
        return is_listed
    if header in GOOD_ANSWER and word in ANSWERS:
        return ANSWERS[word] == GOOD_ANSWER[header]
    if GOOD_WORD.match(word):
        return True
    if BAD_WORD.match(word):
        return False
    if layout.quality_codes == "pi" and word in ("true", "false"):
        return word == "true"
    system = SYSTEM_OF_HEADER.get(header, layout.quality_codes)
    number = _number(code)
    if system and number is not None:
        return SYSTEMS[system](number)
    return None if layout.good_quality is None else is_listed
