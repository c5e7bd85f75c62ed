"""A large fleet in parts, whose passes run on all cores.

The parts depend on the fleet alone, and their results are added in order. So any number of cores gives the
same bits. The environment variable NUMBA_NUM_THREADS limits the threads.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise
from typing import TypeVar

import numba
import numpy as np

from evaluator import tuning
from evaluator.compiled import bound
from evaluator.interface.window import Ints
from evaluator.model.steps import Steps
from evaluator.solvers.packs import Iterate
from evaluator.solvers.program import Rows
from evaluator.solvers.riccati import new_scratch

Item = TypeVar("Item")
Result = TypeVar("Result")


class Parts:
    """Runs of neighbouring packs with about equally many steps. `order` is the `packing_order`."""

    def __init__(self, steps: Steps, rows: Rows, order: Ints, it: Iterate) -> None:
        self.steps, self.order, self.it = steps, order, it
        count = min(max(len(steps.start) // tuning.STEPS_IN_A_PART, 1), tuning.MOST_PARTS)
        self.count = count = 1 << (count.bit_length() - 1)  # so that 2, 4 or 8 cores get equal shares
        ends = [int(it.first.searchsorted(it.first[-1] * share // count)) for share in range(count + 1)]
        # Each part's scratch writes into its row of these.
        self.sums, self.found = np.zeros((count, len(rows.slot))), np.zeros((count, 5))
        self._parts = [
            (
                it._replace(first=it.first[begin : end + 1], device=it.device[begin:end]),
                new_scratch(rows, self.sums[part], self.found[part]),
            )
            for part, (begin, end) in enumerate(pairwise(ends))
        ]

    def each(self, kernel: Callable[..., None]) -> Callable[..., object]:
        """A function that runs the kernel on each part's packs and scratch, followed by its own arguments."""
        return together([bound(kernel, *part) for part in self._parts])


def together(calls: list[Callable[..., None]]) -> Callable[..., object]:
    """A function that makes all these calls with its own arguments."""
    if len(calls) == 1:
        return calls[0]
    return lambda *given: in_threads(lambda call: call(*given), calls)


def in_threads(work: Callable[[Item], Result], items: list[Item]) -> list[Result]:
    """The results in the order of the items."""
    if len(items) > 1 and (threads := numba.config.NUMBA_NUM_THREADS) > 1:
        return list(_pool(threads, os.getpid()).map(work, items))
    return list(map(work, items))


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """A forked process has none of its parent's threads, so each process gets its own."""
    return ThreadPoolExecutor(threads, "evaluator")
