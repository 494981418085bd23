import time

import pytest

from gridsettle.engine.pieces import THREADS, OnThreads
from gridsettle.errors import SettlementError


def noted(store, piece):
    number, notes = piece
    time.sleep(0.02 * (number % 2 == 0))  # so that a later piece ends first
    notes.append(number)
    if number == 7:
        raise SettlementError("Piece 7 is refused.", "Mend it.")
    return notes


def test_threads_give_results_in_order_from_copies_and_stop_at_a_refusal():
    shared = []
    taken = []

    def pieces():
        for number in range(100):
            taken.append(number)
            yield number, shared

    results = OnThreads(store=None).map(noted, pieces())
    assert [next(results) for _ in range(7)] == [[number] for number in range(7)]
    with pytest.raises(SettlementError, match="Piece 7"):
        next(results)
    assert shared == [] and len(taken) == 8 + THREADS
