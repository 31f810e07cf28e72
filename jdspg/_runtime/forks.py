"""A forked process inherits XLA's thread pools without their threads, and would wait for ever.

The kernels start threads of their own again, so whatever needs no compiled code still works.
"""

import contextlib
import os
from pathlib import Path

_started = _orphaned = False


def note_start() -> None:
    """Say that this process has started a JAX backend."""
    global _started
    _started = True


def is_orphaned() -> bool:
    return _orphaned


def refuse_if_orphaned() -> None:
    if _orphaned:
        raise RuntimeError(
            "this solve needs compiled code, which would hang in a process forked after JAX had "
            "started. Use multiprocessing.get_context('spawn') or 'forkserver', or joblib"
        )


def _before() -> None:
    # The user's own code may have started one. JAX has no public way to ask, but Linux has.
    if not _started:
        with contextlib.suppress(OSError):
            names = (task.read_bytes() for task in Path("/proc/self/task").glob("*/comm"))
            if any(name.startswith(b"tf_XLA") for name in names):
                note_start()


def _in_child() -> None:
    global _orphaned
    _orphaned = _started


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before, after_in_child=_in_child)
