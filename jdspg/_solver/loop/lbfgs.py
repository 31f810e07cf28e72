"""Limited-memory BFGS on the entries that are free now, whichever were free for older pairs.

An entry is free where `metric` is positive. `mixed` holds the gradient there, and elsewhere a step
that the recursion leaves alone. If the penalty is no box, all entries count as free. Its steps are
those of W + t S, of which W takes the part along a face, so the recursion sees that part of each
gradient.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jdspg._machine.kernels import Like
from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array, State
from jdspg._problem import twins
from jdspg._problem.penalties.extra import Linear
from jdspg._problem.point import Point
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

    def slot(self, age: Array) -> Array:
        return (self.newest - age.astype(np.int32)) % self.capacity

    def of_age(self, age: Array) -> Pair:
        return jax.tree.map(lambda ring: ring[self.slot(age)], self.pairs)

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


def _on_free(pair: Pair, metric: Array) -> Pair:
    return Pair(*(Point(part.y, xp.where(metric > 0, part.W, 0)) for part in pair))


def _add(a: State, factor: Array, b: State) -> State:
    # A pair may hold NaN, which a zero factor must not let through.
    moved = jax.tree.map(lambda u, v: u + factor.astype(u.dtype) * v, a, b)
    return xp.choose(factor == 0, a, moved)


def _each_pair(problem: Problem, history: History, visit: Callable, state: Any) -> Any:
    """A loop of a fixed length has no test to wait for."""
    if history.capacity == 1 and problem.layout.traced:
        return xp.choose(history.usable > 0, visit(np.int32(0), state), state)
    if not problem.route.waits:
        return xp.fori_loop(history.usable, visit, state)
    indices = np.arange(history.capacity, dtype=np.int32)
    return xp.scan(lambda old, k: xp.choose(k < history.usable, visit(k, old), old), state, indices)


def with_drops(problem: Problem, history: History, function: Linear) -> History:
    """With `function` applied to the part in W of each."""
    step, (y, drops) = history.pairs.step, history.pairs.drop[:2]

    def visit(age: Array, ring: Array) -> Array:
        return xp.put(ring, slot := history.slot(age), function(xp.item(drops, slot)))

    ring = _each_pair(problem, history, visit, problem.layout.zeros_like(drops))
    return history._replace(pairs=Pair(step, Point(y, ring)))


def less_drops(problem: Problem, history: History, weights: Array, W: Array) -> Array:
    """The part in W of what `backward` would give, for other drops that had these weights."""

    def visit(age: Array, rest: Array) -> Array:
        return _add(rest, -weights[age, 1], xp.item(history.pairs.drop.W, history.slot(age)))

    return _each_pair(problem, history, visit, W)


@twin(twins.backward, any_penalty=True)
def backward(
    problem: Problem, history: History, metric: Array, mixed: Point
) -> tuple[Point, Array]:
    """From the newest pair to the oldest: the vector to precondition, and the pairs' weights."""

    def visit(age: Array, old: _Descent) -> _Descent:
        step, drop = _on_free(history.of_age(age), metric)
        curvature, along = problem.inner(step, drop), problem.inner(step, old.q)
        weights = xp.where(curvature > 0, xp.stack([1 / curvature, along / curvature]), 0)
        return _Descent(_add(old.q, -weights[1], drop), xp.put(old.weights, age, weights))

    first = _Descent(mixed, problem.layout.arrays.zeros((history.capacity, 2), mixed.y.dtype))
    return _each_pair(problem, history, visit, first)


@twin(twins.forward, any_penalty=True)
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
        step, drop = _on_free(history.of_age(age), metric)
        inverse_curvature, share = weights[age]
        factor = share - inverse_curvature * problem.inner(drop, q)
        return _add(q, xp.where(inverse_curvature > 0, factor, 0), step)

    W = xp.where(metric > 0, alpha.astype(guess.W.dtype) * guess.W, mixed.W)
    return _each_pair(problem, history, visit, Point(alpha * guess.y, W))
