"""Calling NumPy code on XLA's buffers from compiled code, without copies."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.experimental.buffer_callback import buffer_callback


def on_cpu(
    function: Callable[..., None], results: Any, *operands: Array, elsewhere: Callable[[], Any]
) -> Any:
    """Have `function(*outputs, *operands)` fill arrays shaped like `results`.

    Code that is lowered for another platform takes `elsewhere()` instead.
    """
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), results)
    leaves, tree = jax.tree.flatten(shapes)

    def fill(_context: Any, outputs: list, *inputs: Any) -> None:
        with np.errstate(all="ignore"):
            function(*map(np.asarray, (*outputs, *inputs)))

    def call() -> Any:
        return jax.tree.unflatten(
            tree, buffer_callback(fill, leaves, vmap_method="sequential")(*operands)
        )

    return lax.platform_dependent(cpu=call, default=elsewhere)
