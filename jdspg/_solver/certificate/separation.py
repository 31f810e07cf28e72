"""A direct search for the hyperplane that separates a problem from solvability.

Under general constraints or bounds, the loop's iterates run away too slowly to prove much: the
barrier gets ever worse conditioned as they go. This drops the barrier and minimises the squared
negative part of Z = C + W - A'y, by accelerated projected gradients. It costs an eigendecomposition
per step, so it runs only on suspicion.

A proof often involves only some of the variables, and the search then creeps towards it. So part
of the way through, it drops the variables that have faded and goes on with the rest.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jdspg._machine.runtime import xp
from jdspg._machine.runtime.interrupts import interrupted
from jdspg._machine.runtime.xp import Array
from jdspg._problem import dual
from jdspg._problem.gram import Diagonal, invert
from jdspg._problem.point import Point
from jdspg._problem.scaled import Problem

POWER_STEPS = 10
# A variable has faded when its diagonal entry is below this share of the largest.
FADED = 0.005


class _State(NamedTuple):
    point: Point
    ahead: Point  # the point, carried on by momentum
    age: Array  # of the momentum
    proved: Array
    steps: Array
    kept: Array  # the variables that have not faded


def _norm(v: Array) -> Array:
    return xp.sqrt(xp.sum(v * v))


def _metric(problem: Problem) -> tuple[Callable[[Array], Array], Array]:
    """That of the rows, and the longest gradient step that is safe in it."""
    if (rows := problem.rows) is None:
        return lambda v: v, 1.0
    # The signs of y can be kept by a clip only in a diagonal metric.
    gram = invert(rows) if rows.signs is None else Diagonal(rows.norms())

    def power_step(_: int, v: Array) -> Array:
        return gram(rows.apply(rows.adjoint(v / _norm(v))))

    # The gradient's Lipschitz constant is 1 from the matrix, and about 1 from y in that metric.
    first = xp.cos(problem.layout.arrays.arange(len(problem.b), dtype=problem.b.dtype))
    return gram.__call__, 1 / (
        1 + 1.2 * xp.fmax(_norm(xp.fori_loop(POWER_STEPS, power_step, first)), 1)
    )


def search(
    problem: Problem,
    point: Point,
    hold_b_y: bool,
    steps: Array,
    proves: Callable[[Point, Array], Array],
) -> Array:
    """Whether `proves(point, D)` comes true, where D is the move that would make Z semidefinite.

    With `hold_b_y`, b'y stays fixed and the proof is Z, which must vanish on dropped variables.
    Otherwise the proof is D, which vanishes there.
    """
    layout, rows, b = problem.layout, problem.rows, problem.b
    gram, length = _metric(problem)
    normal = gram(b) / xp.sum(b * gram(b)) if hold_b_y else 0
    if rows is not None and rows.signs is not None and hold_b_y:
        length = 1 / (1 / length + 1)

    def step(state: _State) -> _State:
        previous, ahead, age, _, count, kept = state
        Z, inside = dual.slack_matrix(problem, ahead), layout.outer(kept.astype(b.dtype)) > 0
        values, basis = layout.eigenpairs(xp.where(inside, Z, 0))
        D = layout.compose(basis, xp.maximum(-values, 0))
        size = layout.diag(Z if hold_b_y else D)
        kept = xp.where(count == steps // 3, size > FADED * xp.max(size), kept)
        D = xp.where(inside, D, -Z if hold_b_y else 0)
        y = ahead.y
        if rows is not None:
            dy = -gram(rows.apply(D))
            # A clip would undo a projection, so with inequalities a spring holds b'y.
            drift = xp.sum(b * (dy if rows.signs is None else y - point.y))
            y = rows.project(y + length * (dy - normal * drift))
        new = Point(y, problem.penalty.projected_step(ahead.W, length * D))
        move = dual.difference(new, previous)
        # Momentum restarts when it points uphill.
        uphill = layout.dot(D, dual.linear_part(problem, move)) < 0
        age = xp.where(uphill, 0, age + 1)
        further = jax.tree.map(lambda p, m: p + age / (age + 3) * m, new, move)
        # Once Z is semidefinite, there is nothing to separate.
        over = interrupted(problem.interrupt, count) | (not hold_b_y) & (
            values[0] > -(problem.eps**0.75)
        )
        count = xp.where(over, steps, count + 1)
        return _State(new, further, age, proves(ahead, D), count, kept)

    age, everything = xp.zeros_like(problem.mu), layout.arrays.ones(layout.n, bool)
    first = _State(point, point, age, np.False_, np.int32(0), everything)
    return xp.while_loop(lambda state: ~state.proved & (state.steps < steps), step, first).proved


def search_domain(
    problem: Problem, X: Array, steps: Array, proves: Callable[[Array, Array], Array]
) -> Array:
    """Whether `proves(y, D)` comes true, as X moves within the penalty's domain.

    It moves towards the cone and the rows. D would make it semidefinite, and y pulls it to the
    rows.
    """
    layout, (gram, length) = problem.layout, _metric(problem)

    def step(state: _State) -> _State:
        previous, ahead, age, _, count, _ = state
        values, basis = layout.eigenpairs(ahead.W)
        D = pull = layout.compose(basis, xp.maximum(-values, 0))
        y = ahead.y
        if (rows := problem.rows) is not None:
            y = gram(-rows.missed(rows.apply(ahead.W) - problem.b))
            pull = D + rows.adjoint(y)
        new = Point(y, problem.penalty.nearest(ahead.W, length * pull))
        age = xp.where(layout.dot(pull, new.W - previous.W) < 0, 0, age + 1)
        further = Point(y, new.W + age / (age + 3) * (new.W - previous.W))
        over = interrupted(problem.interrupt, count) | (
            layout.largest(abs(pull)) < problem.eps**0.75
        )
        count = xp.where(over, steps, count + 1)
        return _State(new, further, age, proves(y, D), count, None)

    start = Point(problem.b, X)
    first = _State(start, start, xp.zeros_like(problem.mu), np.False_, np.int32(0), None)
    return xp.while_loop(lambda state: ~state.proved & (state.steps < steps), step, first).proved
