"""Split a script into parameters as OpenDSS does, and write values so that it reads them back."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from gridsettle.errors import SettlementError, suggest
from gridsettle.readers.network.opendss.vocabulary import spelled_out

QUOTES = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
# Quotes do not nest, and one that is never closed runs to the end of the line.
QUOTED = r"""(?>"[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^]]*]?|\{[^}]*}?)"""
# A bare word ends at a blank, a comma, an equals sign or a comment.
BARE = r"(?:[^ \t,=!/]++|/(?!/))*+"
PARAMETER = re.compile(
    rf"""[ \t]*(?P<first>(?>{QUOTED}|{BARE}))[ \t]*
    (?: =[ \t]* (?: (?P<quoted>{QUOTED}) | (?P<bare>{BARE})[ \t]* ) [,=]? | ,? )""",
    re.VERBOSE,
)
NOTHING_MORE = re.compile(r"[ \t,]*(!|//|$)")
PLAIN = re.compile(r"[\w.+-]+")


class Parameter(NamedTuple):
    """`name` is empty for a value that is given by its position."""

    name: str
    value: str


def script_lines(text: str) -> Iterator[tuple[int, str]]:
    """Yield each line outside block comments, with its number. A block takes whole lines."""
    in_comment = False
    for number, line in enumerate(text.split("\n"), start=1):
        if in_comment or line.lstrip().startswith("/*"):
            in_comment = "*/" not in line
        elif line:
            yield number, line


def split_line(line: str) -> tuple[list[Parameter], str]:
    """Return a line's parameters, and any text that OpenDSS drops after an empty value."""
    parameters: list[Parameter] = []
    for match in PARAMETER.finditer(line):
        first, quoted, bare = match.groups()
        if quoted is not None:
            parameter = Parameter(_unquoted(first), _unquoted(quoted))
        elif bare is not None:
            parameter = Parameter(_unquoted(first), bare)
        else:
            parameter = Parameter("", _unquoted(first))
        if not parameter.value:
            rest = line[match.end() :]
            return parameters, "" if NOTHING_MORE.match(rest) else rest.strip()
        parameters.append(parameter)
    return parameters, ""


def _unquoted(token: str) -> str:
    closing = QUOTES.get(token[:1])
    return token[1:].removesuffix(closing) if closing else token


def with_full_names(
    parameters: Sequence[Parameter], names: tuple[str, ...], owner: str, lenient: bool = False
) -> list[Parameter]:
    """Give each parameter its full name. If `lenient`, those with an unknown name are left out."""
    named = []
    previous: str | None = ""
    for given, value in parameters:
        name = spelled_out(given, names) if given else _next_name(previous, names)
        if name is not None:
            named.append(Parameter(name, value))
        elif given and not lenient:
            raise SettlementError(f"{owner} has no property '{given}'.", suggest(given, names))
        elif not lenient:
            raise SettlementError(
                f"The value '{value}' belongs to no property of {owner}.", "Name its property."
            )
        previous = name
    return named


def _next_name(previous: str | None, names: tuple[str, ...]) -> str | None:
    if previous is None or previous == names[-1]:
        return None
    return names[names.index(previous) + 1] if previous else names[0]


def written(value: str, keep_case: bool = False) -> str:
    """Return a value as one token in lower case, which cannot be taken for anything else."""
    value = value if keep_case else value.lower()
    if PLAIN.fullmatch(value):
        return value
    # Inside any array, OpenDSS takes file=, sngfile= and dblfile= as a file to read.
    if "=" in value:
        raise SettlementError(
            f"The value '{value[:80]}' refers to a file, or has an equals sign in it.",
            "Write the numbers or the name in the script itself.",
        )
    for opening, closing in QUOTES.items():
        if closing not in value:
            return f"{opening}{value}{closing}"
    raise SettlementError(
        f"The value '{value[:80]}' holds every kind of quote and bracket.", "Remove some."
    )


def is_yes(value: str) -> bool:
    """Return whether OpenDSS reads a value as true."""
    return value[:1].lower() in ("y", "t")
