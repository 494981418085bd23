"""The deliveries of closed months, which a snapshot takes from the store once they are gone."""

from collections.abc import Mapping
from pathlib import PurePosixPath

from gridsettle.warehouse.catalog import ArchivedFile, Catalog, ClosedDelivery


def closed_files(catalog: Catalog, present: Mapping[str, ArchivedFile]) -> dict[str, ArchivedFile]:
    """Return, by name, the closed months' deliveries that are not among the site's files.

    One that was filed away in a subfolder is still there. One that several months share comes once.
    """
    still_there = {(_inbox_of(name), file.sha256) for name, file in present.items()}
    gone: dict[tuple[str, str], ClosedDelivery] = {}
    for closing in reversed(catalog.closed.values()):
        for delivery in closing.deliveries:
            if (_inbox_of(delivery.name), delivery.sha256) in still_there:
                continue
            key = (delivery.name, delivery.sha256)
            first_seen = gone.get(key, delivery)
            months = sorted({*first_seen.months, *delivery.months})
            gone[key] = first_seen.model_copy(update={"months": months})
    files: dict[str, ArchivedFile] = {}
    for delivery in gone.values():
        is_taken = delivery.name in present or delivery.name in files
        files[spare_name(delivery) if is_taken else delivery.name] = ArchivedFile(
            sha256=delivery.sha256, size_bytes=delivery.size_bytes, closed=delivery
        )
    return files


def spare_name(delivery: ClosedDelivery) -> str:
    """Return the name of a delivery whose own now belongs to another file.

    It keeps the file's name, and with it the rank, in a folder that sorts before that other file.
    """
    path = PurePosixPath(delivery.name)
    return f"{path.parent}/(closed {delivery.months[-1]} {delivery.sha256[:8]})/{path.name}"


def _inbox_of(name: str) -> tuple[str, ...]:
    return tuple(name.split("/")[:2])
