"""Preconditioned conjugate gradients on pytrees.

`jax.scipy.sparse.linalg.cg` reports neither its iterations nor its residual, and has one rule for
stopping.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax


class System(NamedTuple):
    product: Callable[[Any], Any]  # symmetric and semidefinite
    precondition: Callable[[Any], Any]  # likewise; it may be an iteration itself
    inner: Callable[[Any, Any], Array]


class State(NamedTuple):
    solution: Any
    residual: Any
    direction: Any
    size: Array  # of the residual, squared, in the preconditioner's norm
    energy: Array  # of the solution, squared, in the norm of the product
    steps: Array


def add(a: Any, factor: Array | float, b: Any) -> Any:
    return jax.tree.map(lambda u, v: u + factor * v, a, b)


def start(system: System, right: Any) -> State:
    z = system.precondition(right)
    size = system.inner(right, z)
    return State(jax.tree.map(jnp.zeros_like, right), right, z, size, 0 * size, jnp.int32(0))


def run(system: System, first: State, unfinished: Callable[[State], Array]) -> State:
    def step(old: State) -> State:
        image = system.product(old.direction)
        curvature = system.inner(old.direction, image)
        length = jnp.where(curvature > 0, old.size / curvature, 0)
        r = add(old.residual, -length, image)
        z = system.precondition(r)
        size = jnp.where(curvature > 0, system.inner(r, z), 0)
        # This form of the usual size / old.size allows for a preconditioner that varies.
        direction = add(z, -system.inner(z, image) / curvature, old.direction)
        solution = add(old.solution, length, old.direction)
        return State(solution, r, direction, size, old.energy + length * old.size, old.steps + 1)

    return lax.while_loop(unfinished, step, first)
