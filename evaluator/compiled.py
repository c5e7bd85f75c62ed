"""The one way in which kernels are compiled."""

import logging
import time
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar, copy_context
from functools import cache, partial, wraps
from hashlib import sha256
from importlib import import_module
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple, TypeVar, cast

import numba
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., object])
Result = TypeVar("Result")

_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "nogil": True, "no_cfunc_wrapper": True}
_NOTICE = "Compiling the evaluator's kernels, which takes about 10 s. "
_KEPT = "Later runs load them from disk."
_NOT_KEPT = "The kernels cannot be kept for later runs; set NUMBA_CACHE_DIR to a folder that you can write."

_kept_on_disk: dict[object, bool] = {}  # by kernel
_only_loading = ContextVar("only_loading", default=False)
_rehearsed: ContextVar[dict["Call", None] | None] = ContextVar("rehearsed", default=None)


class Call(NamedTuple):
    """A kernel, and the types of its arguments."""

    module: str
    name: str
    signature: tuple[Any, ...]

    @property
    def size(self) -> int:
        """A measure of the time to compile it: the bytes of its code, with its helpers'."""
        function = self._dispatcher.py_func
        named = (function.__globals__.get(name) for name in function.__code__.co_names)
        return sum(len(one.__code__.co_code) for one in (function, *named) if isinstance(one, FunctionType))

    def compile(self) -> None:
        self._dispatcher.compile(self.signature)

    @property
    def _dispatcher(self) -> Any:
        return getattr(import_module(self.module), self.name).compiled


class _NotOnDisk(BaseException):
    """No handler within the work may take it for a fault of its own."""


class _ForgivingCache(FunctionCache):  # type: ignore[misc]
    """numba's own cache ends the program at a damaged file or a full disk. Both only cost a compilation."""

    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        # numba watches only the kernel's own file, but its helpers and constants are compiled into it too.
        self._cache_file._source_stamp = _sources_digest(function.__module__.partition(".")[0])

    def load_overload(self, signature: Any, context: Any) -> Any:
        loaded = None
        try:
            # numba's own method first registers all that it could compile, which adds 0.3 s to every run.
            rtsys.initialize(context)
            loaded = self._load_overload(signature, context)
        except Exception:  # pickle and LLVM meet damage with many kinds of error
            with suppress(OSError):
                self.flush()  # an empty index, so that the new code can be saved
        if loaded is None and _only_loading.get():
            raise _NotOnDisk
        return loaded

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception:  # it also reads the index, which may be damaged and read-only
            _warn_once(_NOT_KEPT)


@cache
def _sources_digest(package: str) -> bytes:
    folder = Path(str(import_module(package).__file__)).parent
    return sha256(b"".join(path.read_bytes() for path in sorted(folder.rglob("*.py")))).digest()


def kernel(function: Function) -> Function:
    """Compile on first use, and keep the machine code on disk. Division by zero gives inf, as in numpy."""
    return _kept(function, numba.njit(**_OPTIONS)(function))


def in_place(function: Function) -> Function:
    """A `kernel` that makes no array. It need not count references, and so compiles sooner."""
    return _kept(function, numba.njit(_nrt=False, **_OPTIONS)(function))


def _kept(function: Function, compiled: Any) -> Function:
    try:
        compiled._cache, kept = _ForgivingCache(function), True  # as `cache=True` does with numba's own
    except RuntimeError:  # neither the installation nor the user's cache folder can be written
        kept = False
    _kept_on_disk[compiled] = kept

    @wraps(function)
    def called(*arguments: Any) -> Any:
        if (calls := _rehearsed.get()) is None:
            return compiled(*arguments)
        calls[Call(function.__module__, function.__name__, tuple(map(numba.typeof, arguments)))] = None
        return function(*arguments)

    vars(called)["compiled"] = compiled
    return cast(Function, called)


def bound(function: Callable[..., Result], *fixed: object) -> Callable[..., Result]:
    """A kernel with its first arguments given. The other ones must have the same types in every call.

    Only the first call checks the types. For named tuples that takes as long as a small window's pass itself.
    """
    direct: Callable[..., Result] | None = None

    def called(*others: object) -> Result:
        nonlocal direct
        if direct:
            return direct(*others)
        result = function(*fixed, *others)
        versions = list(getattr(vars(function)["compiled"], "overloads", {}).values())
        if len(versions) == 1 and _rehearsed.get() is None:  # so that is the one which has just run
            direct = partial(versions[0].entry_point, *fixed)
        return result

    return called


def helper(function: Function, inline: bool = False) -> Function:
    """For a function that only kernels call. It must neither make nor return an array."""
    return cast(Function, register_jitable(_nrt=False, forceinline=inline, **_OPTIONS)(function))


def summing(function: Function) -> Function:
    """A `helper` that may add up in vectors. The order then depends on the kind of processor."""
    options = _OPTIONS | {"fastmath": {"contract", "reassoc"}}
    return cast(Function, register_jitable(_nrt=False, **options)(function))


def inlined(function: Function) -> Function:
    """A `helper` for an inner loop."""
    return helper(function, inline=True)


def calls_to_compile(work: Callable[[], object]) -> list[Call]:
    """Do the work with kernels from the disk. If one is missing, do it in plain Python and list its calls."""
    calls: dict[Call, None] = {}

    def loading() -> None:
        _only_loading.set(True)
        work()

    def rehearsing() -> None:
        _rehearsed.set(calls)
        work()

    try:
        copy_context().run(loading)
    except _NotOnDisk:
        copy_context().run(rehearsing)
    return list(calls)


@cache
def _warn_once(text: str) -> None:
    logging.getLogger("evaluator").warning(text)


class _Announcer(event.Listener):  # type: ignore[misc]
    """numba calls this only for what it did not find on disk."""

    def on_start(self, compiling: event.Event) -> None:
        if (kept := _kept_on_disk.get(compiling.data["dispatcher"])) is not None:
            _warn_once(_NOTICE + (_KEPT if kept else _NOT_KEPT))

    def on_end(self, compiling: event.Event) -> None:
        pass


class _Stopwatch(event.Listener):  # type: ignore[misc]
    """Sums the time of compiling. numba compiles in one thread at a time, and a callee within its caller."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self._began: list[float] = []

    def on_start(self, compiling: event.Event) -> None:
        self._began.append(time.monotonic())

    def on_end(self, compiling: event.Event) -> None:
        began = self._began.pop()
        if not self._began:
            self.seconds += time.monotonic() - began


def clock_s() -> float:
    """The evaluator's clock. It leaves out compiling, so a first run gets all of its time limit."""
    return time.monotonic() - _compiling.seconds


_compiling = _Stopwatch()
event.register("numba:compile", _Announcer())
event.register("numba:compile", _compiling)
