"""Making Ctrl-C stop compiled code, which would otherwise run on in the background.

A call that is compiled and run at once gives its program a number, and the program asks at each
iteration whether that number has been interrupted. XLA runs some programs, such as those with
callbacks, without returning to Python, so the call is made from another thread while the main one
listens for signals. A program on an accelerator never asks, as it would have to wait for the host.
"""

import contextlib
import itertools
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax

from jdspg._machine import kernels
from jdspg._machine.arrays import is_staged, is_traced

from . import workers, xp

Result = TypeVar("Result")

_ANSWER = jax.ShapeDtypeStruct((), bool)
# The settings that a `with` block gives to one thread alone, and that bear on a solve.
_LOCAL_SETTINGS: tuple[Any, ...] = (
    jax.enable_x64,
    jax.default_device,
    jax.default_matmul_precision,
    jax.numpy_dtype_promotion,
    jax.numpy_rank_promotion,
    jax.debug_nans,
    jax.debug_infs,
    jax.log_compiles,
)
_numbers = itertools.count()
_interrupted: set[int] = set()


def interruptible(run: Callable[[Any], Result], *arguments: Any) -> Result:
    """Wait for `run(number)`. The number is None if its `arguments` are being transformed."""
    # Without the kernels the question is a Python callback, which no persistent cache can hold.
    cached = jax.config.jax_compilation_cache_dir is not None  # type: ignore[attr-defined]
    if is_staged() or is_traced(arguments) or (cached and not kernels.is_loaded()):
        return run(None)
    number = np.int32(next(_numbers) % (2**31 - 1) + 1)
    contexts = [setting(setting.value) for setting in _LOCAL_SETTINGS]
    mesh, op_by_op = jax.sharding.get_mesh(), jax.config.jax_disable_jit  # type: ignore[attr-defined]

    def work(_: None) -> Result:
        with contextlib.ExitStack() as stack:
            for context in (*contexts, jax.disable_jit(op_by_op)):
                stack.enter_context(context)
            if not mesh.empty:
                stack.enter_context(jax.set_mesh(mesh))
            result = jax.block_until_ready(run(number))
            jax.effects_barrier()
            return result

    try:
        # Only the main thread hears signals.
        (result,) = workers.results(
            work, [None], threading.current_thread() is threading.main_thread()
        )
        return result
    except BaseException:
        _interrupted.add(int(number))
        if kernels.is_loaded():
            kernels.run("interrupt", [], number)
        raise


def _ask(number: Array, anchor: Any) -> Array:
    if kernels.is_loaded():
        return kernels.call("interrupted", [_ANSWER], number, anchor)[0]

    def look_up(number: Any, _: Any) -> np.bool:
        return np.bool(int(number) in _interrupted)

    return jax.pure_callback(look_up, _ANSWER, number, anchor, vmap_method="sequential")


def interrupted(number: Array | None, anchor: Array) -> Array | np.bool:
    """Whether to stop. `anchor` is a scalar that changes, lest XLA ask once for a whole loop."""
    if number is None:
        return np.False_
    if not xp.is_jax(number, anchor):
        return _ask(number, anchor)
    return lax.platform_dependent(number, anchor, cpu=_ask, default=lambda *_: np.False_)
