"""Random work, damage and failing writes never change an issued row or unbalance the ledger."""

from collections import Counter
from contextlib import suppress
from itertools import count, groupby
from random import Random

import pytest

from gridsettle.periods import Month
from tests.operations.office import LEDGER, DiskFull, Office, afresh, at_write, fill_the_disk, work


def test_a_seeded_history_keeps_the_ledger(drafts):
    random = Random(1)
    office = Office(drafts, random)
    done = Counter()
    for _ in range(30):
        command, month = office.next_command()
        if random.random() < 0.3:
            office.damage(month)
            done["damage"] += 1
        if random.random() < 0.5:
            last_write = 30 if command == "run" else 7
            with suppress(DiskFull), at_write(random.randint(1, last_write), fill_the_disk):
                work(drafts, command, month)
            office.check()
        work(drafts, command, month)
        office.check()
        done[command] += 1
    assert set(done) == {"run", "issue", "close", "reopen", "prune", "damage"}
    assert len(office.issues) >= 6 and drafts.value("SELECT count(*) FROM billing.closings") >= 2
    assert office.faults(repair=True) == []


@pytest.mark.parametrize(
    ("command", "earlier"),
    [
        ("run", []),
        ("issue", ["run"]),
        ("close", ["run", "issue"]),
        ("reopen", ["run", "issue", "close"]),
    ],
)
def test_a_failure_at_each_write_leaves_the_old_state_or_the_new(issued, command, earlier):
    issued.edit("costs.csv", "87840", "90000")
    with issued.open() as workspace:  # so that a run only has to publish
        workspace.begin(Month(2016, 1)).record("unpublished")
    for other in earlier:
        work(issued, other, "2016-01")
    start = issued.copy(issued.root.with_name("start"))

    def state():
        with issued.open() as workspace:
            files = workspace.inbox().snapshot.files
            counts = [
                len(records) for records in (workspace.catalog.runs, workspace.catalog.closings)
            ]
        hashes = {name: file.sha256 for name, file in files.items()}
        return counts, hashes, len(issued.rows(LEDGER)), issued.charges()

    states = [state()]
    for number in count(1):
        afresh(start, issued.root)
        with suppress(DiskFull), at_write(number, fill_the_disk):
            work(issued, command, "2016-01")
            break
        states.append(state())
    old, new = states[0], state()
    assert [state for state, _ in groupby(states)] == [old, new]
    assert "The site is sound" in issued.ok("audit")
