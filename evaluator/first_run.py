"""Compile the kernels on two cores, the first time that they are needed.

numba compiles in one thread, so a second process takes a share and leaves it on the disk. Whatever that
process fails to do is compiled on first use, as any kernel is.
"""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from threading import Thread

import numba

from evaluator.compiled import Call, calls_to_compile

_PATIENCE_S = 20.0  # several times what the largest kernel takes


def load_or_compile(work: Callable[[], object]) -> None:
    """Have the kernels ready that this small piece of work calls."""
    calls = calls_to_compile(work)
    if not calls:
        return
    waiting, child = deque(sorted(calls, key=lambda call: call.size)), _start_child()
    feeder = Thread(target=_feed, args=(child, waiting), daemon=True)
    try:
        feeder.start()
        with suppress(IndexError):
            while True:
                waiting.popleft().compile()
        feeder.join(_PATIENCE_S)
    finally:
        waiting.clear()
        if child:
            child.kill()
            feeder.join()
    for call in calls:
        call.compile()


def _start_child() -> subprocess.Popen[bytes] | None:
    """None where this process is to keep to one core. Unlike multiprocessing, it runs no script again."""
    if numba.config.NUMBA_NUM_THREADS > 1 and sys.executable:
        with suppress(OSError):
            return subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            )
    return None


def _feed(child: subprocess.Popen[bytes] | None, waiting: deque[Call]) -> None:
    """Hand over the largest kernel whenever the child is ready, so that both processes end together."""
    if child and child.stdin and child.stdout:
        with suppress(OSError, IndexError), child:
            while child.stdout.read(1):
                pickle.dump(waiting.pop(), child.stdin)
                child.stdin.flush()


if __name__ == "__main__":
    with suppress(EOFError):
        while os.write(1, b"."):
            pickle.load(sys.stdin.buffer).compile()
    os._exit(0)  # the parent waits, and there is nothing to tidy
