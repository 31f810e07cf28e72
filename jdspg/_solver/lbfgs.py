"""Limited-memory BFGS on the entries that are free now, whichever were free for older pairs."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._linalg.layout import Layout, Piece
from .problem import Point, Problem

# With the preconditioner, one pair does as well as six on well-posed problems, and every pair costs
# passes over the matrices. More are used only once a solve has proved to be slow.
STEPS_WITH_ONE_PAIR = 20
MANY_PAIRS, LARGEST_SIZE_FOR_MANY = 24, 150
PAIRS_WITH_CONSTRAINTS = 6


class History(NamedTuple):
    """Steps, and the drops in the gradient over them: one pair, or a ring along a leading axis."""

    steps: Point
    drops: Point
    newest: Array
    usable: Array

    @property
    def is_ring(self) -> bool:
        return self.steps.W.ndim == 2


class Lazy(NamedTuple):
    """A `Point` whose W is computed piece by piece where it is used, not stored."""

    y: Array
    W: Callable[[Piece], Array]


def dtype(problem: Problem) -> np.dtype:
    """A direction needs few digits, so large problems save the memory traffic."""
    return problem.C.dtype if problem.n <= LARGEST_SIZE_FOR_MANY else np.dtype(np.float32)


def empty(problem: Problem) -> History:
    ring = () if problem.rows is None else (PAIRS_WITH_CONSTRAINTS,)
    ring = (MANY_PAIRS,) if problem.n <= LARGEST_SIZE_FOR_MANY else ring
    y = jnp.zeros(ring + problem.b.shape, problem.b.dtype)
    blank = Point(y, jnp.zeros(ring + problem.C.shape, dtype(problem)))
    return History(blank, blank, jnp.int32(0), jnp.int32(0))


def remember(history: History, step: Point, drop: Point, keep: Array, age: Array) -> History:
    """Add a pair, or forget everything unless `keep`."""
    if not history.is_ring:
        return History(step, drop, history.newest, keep.astype(jnp.int32))
    capacity = len(history.steps.W)
    slot = (history.newest + 1) % capacity
    steps, drops = jax.tree.map(
        lambda ring, vector: lax.dynamic_update_index_in_dim(ring, vector, slot, 0),
        history[:2],
        (step, drop),
    )
    usable = jnp.minimum(history.usable + 1, jnp.where(age < STEPS_WITH_ONE_PAIR, 1, capacity))
    return History(steps, drops, slot, jnp.where(keep, usable, 0))


def direction(
    layout: Layout,
    history: History,
    gradient: Point,
    free: Callable[[Piece], Array],
    first_guess: Callable[[Lazy], Lazy],
) -> Lazy:
    """The two-loop recursion. Only the free entries of the result mean anything."""

    def lazy(vector: Point) -> Lazy:
        return Lazy(vector.y, lambda piece: jnp.where(free(piece), piece(vector.W), 0))

    def stored(vector: Lazy) -> Point:
        return Point(vector.y, layout.map(vector.W))

    def inner(a: Lazy, *others: Lazy) -> list[Array]:
        sums = layout.sum(lambda piece: [a.W(piece) * b.W(piece) for b in others])
        return [jnp.sum(a.y * b.y) + s.astype(a.y.dtype) for b, s in zip(others, sums, strict=True)]

    def add(a: Lazy, factor: Array, b: Lazy) -> Lazy:
        # The pair of a failed search may hold NaN, which a zero factor must not let through.
        def combine(u: Array, v: Array) -> Array:
            return jnp.where(factor == 0, u, u + factor.astype(u.dtype) * v)

        return Lazy(combine(a.y, b.y), lambda piece: combine(a.W(piece), b.W(piece)))

    def backward(step: Lazy, drop: Lazy, q: Lazy) -> tuple[Lazy, Array]:
        curvature, along = inner(step, drop, q)
        usable = (curvature > 0) & (history.usable > 0)
        saved = jnp.where(usable, jnp.stack([1 / curvature, along / curvature]), 0)
        return add(q, -saved[1], drop), saved

    def forward(step: Lazy, drop: Lazy, q: Lazy, saved: Array) -> Lazy:
        return add(q, jnp.where(saved[0] > 0, saved[1] - saved[0] * inner(drop, q)[0], 0), step)

    if not history.is_ring:
        step, drop = lazy(history.steps), lazy(history.drops)
        q, saved = backward(step, drop, lazy(gradient))
        return forward(step, drop, first_guess(q), saved)

    capacity = len(history.steps.W)

    def pair(age: Array) -> tuple[Lazy, Lazy]:
        slot = (history.newest - age) % capacity
        step, drop = jax.tree.map(
            lambda ring: lax.dynamic_index_in_dim(ring, slot, 0, False), history[:2]
        )
        return lazy(step), lazy(drop)

    def older(age: Array, state: tuple[Point, Array]) -> tuple[Point, Array]:
        q, saved = backward(*pair(age), lazy(state[0]))
        return stored(q), lax.dynamic_update_index_in_dim(state[1], saved, age, 0)

    def newer(index: Array, q: Point) -> Point:
        age = history.usable - 1 - index
        return stored(forward(*pair(age), lazy(q), table[age]))

    table = jnp.zeros((capacity, 2), gradient.y.dtype)
    point, table = lax.fori_loop(0, history.usable, older, (gradient, table))
    return lazy(lax.fori_loop(0, history.usable, newer, stored(first_guess(lazy(point)))))
