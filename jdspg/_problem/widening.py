"""Working on float32 problems in float64, whatever JAX's x64 setting.

float32 can hold many answers that it cannot compute: an inverse loses as many digits as the
condition number has. The wider type costs little where the loop inverts in float32 while that is
accurate enough. Certificates are of the answer as rounded to float32, and of C as it was passed.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jdspg._machine.kinds import Tree
from jdspg._machine.runtime.captured import all_take_float64
from jdspg._machine.runtime.routes import Route

from .data import Data

# Beyond this, float32 is likelier to have been chosen for its memory than by default.
MAX_WIDENED = 4000


def applies(route: Route, data: Data) -> bool:
    wanted = data.C.dtype == np.float32 and (data.n <= MAX_WIDENED or data.exact is not None)
    return wanted and route.float64 and all_take_float64(data)


def widen(tree: Tree) -> Any:
    def convert(leaf: Any) -> Any:
        return leaf.astype(np.float64) if getattr(leaf, "dtype", None) == np.float32 else leaf

    return jax.tree.map(convert, tree)


def widen_data(data: Data) -> Data:
    """It keeps `exact`, which tells that C has more digits than the answer will."""
    return widen(data._replace(C=data.given_C))._replace(widened=())


def narrow(tree: Tree) -> Any:
    return jax.tree.map(lambda a: a.astype(np.float32) if a.dtype == np.float64 else a, tree)


def widened(stage: Callable[..., Any]) -> Callable[..., Any]:
    """For a function of a route, a `Data` and more."""

    @functools.wraps(stage)
    def run(route: Route, data: Data, *rest: Any) -> Any:
        if not applies(route, data):
            return stage(route, data, *rest)
        return narrow(stage(route, widen_data(data), *widen(rest)))

    return run
