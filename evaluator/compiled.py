"""The one way in which kernels are compiled."""

import logging
from collections.abc import Callable
from functools import cache
from typing import TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., object])

_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}
_NOTICE = "Compiling the evaluator's kernels, which takes about 20 s. "
_KEPT = "Later runs load them from disk."
_NOT_KEPT = "No folder can keep them for later runs; set NUMBA_CACHE_DIR to one that you can write."

_kept_on_disk: dict[object, bool] = {}  # by kernel


def kernel(function: Function) -> Function:
    """Compile on first use, and keep the machine code on disk. Division by zero gives inf, as in numpy."""
    try:
        compiled, kept = numba.njit(cache=True, **_OPTIONS)(function), True
    except RuntimeError:  # neither the installation nor the user's cache folder can be written
        compiled, kept = numba.njit(**_OPTIONS)(function), False
    _kept_on_disk[compiled] = kept
    return cast(Function, compiled)


def inlined(function: Function) -> Function:
    """For a helper in a hot loop: a real call would count references to every array in its tuples."""
    return cast(Function, numba.njit(inline="always", **_OPTIONS)(function))


@cache
def _announce(kept: bool) -> None:
    logging.getLogger("evaluator").warning(_NOTICE + (_KEPT if kept else _NOT_KEPT))


class _Announcer(event.Listener):  # type: ignore[misc]
    """numba calls this only for what it did not find on disk."""

    def on_start(self, compiling: event.Event) -> None:
        if (kept := _kept_on_disk.get(compiling.data["dispatcher"])) is not None:
            _announce(kept)

    def on_end(self, compiling: event.Event) -> None:
        pass


event.register("numba:compile", _Announcer())
