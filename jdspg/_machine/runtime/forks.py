"""A forked process inherits XLA's thread pools without their threads, and would wait for ever.

The kernels start threads of their own again, so whatever needs no compiled code still works.
"""

import contextlib
import os
import time
from pathlib import Path

import jax

# Linux's flag for a process that was forked, and has not started another program since.
FORKED_WITHOUT_EXEC = 0x40
# In seconds: how long a backend that has just started may take to name its threads.
PATIENCE = 1.0


def _was_forked() -> bool:
    with contextlib.suppress(OSError, ValueError, IndexError):
        flags = Path("/proc/self/stat").read_text().rpartition(")")[2].split()[6]
        return bool(int(flags) & FORKED_WITHOUT_EXEC)
    return False


def _has_xla_threads() -> bool:
    """JAX has no public way to ask whether it has started, but Linux has."""
    for task in Path("/proc/self/task").glob("*/comm"):
        with contextlib.suppress(OSError):
            if task.read_bytes().startswith(b"tf_XLA"):
                return True
    return False


_started = False
# None if the fork came before this import, when nobody was there to look.
_orphaned: bool | None = None if _was_forked() else False


def note_start() -> None:
    """Say that this process has started a JAX backend."""
    global _started
    _started = True


def is_orphaned() -> bool:
    global _orphaned
    if _orphaned is None:
        # A backend that starts now starts its threads. An inherited one has none.
        on_cpu, end = jax.default_backend() == "cpu", time.monotonic() + PATIENCE
        while on_cpu and not _has_xla_threads() and time.monotonic() < end:
            time.sleep(0.01)
        _orphaned = on_cpu and not _has_xla_threads()
        note_start()
    return _orphaned


def refuse_if_orphaned() -> None:
    if is_orphaned():
        raise RuntimeError(
            "this solve needs compiled code, which would hang in a process forked after JAX had "
            "started. Use multiprocessing.get_context('spawn') or 'forkserver', or joblib"
        )


def _before() -> None:
    # The user's own code may have started one.
    if not _started and _has_xla_threads():
        note_start()


def _in_child() -> None:
    global _orphaned
    _orphaned = _started or _orphaned


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before, after_in_child=_in_child)
