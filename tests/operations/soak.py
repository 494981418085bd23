"""Kill real processes at random moments of real commands, and check the site after each.

    python -m tests.operations.soak --kills 1000 --seed 1

Every fifth kill is of the migration from format 1. Half come just before a write, and half after a
random time.
"""

import argparse
import logging
import multiprocessing
import os
import signal
import tempfile
import threading
import time
from collections import Counter
from contextlib import nullcontext
from pathlib import Path
from random import Random

from gridsettle.operations.audit import audit_site
from gridsettle.site.folder import Site
from tests.operations.office import MONTHS, Office, afresh, at_write, work
from tests.operations.stored import ledger_text, stored_ledger, stored_site
from tests.sites import Folder

# About how many writes each command makes, and how many seconds it takes.
WRITES = {"run": 50, "open": 40}
FEW_WRITES = 10
SECONDS = {"run": 2.5}
FEW_SECONDS = 0.7
KILLS_FOR_EACH_SITE = 100

# Its children have the product imported, and none of the threads that using it starts.
processes = multiprocessing.get_context("forkserver")
processes.set_forkserver_preload(["tests.operations.office", "gridsettle.grid.compiled.runner"])
# The repairs after each kill are expected.
logging.getLogger("gridsettle").setLevel(logging.ERROR)


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def doomed_work(root, command, month, write, seconds):
    if seconds:
        timer = threading.Timer(seconds, die)
        timer.daemon = True
        timer.start()
    with at_write(write, die) if write else nullcontext():
        work(Folder(root), command, month)


def was_killed(site, command, month, random):
    """Run a command in a process that is set to die, and say whether it did before it ended."""
    if random.random() < 0.5:
        moment = (random.randint(1, WRITES.get(command, FEW_WRITES)), None)
    else:
        moment = (None, random.uniform(0.001, SECONDS.get(command, FEW_SECONDS)))
    child = processes.Process(target=doomed_work, args=(site.root, command, month, *moment))
    child.start()
    child.join()
    assert child.exitcode in (0, -signal.SIGKILL), (command, child.exitcode)
    return child.exitcode != 0


def kill_a_migration(folder, random):
    """Kill the first use of a site in format 1 until one succeeds. Return the number of kills."""
    site = stored_site(1, folder)
    kills = 0
    while kills < 3 and was_killed(site, "open", MONTHS[0], random):
        kills += 1
    work(site, "open", MONTHS[0])
    assert ledger_text(site) == stored_ledger(1)
    audit = audit_site(Site.at(site.root))
    assert (audit.faults, audit.issue_count) == ([], 2)
    return kills


def soak(wanted, seed, folder):
    """Return how often each command was killed, and how many issues were made meanwhile."""
    random = Random(seed)
    start = Folder.small(folder / "start", MONTHS)
    start.settle(*MONTHS)
    kills = Counter()
    issues = 0
    while kills.total() < wanted:
        office = Office(afresh(start, folder / "site"), random)
        office.check()
        until = min(kills.total() + KILLS_FOR_EACH_SITE, wanted)
        while kills.total() < until:
            if 5 * kills["migration"] < kills.total():
                with tempfile.TemporaryDirectory(dir=folder) as scratch:
                    kills["migration"] += kill_a_migration(scratch, random)
                continue
            command, month = office.next_command()
            kills[command] += was_killed(office.site, command, month, random)
            office.check_as_left()
            assert office.faults() == []
            office.check()
        issues += len(office.issues)
        print(f"{kills.total()} kills", flush=True)
    return kills, issues


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    began = time.monotonic()
    with tempfile.TemporaryDirectory() as folder:
        kills, issues = soak(arguments.kills, arguments.seed, Path(folder))
    minutes = (time.monotonic() - began) / 60
    print(f"No mixed state after {dict(kills)}, with {issues} issues, in {minutes:.0f} minutes.")


if __name__ == "__main__":
    main()
