"""Passing a Python callback into compiled code without compiling again for each one.

The compiled code holds a number, and looks the function up when it runs.
"""

import itertools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.tree_util import Partial

from ._arrays import is_traced

Result = TypeVar("Result")

_callbacks: dict[int, Callable] = {}
_handles = itertools.count()


def _dispatch(handle: Any, report: Any) -> None:
    _callbacks[int(handle)](jax.tree.map(lambda leaf: np.asarray(leaf)[()], report))


def with_callback(callback: Callable | None, run: Callable[[Partial | None], Result]) -> Result:
    """Call `run` with a stand-in for `callback` that is a pytree."""
    if callback is None or isinstance(callback, Partial):
        return run(callback)
    if not callable(callback):
        raise ValueError(f"callback must be None or a function, not {callback!r}")
    handle, result = next(_handles), None
    _callbacks[handle] = callback
    try:
        result = run(Partial(_dispatch, np.int32(handle)))
        return result
    finally:
        # Traced code may run at any later time, so its callback has to stay.
        if not is_traced(result):
            jax.block_until_ready(result)
            jax.effects_barrier()
            del _callbacks[handle]
