"""A large fleet in parts, whose passes run on all cores.

The parts depend on the fleet alone, and their results are added in order. So any number of cores gives the
same bits. The environment variable NUMBA_NUM_THREADS limits the threads.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import NamedTuple, TypeVar

import numba
import numpy as np

from evaluator import tuning
from evaluator.interface.window import Floats
from evaluator.model.steps import Steps
from evaluator.solvers.program import Rows
from evaluator.solvers.riccati import Iterate, Scratch, new_scratch

Item = TypeVar("Item")
Result = TypeVar("Result")


class Part(NamedTuple):
    """Some of the devices. What has an entry for each step is shared with the whole fleet."""

    steps: Steps
    rows: Rows
    it: Iterate
    scratch: Scratch


class Parts:
    """Runs of neighbouring devices with about equally many steps."""

    def __init__(self, steps: Steps, rows: Rows, it: Iterate) -> None:
        self.steps, self.it = steps, it
        count = min(max(len(steps.start) // tuning.STEPS_IN_A_PART, 1), tuning.MOST_PARTS)
        self.count = count = 1 << (count.bit_length() - 1)  # so that 2, 4 or 8 cores get equal shares
        ends = np.searchsorted(steps.first, len(steps.start) * np.arange(1, count) / count)
        self._parts = [
            Part(
                steps._replace(first=steps.first[begin : end + 1], waste=steps.waste[begin:end]),
                rows._replace(group=rows.group[begin:end]),
                it._replace(shear=it.shear[begin:end]),
                new_scratch(rows),
            )
            for begin, end in zip([0, *ends], [*ends, len(steps.waste)], strict=True)
        ]

    def each(self, work: Callable[[Part], Result]) -> list[Result]:
        return in_threads(work, self._parts)

    def subtract_sums(self, by_row: Floats) -> None:
        """In place: take away the rows' sums that the last pass left."""
        for part in self._parts:
            by_row -= part.scratch.sums


def in_threads(work: Callable[[Item], Result], items: list[Item]) -> list[Result]:
    """The results in the order of the items."""
    if len(items) > 1 and (threads := numba.config.NUMBA_NUM_THREADS) > 1:
        return list(_pool(threads, os.getpid()).map(work, items))
    return list(map(work, items))


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """A forked process has none of its parent's threads, so each process gets its own."""
    return ThreadPoolExecutor(threads, "evaluator")
