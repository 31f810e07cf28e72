"""Working on float32 problems in float64, whatever JAX's x64 setting.

float32 can hold many answers that it cannot compute: an inverse loses as many digits as the
condition number has. On the CPU the wider type costs little, since the loop inverts in float32
while that is accurate enough. Certificates are of the answer as rounded to float32.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._constraints.forms import Traced
from .._constraints.public import Constraints
from .._runtime.routes import Route
from .data import Data

# Beyond this, float32 is likelier to have been chosen for its memory than by default.
MAX_WIDENED = 4000


def applies(route: Route, n: int, dtype: np.dtype, constraints: Constraints | None) -> bool:
    form = None if constraints is None else constraints._form
    traceable = not isinstance(form, Traced) or form.wide is not None
    return route.float64 and dtype == np.float32 and n <= MAX_WIDENED and traceable


def widen(tree: Any) -> Any:
    def convert(leaf: Any) -> Any:
        if isinstance(leaf, Traced):
            return leaf.wide
        return leaf.astype(np.float64) if getattr(leaf, "dtype", None) == np.float32 else leaf

    return jax.tree.map(convert, tree, is_leaf=lambda node: isinstance(node, Traced))


def narrow(tree: Any) -> Any:
    return jax.tree.map(lambda a: a.astype(np.float32) if a.dtype == np.float64 else a, tree)


def widened(stage: Callable[..., Any]) -> Callable[..., Any]:
    """For a function of a route, a `Data` and more."""

    @functools.wraps(stage)
    def run(route: Route, data: Data, *rest: Any) -> Any:
        if not applies(route, data.n, data.C.dtype, data.constraints):
            return stage(route, data, *rest)
        return narrow(stage(route, widen(data)._replace(widened=()), *widen(rest)))

    return run
