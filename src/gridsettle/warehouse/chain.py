"""Numbered records, each of which holds the digest of the one before."""

from collections.abc import Sequence
from typing import TypeVar

from gridsettle.warehouse.catalog import Link
from gridsettle.warehouse.sealed import Sealed
from gridsettle.warehouse.store import RESTORE, DamagedEvidence, Store

LinkT = TypeVar("LinkT", bound=Link)


def record_name(kind: type[Link], number: int) -> str:
    """Return where a record is stored. They are numbered from 1."""
    return f"{kind.folder}/{number:06d}.json"


def read_chain(store: Store, kind: type[LinkT], known: Sequence[LinkT] = ()) -> list[LinkT]:
    """Return a chain's records. Refuse if one is missing, altered or out of line.

    `known` is the chain as it was seen before. It shows a loss or a change at the end.
    """
    count = max(len(store.names_in(kind.folder)), len(known))
    chain: list[LinkT] = []
    for number in range(1, count + 1):
        name = record_name(kind, number)
        what = f"Record {number} of {kind.title}"
        link = kind.model_validate(store.record(name, what).fields)
        where = store.shown(store.root / name)
        if link.previous_digest != head_of(chain):
            problem = f"{what} does not follow the one before: one of the two has been altered."
            raise DamagedEvidence(problem, RESTORE, where)
        if number <= len(known) and link.digest != known[number - 1].digest:
            problem = f"{what} is not the one that the catalog lists: it has been altered."
            raise DamagedEvidence(problem, RESTORE, where)
        chain.append(link)
    return chain


def head_of(chain: Sequence[Link]) -> str | None:
    """Return the digest of the last record, which vouches for them all."""
    return chain[-1].digest if chain else None


def append(chain: list[LinkT], link: LinkT) -> Sealed:
    """Add a record to the chain in memory, and return the file that makes it count."""
    link.previous_digest = head_of(chain)
    name = record_name(type(link), len(chain) + 1)
    sealed = Sealed.of(name, link.model_dump(mode="json", exclude={"digest"}))
    link.digest = sealed.digest
    chain.append(link)
    return sealed
