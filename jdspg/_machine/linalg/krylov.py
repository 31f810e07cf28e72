"""Preconditioned conjugate gradients on pytrees.

`jax.scipy.sparse.linalg.cg` reports neither its iterations nor its residual, and has one rule for
stopping.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array


class System(NamedTuple):
    product: Callable[..., Any]  # symmetric and semidefinite
    precondition: Callable[[Any], Any]  # likewise; it may be an iteration itself
    inner: Callable[[Any, Any], Array]


class State(NamedTuple):
    solution: Any
    residual: Any
    direction: Any
    size: Array  # of the residual, squared, in the preconditioner's norm
    first_size: Array
    least_size: Array
    energy: Array  # of the solution, squared, in the norm of the product
    steps: Array


def inner(a: Array, b: Array) -> Array:
    """Unlike `vdot`, it keeps all its digits on a GPU."""
    return xp.sum(a * b)


def add(a: Any, factor: Array, b: Any) -> Any:
    return jax.tree.map(lambda u, v: u + factor * v, a, b)


def solve(
    system: System,
    right: Any,
    unfinished: Callable[[State], Array],
    start: Any = None,
    is_zero: Array = np.True_,
) -> State:
    """From a `start`, unless that `is_zero`, the `solution` is what must be added to that.

    The first pass only finds the residual and preconditions it, so that each is compiled once.
    """

    def step(old: State) -> State:
        first = old.steps < 0
        image = xp.cond(
            first & is_zero, lambda: old.direction, lambda: system.product(old.direction)
        )
        curvature = system.inner(old.direction, image)
        inverse = xp.where((curvature > 0) & ~first, 1 / curvature, 0)
        r = add(old.residual, xp.where(first, -1, -old.size * inverse), image)
        z = system.precondition(r)
        size = xp.where(first | (curvature > 0), system.inner(r, z), 0)
        return State(
            solution=add(old.solution, old.size * inverse, old.direction),
            residual=r,
            # This form of the usual size / old.size allows for a preconditioner that varies.
            direction=add(z, -system.inner(z, image) * inverse, old.direction),
            size=size,
            first_size=xp.where(first, size, old.first_size),
            least_size=xp.where(first, size, xp.minimum(size, old.least_size)),
            energy=old.energy + old.size**2 * inverse,
            steps=old.steps + 1,
        )

    zero = jax.tree.leaves(right)[0].dtype.type(0)
    zeros = jax.tree.map(xp.zeros_like, right)
    direction = zeros if start is None else start
    first = State(zeros, right, direction, zero, zero, zero, zero, np.int32(-1))
    return xp.while_loop(lambda now: (now.steps < 0) | unfinished(now), step, first)
