"""A default for the ratings that transmission cases often leave out."""

import math
from collections.abc import Mapping
from typing import Any

from gridsettle.errors import first_few
from gridsettle.readers.files import InputFile

DEFAULT_RATING_NOTE = "have the default rating from site.toml."


def fill_ratings(file: InputFile, records: Mapping[str, list[dict[str, Any]]]) -> None:
    """Give the declared default to each line and impedance whose rating is 0 or left out.

    A line out of service needs none. A transformer's rated power is also the base of its
    impedance, so no default can stand for it.
    """
    nominal_kv = {bus["bus_id"]: bus["nominal_kv"] for bus in records.get("buses", ())}
    lines = [line for line in records.get("lines", ()) if line.setdefault("rating_a", 0.0) == 0]
    impedances = [
        branch for branch in records.get("impedances", ()) if not branch.get("rating_mva", 0) > 0
    ]
    unrated = [
        *(line["branch_id"] for line in lines if line.get("in_service", True)),
        *(branch["branch_id"] for branch in impedances),
    ]
    if not unrated:
        return
    default_mva = file.layout.default_rating_mva
    if not default_mva:
        raise file.undeclared(
            f"Branch {first_few(unrated)} has no rating. "
            "Give each its own in the file, or declare one for all that lack it.",
            "default_rating_mva = ...  # in MVA",
        )
    file.notes.append(f"{len(unrated):,} branches {DEFAULT_RATING_NOTE}")
    for branch in impedances:
        branch["rating_mva"] = default_mva
    for line in lines:
        # Validation names a bus that is missing or has no voltage.
        kv = nominal_kv.get(line["from_bus"]) or 1
        line["rating_a"] = 1000 * default_mva / (math.sqrt(3) * kv)
