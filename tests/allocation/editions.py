"""Which methods the shared tests must try in which edition."""

from gridsettle.allocation.registry import LATEST_EDITION, REVISED_NETWORK_METHODS


def in_each_edition(names, revised=REVISED_NETWORK_METHODS):
    """Pair each name with edition 1, and with the latest too if that revises the method."""
    names = list(names)
    first = [(name, 1) for name in names]
    return first + [(name, LATEST_EDITION) for name in names if name in revised]
