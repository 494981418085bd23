"""Hold site.toml against a market format, which states its own units, directions and fields."""

import re
from collections.abc import Mapping

from gridsettle.readers.files import InputFile
from gridsettle.site.layouts import layout_for

# Like *, *.csv or inbox/meter/*: it covers files whatever their names.
BROAD_PATTERN = re.compile(r"(inbox/)?((meter|prices)/)?[*/]+(\.[\w*]+)?")


def is_broad(file: InputFile, key: str) -> bool:
    """Return whether the entry that declares a key for the file is one for files of any name."""
    patterns = [
        entry.pattern.lower().replace("\\", "/")
        for entry in file.settings.sources
        if getattr(layout_for(file.name, [entry]), key)
    ]
    return bool(patterns) and bool(BROAD_PATTERN.fullmatch(patterns[-1]))


def contradict(file: InputFile, key: str, own: str, row: int | None = None) -> None:
    """Refuse a declaration that the file contradicts. `own` is what the file says, as a clause.

    An entry for files of any name is meant for the tables among them, and is only noted.
    """
    problem = f"site.toml declares its {key} as {getattr(file.layout, key)}, but {own}."
    if not is_broad(file, key) and not file.as_issued:
        raise file.error(problem, f"Remove {key} from its entry, or narrow the pattern.", row)
    note = f"The {key} that site.toml declares is not applied: this format states its own."
    if note not in file.notes:
        file.notes.append(note)


def selection(file: InputFile, fields: Mapping[str, str]) -> dict[str, str]:
    """Return what `where` selects, by field. `fields` maps each accepted spelling to its field."""
    known = {spelling.casefold(): field for spelling, field in fields.items()}
    selected = {}
    for name, value in file.layout.where.items():
        if name.casefold() in known:
            selected[known[name.casefold()]] = value.strip()
        else:
            offered = ", ".join(dict.fromkeys(fields.values())) or "nothing"
            contradict(file, "where", f"this format can be selected by {offered}, not by {name}")
    return selected
