"""Calling a Python function from compiled code, without compiling again for each function.

The compiled code holds a number, and looks the function up when it runs.
"""

import contextlib
import itertools
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jdspg._machine.arrays import is_staged

from . import lockstep, pulse, xp
from .words import from_words, to_words


class _Holder:
    """Keeps a callback registered for as long as it lives."""

    def __init__(self, callback: Callable | None) -> None:
        self.callback = callback

    def __call__(self) -> None:
        """Nothing: a program calls this only in order to own it."""


_holders: weakref.WeakValueDictionary[int, _Holder] = weakref.WeakValueDictionary()
_handles = itertools.count()


def _dispatch(handle: Any, report: Any) -> None:
    if (holder := _holders.get(int(handle))) and holder.callback is not None:
        holder.callback(report)


@contextlib.contextmanager
def relayed(callback: Callable | None) -> Iterator[Partial | None]:
    """A stand-in for `callback` that is a pytree, for the code that is run or traced within."""
    if callback is None or isinstance(callback, Partial):
        yield callback
        return
    handle, holder = next(_handles) % 2**31, _Holder(callback)
    _holders[handle] = holder
    stand_in = Partial(_dispatch, np.int32(handle))
    if is_staged():
        # The program may run at any later time, so the callback lives as long as it does.
        jax.debug.callback(holder)
        yield stand_in
        return
    try:
        yield stand_in
        jax.effects_barrier()
    finally:
        holder.callback = None


def send(callback: Callable, report: Any) -> None:
    """Call `callback(report)`, or have compiled code do so, with NumPy values of these dtypes.

    JAX converts a callback's arguments by the global x64 setting, not by the one that the program
    was traced under. So 64-bit numbers travel as pairs of words.
    """
    if not xp.is_jax(report):
        pulse.call(callback, report)
        return
    carried = callback if isinstance(callback, Partial) else Partial(callback)
    leaves, tree = jax.tree.flatten((carried, report, lockstep.active()))
    arrays = [jnp.asarray(leaf) for leaf in leaves]
    wide = [array.dtype if array.dtype.itemsize == 8 else None for array in arrays]

    def receive(*words: Any) -> None:
        values = [
            np.asarray(part)[()] if dtype is None else from_words(np.array(part), dtype)
            for part, dtype in zip(words, wide, strict=True)
        ]
        function, report, active = jax.tree.unflatten(tree, values)
        if active is None or active:
            function(report)

    words = (
        array if dtype is None else to_words(array)
        for array, dtype in zip(arrays, wide, strict=True)
    )
    jax.debug.callback(receive, *words)
