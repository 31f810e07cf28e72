"""Limited-memory BFGS on the entries that are free now, whichever were free for older pairs.

An entry is free where `metric` is positive. `mixed` holds the gradient there, and elsewhere a step
that the recursion leaves alone. If the penalty is no box, a `Face` stands in for the metric, and
steps are those of W + t S, of which W takes the part along that face.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jdspg._machine.kernels import Like
from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array
from jdspg._problem import twins
from jdspg._problem.point import Point
from jdspg._problem.proximal import Face
from jdspg._problem.scaled import Problem
from jdspg._problem.twins import twin

# With the preconditioner, one pair does as well as six on well-posed problems, and every pair costs
# passes over the matrices. More are used only once a solve has proved to be slow.
STEPS_WITH_ONE_PAIR = 20
MANY_PAIRS, LARGEST_SIZE_FOR_MANY = 24, 150
# Under constraints, and on a layout with no preconditioner.
SOME_PAIRS = 6


class Pair(NamedTuple):
    step: Point  # s1
    drop: Point  # -s2, the fall in the gradient


class History(NamedTuple):
    pairs: Pair  # a ring along a leading axis
    newest: Array
    usable: Array

    @property
    def capacity(self) -> int:
        return len(self.pairs.step.W)

    def of_age(self, age: Array) -> Pair:
        slot = (self.newest - age.astype(np.int32)) % self.capacity
        return jax.tree.map(lambda ring: ring[slot], self.pairs)

    def latest(self) -> "History":
        """With the newest pair alone."""
        pairs = jax.tree.map(lambda part: part[None], self.of_age(np.int32(0)))
        return History(pairs, np.int32(0), xp.minimum(self.usable, 1))


class _Descent(NamedTuple):
    """What the first loop leaves: for each pair, 1 / (s . d) and its share of q."""

    q: Point
    weights: Array


def dtype(problem: Problem) -> np.dtype:
    """A direction needs few digits, so large problems save the memory traffic."""
    return problem.C.dtype if problem.layout.n <= LARGEST_SIZE_FOR_MANY else np.dtype(np.float32)


def empty(problem: Problem) -> History:
    capacity = 1 if problem.rows is None and problem.layout.preconditions else SOME_PAIRS
    capacity = MANY_PAIRS if problem.layout.n <= LARGEST_SIZE_FOR_MANY else capacity
    if not problem.penalty.is_box:
        capacity = 1 if problem.rows is None else SOME_PAIRS
    y = Like((capacity, *problem.b.shape), problem.b.dtype)
    W = Like((capacity, *problem.C.shape), dtype(problem))
    step, drop = (Point(*part) for part in problem.layout.zeros_like([(y, W), (y, W)]))
    return History(Pair(step, drop), np.int32(0), np.int32(0))


def remember(history: History, pair: Pair, keep: Array, age: Array) -> History:
    """Add a pair, or forget everything unless `keep`. The old history is used up."""
    if history.capacity == 1:
        pairs = jax.tree.map(lambda new: new[None], pair)
        return History(pairs, history.newest, keep.astype(np.int32))
    slot = xp.fmod(age, np.int32(history.capacity))
    pairs = jax.tree.map(lambda ring, new: xp.put_slice(ring, slot, new[None]), history.pairs, pair)
    limit = xp.where(age < STEPS_WITH_ONE_PAIR, np.int32(1), np.int32(history.capacity))
    return History(pairs, slot, xp.where(keep, xp.minimum(history.usable + 1, limit), 0))


def _on_free(vector: Point, metric: Array | Face, is_step: bool) -> Point:
    if not isinstance(metric, Face):
        return Point(vector.y, xp.where(metric > 0, vector.W, 0))
    return Point(vector.y, (metric.step_along if is_step else metric.along)(vector.W))


def _restricted(pair: Pair, metric: Array | Face, forward: bool) -> Pair:
    """Each loop takes the product with one of the two, and adds the other.

    Across a face, that other one carries the change in S.
    """
    step, drop = pair
    if not (isinstance(metric, Face) and forward):
        step = _on_free(step, metric, True)
    if not isinstance(metric, Face) or forward:
        drop = _on_free(drop, metric, False)
    return Pair(step, drop)


def _add(a: Point, factor: Array, b: Point) -> Point:
    # A pair may hold NaN, which a zero factor must not let through.
    return jax.tree.map(lambda u, v: xp.where(factor == 0, u, u + factor.astype(u.dtype) * v), a, b)


def _each_pair(problem: Problem, history: History, visit: Callable, state: Any) -> Any:
    """A loop of a fixed length has no test to wait for."""
    if not problem.route.waits:
        return xp.fori_loop(history.usable, visit, state)
    indices = np.arange(history.capacity, dtype=np.int32)
    return xp.scan(lambda old, k: xp.choose(k < history.usable, visit(k, old), old), state, indices)


@twin(twins.backward)
def backward(
    problem: Problem, history: History, metric: Array, mixed: Point
) -> tuple[Point, Array]:
    """From the newest pair to the oldest: the vector to precondition, and the pairs' weights."""

    def visit(age: Array, old: _Descent) -> _Descent:
        step, drop = _restricted(history.of_age(age), metric, False)
        curvature, along = problem.inner(step, drop), problem.inner(step, old.q)
        weights = xp.where(curvature > 0, xp.stack([1 / curvature, along / curvature]), 0)
        return _Descent(_add(old.q, -weights[1], drop), xp.put(old.weights, age, weights))

    first = _Descent(mixed, problem.layout.arrays.zeros((history.capacity, 2), mixed.y.dtype))
    return _each_pair(problem, history, visit, first)


@twin(twins.forward)
def forward(
    problem: Problem,
    history: History,
    metric: Array,
    mixed: Point,
    guess: Point,
    weights: Array,
    alpha: Array,
) -> Point:
    """And back, from alpha times the preconditioned vector: the direction."""

    def visit(index: Array, q: Point) -> Point:
        age = history.usable - 1 - index
        step, drop = _restricted(history.of_age(age), metric, True)
        inverse_curvature, share = weights[age]
        factor = share - inverse_curvature * problem.inner(drop, q)
        return _add(q, xp.where(inverse_curvature > 0, factor, 0), step)

    W = alpha.astype(guess.W.dtype) * guess.W
    W = W if isinstance(metric, Face) else xp.where(metric > 0, W, mixed.W)
    return _each_pair(problem, history, visit, Point(alpha * guess.y, W))
