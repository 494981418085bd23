"""A default for the ratings that transmission cases often leave out."""

from typing import Any

from gridsettle.errors import first_few
from gridsettle.readers.files import InputFile

DEFAULT_RATING_NOTE = "have the default rating from site.toml."


def with_ratings(file: InputFile, branches: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Give unrated branches the declared default, in place, or refuse them if there is none."""
    unrated = [branch for branch in branches if not branch["rating_mva"] > 0]
    if unrated and not file.layout.default_rating_mva:
        raise file.undeclared(
            f"Branch {first_few(branch['branch_id'] for branch in unrated)} has no rating. "
            "Give each its own in the file, or declare one for all that lack it.",
            "default_rating_mva = 100",
        )
    if unrated:
        file.notes.append(f"{len(unrated):,} branches {DEFAULT_RATING_NOTE}")
    for branch in unrated:
        branch["rating_mva"] = file.layout.default_rating_mva
    return branches
