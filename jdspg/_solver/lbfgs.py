"""Limited-memory BFGS on the entries that are free now, whichever were free when a pair was made."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .dual import Iterate, difference
from .problem import Point, Problem

# With the preconditioner, one pair does as well as six on well-posed problems, and every pair costs
# passes over the matrices. More are used only once a solve has proved to be slow.
STEPS_WITH_ONE_PAIR = 20
MANY_PAIRS, LARGEST_SIZE_FOR_MANY = 24, 150
PAIRS_WITH_CONSTRAINTS = 6


class History(NamedTuple):
    """A ring of steps, and of the drops in the gradient over them."""

    steps: Point
    drops: Point
    newest: Array
    usable: Array


def empty(problem: Problem) -> History:
    capacity = 1 if problem.rows is None else PAIRS_WITH_CONSTRAINTS
    capacity = MANY_PAIRS if problem.n <= LARGEST_SIZE_FOR_MANY else capacity
    blank = Point(*(jnp.zeros((capacity, *v.shape), v.dtype) for v in (problem.b, problem.C)))
    return History(blank, blank, jnp.int32(0), jnp.int32(0))


def remember(history: History, old: Iterate, new: Iterate, keep: Array, age: Array) -> History:
    """Add the pair from `old` to `new`, or forget everything unless `keep`."""
    capacity = len(history.steps.W)
    slot = (history.newest + 1) % capacity

    def store(ring: Point, vector: Point) -> Point:
        return jax.tree.map(
            lambda r, v: lax.dynamic_update_index_in_dim(r, v, slot, 0), ring, vector
        )

    usable = jnp.minimum(history.usable + 1, jnp.where(age < STEPS_WITH_ONE_PAIR, 1, capacity))
    return History(
        store(history.steps, difference(new.point, old.point)),
        store(history.drops, difference(old.gradient, new.gradient)),
        slot,
        jnp.where(keep, usable, 0),
    )


def direction(
    problem: Problem,
    history: History,
    gradient: Point,
    free: Array,
    first_guess: Callable[[Point], Point],
) -> Point:
    """The two-loop recursion. Only the free entries of the result mean anything."""
    capacity = len(history.steps.W)

    def masked(vector: Point) -> Point:
        return Point(vector.y, jnp.where(free, vector.W, 0))

    def pair(age: Array) -> tuple[Point, Point]:
        slot = (history.newest - age + capacity) % capacity
        step, drop = jax.tree.map(
            lambda ring: lax.dynamic_index_in_dim(ring, slot, keepdims=False), history[:2]
        )
        return masked(step), masked(drop)

    def add(vector: Point, factor: Array, other: Point) -> Point:
        return jax.tree.map(lambda v, o: v + factor * o, vector, other)

    def backward(age: Array, state: tuple[Point, Array]) -> tuple[Point, Array]:
        q, saved = state
        step, drop = pair(age)
        curvature = problem.inner(step, drop)
        weight = jnp.where((curvature > 0) & (age < history.usable), 1 / curvature, 0)
        share = weight * problem.inner(step, q)
        return add(q, -share, drop), saved.at[age].set(jnp.stack([weight, share]))

    def forward(index: Array, q: Point) -> Point:
        age = count - 1 - index
        step, drop = pair(age)
        return add(q, saved[age, 1] - saved[age, 0] * problem.inner(drop, q), step)

    # A static count lets XLA fuse the single pair with its neighbours.
    count = 1 if capacity == 1 else history.usable
    unroll = True if capacity == 1 else None
    saved = jnp.zeros((capacity, 2), gradient.W.dtype)
    q, saved = lax.fori_loop(0, count, backward, (masked(gradient), saved), unroll=unroll)
    return lax.fori_loop(0, count, forward, first_guess(q), unroll=unroll)
