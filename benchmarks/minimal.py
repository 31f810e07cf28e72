"""The least that a JAX user would write by hand: a yardstick for accelerators and compile time.

It takes spectral projected gradient steps on the dual of the plain lasso, from W = 0. So C must be
definite. Its X has no exact zeros, and it proves nothing.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

MAX_STEPS, MAX_HALVINGS = 500, 10


class State(NamedTuple):
    W: Array
    X: Array  # inv(C + W), which is the gradient
    length: Array
    steps: Array


def solve(C: Array, rho: Array, optimum: Array, error: Array) -> State:
    """Told the `optimum`, it stops at the first X that is within this Frobenius distance of it."""

    def value(W: Array) -> Array:
        return 2 * jnp.sum(jnp.log(jnp.diagonal(jnp.linalg.cholesky(C + W))))

    def step(old: State) -> State:
        move = jnp.clip(old.W + old.length * old.X, -rho, rho) - old.W
        level, slope = value(old.W), jnp.vdot(old.X, move)

        def too_long(share: Array) -> Array:
            rises = value(old.W + share * move) >= level + 1e-4 * share * slope
            return ~rises & (share > 0.5**MAX_HALVINGS)

        move *= lax.while_loop(too_long, lambda share: share / 2, jnp.ones_like(level))
        X = jnp.linalg.inv(C + old.W + move)
        length = jnp.vdot(move, move) / jnp.vdot(move, old.X - X)
        return State(old.W + move, X, length, old.steps + 1)

    def unfinished(now: State) -> Array:
        return (jnp.linalg.norm(now.X - optimum) > error) & (now.steps < MAX_STEPS)

    first = State(jnp.zeros_like(C), jnp.linalg.inv(C), jnp.ones((), C.dtype), jnp.int32(0))
    return lax.while_loop(unfinished, step, first)
