"""Making Ctrl-C stop compiled code, which would otherwise run on in the background.

An eager call gives its program a number, and the program asks at each iteration whether that number
has been interrupted.
"""

import itertools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from .. import _native
from .._arrays import is_staged, is_traced
from .routes import Route, routed

Result = TypeVar("Result")

_ANSWER = jax.ShapeDtypeStruct((), bool)
_numbers = itertools.count()
_interrupted: set[int] = set()


def interruptible(run: Callable[[Any], Result], *arguments: Any) -> Result:
    """Wait for `run(number)`. The number is None if its `arguments` are being transformed."""
    # Without the kernels the question is a Python callback, which no persistent cache can hold.
    by_kernel = jax.default_backend() == "cpu" and _native.is_loaded()
    cached = jax.config.jax_compilation_cache_dir is not None  # type: ignore[attr-defined]
    if is_staged() or is_traced(arguments) or (cached and not by_kernel):
        return run(None)
    number = np.int32(next(_numbers) % (2**31 - 1) + 1)
    try:
        return jax.block_until_ready(run(number))
    except BaseException as error:
        _interrupted.add(int(number))
        if _native.is_loaded():
            _native.run("interrupt", [], number)
        # When the signal lands in a callback, JAX wraps it.
        if isinstance(error, jax.errors.JaxRuntimeError) and "KeyboardInterrupt" in str(error):
            raise KeyboardInterrupt from None
        raise


@routed
def _ask(route: Route, number: Array, anchor: Any) -> Array:
    if route.cpu and _native.is_loaded():
        return _native.call("interrupted", [_ANSWER], number, anchor)[0]

    def look_up(number: Any, _: Any) -> np.bool:
        return np.bool(int(number) in _interrupted)

    return jax.pure_callback(look_up, _ANSWER, number, anchor, vmap_method="sequential")


def interrupted(number: Array | None, anchor: Array) -> Array | np.bool:
    """Whether to stop. `anchor` is a scalar that changes, lest XLA ask once for a whole loop."""
    return np.False_ if number is None else _ask(number, anchor, pure_xla=True)
