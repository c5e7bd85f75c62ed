"""The one way in which kernels are compiled."""

from collections.abc import Callable
from typing import TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., object])


def kernel(function: Function) -> Function:
    """Compile on first use, and keep the machine code on disk. Division by zero gives inf, as in numpy."""
    return cast(Function, numba.njit(cache=True, error_model="numpy", fastmath={"contract"})(function))


def inlined(function: Function) -> Function:
    """For a helper in a hot loop: a real call would count references to every array in its tuples."""
    return cast(Function, numba.njit(inline="always", error_model="numpy", fastmath={"contract"})(function))
