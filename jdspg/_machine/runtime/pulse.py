"""Repeating the last report to a callback, while a long step keeps it waiting."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

# In seconds.
SILENCE = 2.0


class _Last(threading.local):
    is_open = False
    sent: tuple[Callable, Any, float] | None = None


_last = _Last()


@contextlib.contextmanager
def beating(callback: Callable | None = None, first: Any = None) -> Iterator[None]:
    """For the work of this thread. `first` stands in until there is a report."""
    before, _last.is_open = (_last.is_open, _last.sent), True
    if callback is not None:
        note(callback, first)
    try:
        yield
    finally:
        _last.is_open, _last.sent = before


def note(callback: Callable, report: Any) -> None:
    if _last.is_open:
        _last.sent = callback, report, time.monotonic()


def is_awaited() -> bool:
    return _last.sent is not None


def beat() -> None:
    if (sent := _last.sent) is not None and time.monotonic() - sent[2] > SILENCE:
        call(*sent[:2])


def call(callback: Callable, report: Any) -> None:
    # The callback may run solves of its own.
    _last.sent = None
    callback(report)
    note(callback, report)
