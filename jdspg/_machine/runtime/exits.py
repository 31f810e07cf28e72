"""Stopping the solves of other threads, before the interpreter ends.

Older Pythons end a daemon thread by unwinding its stack, which aborts the process if jaxlib is on
it. So such a thread halts. XLA waits for its own threads, so one of those must leave Python.
"""

import atexit
import sys
import threading
import time
import traceback
from collections.abc import Callable
from types import CodeType, FrameType
from typing import TypeVar

from . import pulse

Function = TypeVar("Function", bound=Callable)

# In seconds. A thread that takes longer to reach a `checkpoint` is left to its luck.
PATIENCE = 2.0
# A thread may be between two solves, and still dropping the arrays of the last.
QUIET_LOOKS = 10

_closer: int | None = None
_safe: set[CodeType] = set()
visitors: set[int] = set()  # the threads that compiled code has sent into Python
# Each turns new ones away, and tells how many are still inside.
doors: list[Callable[[], int]] = []


def safe_in(function: Function) -> Function:
    """Marks a function in which a thread may be ended."""
    _safe.add(function.__code__)
    return function


@safe_in
def _halt() -> None:
    while True:
        time.sleep(3600)


def checkpoint() -> None:
    pulse.beat()
    if _closer is not None and _closer != threading.get_ident():
        if threading.get_ident() in visitors:
            raise SystemExit
        _halt()


def _is_solving(top: FrameType) -> bool:
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(top))
    return top.f_code not in _safe and any(name.startswith("jdspg.") for name in modules)


class _Last:
    """Dropped after all `atexit` functions have run, any of which may need those threads."""

    def __del__(self) -> None:
        global _closer
        # multiprocessing drops it early, in a child that has just been forked.
        if threading.main_thread().is_alive():
            return
        _closer = threading.get_ident()
        while any(close() for close in doors):
            time.sleep(0.001)
        quiet, end = 0, time.monotonic() + PATIENCE
        while quiet < QUIET_LOOKS and time.monotonic() < end:
            others = [top for thread, top in sys._current_frames().items() if thread != _closer]
            if not others:
                break
            quiet = 0 if any(map(_is_solving, others)) else quiet + 1
            time.sleep(0.001)


atexit.register(id, _Last())
