"""Run the compiled kernel over the blocks of a topology's intervals, on several threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

from gridsettle.grid.arrays import Complexes, Flags, Floats, Indices
from gridsettle.grid.compiled.blocks import Block, Scratch
from gridsettle.grid.compiled.kernel import WIDTH
from gridsettle.grid.compiled.layout import layout_of
from gridsettle.grid.model.topology import Topology


def run(
    task: Callable[[Block], None],
    topology: Topology,
    intervals: Indices,
    loaded_points: Flags,
    matrices: tuple[Complexes, Complexes, Floats],
) -> Flags:
    """Do a task on each block, and return which of the intervals it finished.

    `matrices` are the series' withdrawals, voltages and positions.
    """
    done = np.zeros(intervals.size, bool)
    if (layout := layout_of(topology)) is None:
        return done
    loaded = layout.ports(topology.ports.used_by(loaded_points))
    firsts = range(0, intervals.size, WIDTH)
    waiting = iter(firsts)

    def work(_: int) -> None:
        scratch = Scratch()
        for first in waiting:
            own = slice(first, first + WIDTH)
            block = Block(topology, layout, loaded, scratch, intervals[own], *matrices)
            with np.errstate(all="ignore"):  # an interval that runs away ends in NaN
                task(block)
            done[own] = block.settled[: block.intervals.size]

    threads = max(min(numba.config.NUMBA_NUM_THREADS, len(firsts)), 1)
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(work, range(threads)))
    return done
