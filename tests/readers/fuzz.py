"""Feed the readers damaged copies of valid files, under a cap on time and memory.

    python -m tests.readers.fuzz [--seed N] [--rounds N] [--only NAME]

A reader may read such a file or refuse it. Any other exception is printed with its input, and
makes the exit code 1. An input that takes too long ends the run.
"""

import argparse
import faulthandler
import random
import re
import resource
import sys
import tempfile
import traceback
from pathlib import Path

from gridsettle.errors import SettlementError
from tests.readers.fuzz_seeds import SEEDS

MAX_SECONDS_AN_INPUT = 60
MAX_MEMORY_BYTES = 4 * 2**30
TOKEN = re.compile(rb"[A-Za-z]+|-?[\d.]+|.", re.DOTALL)
ODD_TOKENS = [
    *b"0 -1 1e999 nan 24:00 25:00 99999999999999999999 9999-12-31 0001-01-01 1e-320".split(),
    *b", ; ' \" + : / < > & [ ] = ? % kWh kvarh MW UTC export Estimated true null".split(),
    *(text.encode() for text in ("", " ", "\n", "\t", "\u00b2", "\u0663", "\u20ac", "\u2028")),
    b"\xff",
]


def damaged(content, chance):
    """Change a few tokens or lines of a file, or cut it short."""
    for _ in range(chance.choice([1, 1, 2, 4])):
        by_line = chance.random() < 0.2
        parts = content.splitlines(keepends=True) if by_line else TOKEN.findall(content)
        if not parts:
            break
        # Headers decide most, and come first.
        at = int(len(parts) * chance.random() ** 2)
        match chance.randrange(7):
            case 0:
                del parts[at]
            case 1:
                parts.insert(at, chance.choice(parts))
            case 2:
                parts[at] = chance.choice(parts)
            case 3:
                del parts[at + 1 :]
            case 4:
                odd = chance.choice(ODD_TOKENS)
                parts = [odd if part == parts[at] else part for part in parts]
            case _:
                parts[at] = chance.choice(ODD_TOKENS)
        content = b"".join(parts)
    return content


def fuzz(seed, rounds, only):
    """Try `rounds` copies of each file, and return the counts of read, refused and crashed ones."""
    counts = {"read": 0, "refused": 0, "crashed": 0}
    for name, (read, valid) in SEEDS.items():
        if only not in name:
            continue
        chance = random.Random(f"{seed} {name}")
        valid = valid if isinstance(valid, bytes) else valid.encode()
        for number in range(rounds + 1):
            content = damaged(valid, chance) if number else valid
            faulthandler.dump_traceback_later(MAX_SECONDS_AN_INPUT, exit=True)
            try:
                with tempfile.TemporaryDirectory() as folder:
                    read(Path(folder), content)
                counts["read"] += 1
            except BaseException as error:  # polars reports a panic outside Exception
                if isinstance(error, KeyboardInterrupt):
                    raise
                is_refusal = isinstance(error, SettlementError) and number > 0
                counts["refused" if is_refusal else "crashed"] += 1
                if not is_refusal:
                    print(f"{name}, round {number}: {content[:1500]!r}")
                    traceback.print_exc(limit=-6, file=sys.stdout)
    faulthandler.cancel_dump_traceback_later()
    return counts


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rounds", type=int, default=200)
    parser.add_argument("--only", default="")
    options = parser.parse_args()
    resource.setrlimit(resource.RLIMIT_DATA, (MAX_MEMORY_BYTES, MAX_MEMORY_BYTES))
    counts = fuzz(options.seed, options.rounds, options.only)
    print(", ".join(f"{count} {outcome}" for outcome, count in counts.items()))
    sys.exit(bool(counts["crashed"]))
