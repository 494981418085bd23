"""What a file leaves open, put to the user as lines for site.toml.

Every choice is printed behind a #. An entry that is pasted unread therefore declares nothing, and
the file is refused again.
"""

import json
import re
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from gridsettle.errors import SettlementError
from gridsettle.site.layouts import Layout

# Keys that hold a table. An entry that sets one replaces the whole table of an earlier entry.
TABLE_KEYS = ("columns", "channels", "qualities", "states", "where")
MAX_QUESTIONS = 25
TEXT_WIDTH = 92


@dataclass(frozen=True)
class Question:
    """Something that site.toml has to settle about a file.

    choices: lines for a [[sources]] entry, of which the user takes one. A line may end in a remark.
    needed: false for an assumption, which is shown only beside a question that is needed.
    outcomes: what the file would give with each choice, where that is known.
    """

    problem: str
    choices: tuple[str, ...]
    row: int | None = None
    needed: bool = True
    outcomes: Mapping[str, str] = field(default_factory=dict)


def quoted(text: str) -> str:
    """Return text as a TOML string."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def choices_of(key: str, *values: str) -> list[str]:
    """Return a line for each text that a key may be set to."""
    return [f"{key} = {quoted(value)}" for value in values]


def refusal(layout: Layout, questions: Sequence[Question]) -> SettlementError:
    """Return the one refusal that asks all these questions. `layout.pattern` names the file."""
    needed = [question for question in questions if question.needed]
    shown = needed[:MAX_QUESTIONS]
    problem = "\n".join([shown[0].problem, *map(_with_row, shown[1:])])
    if len(needed) > len(shown):
        problem += f"\n{len(needed) - len(shown):,} more questions follow once these are answered."
    shown += [question for question in questions if not question.needed]

    pattern = quoted(re.sub(r"([*?[])", r"[\1]", layout.pattern))
    entry = ["[[sources]]", f"pattern = {pattern}", *_declared_already(layout, shown)]
    for question in shown:
        entry += ["", *_lines_of(question, titled=len(shown) > 1)]
    remedy = (
        "Add this to site.toml, and answer by taking the # off the line that is true "
        "(* in the pattern covers later files):\n\n"
    )
    remedy += textwrap.indent("\n".join(entry), "    ")
    where = layout.pattern + (f", row {shown[0].row}" if shown[0].row else "")
    return SettlementError(problem, remedy, where)


def _with_row(question: Question) -> str:
    return f"Row {question.row}: {question.problem}" if question.row else question.problem


def _declared_already(layout: Layout, questions: Sequence[Question]) -> list[str]:
    """Repeat what earlier entries put in the tables that an answer would replace."""
    keys = {line.partition(".")[0] for question in questions for line in question.choices}
    declared = layout.model_dump(include=set(TABLE_KEYS) & keys, exclude_none=True)
    return [
        f"{key}.{quoted(name)} = {quoted(value)}"
        for key, table in declared.items()
        for name, value in table.items()
    ]


def _lines_of(question: Question, titled: bool) -> list[str]:
    """Return a question's choices as comments, each with what it would give."""
    title = textwrap.wrap(question.problem, TEXT_WIDTH) if titled else []
    lines = [f"## {part}" for part in title]
    for choice in question.choices:
        outcome = question.outcomes.get(choice)
        separator = ": " if "  # " in choice else "  # "
        lines.append(f"# {choice}{separator}{outcome}" if outcome else f"# {choice}")
    # A file's own words end up in these comments, where TOML allows no control character.
    return [re.sub(r"[\x00-\x1f\x7f]", " ", line) for line in lines]
