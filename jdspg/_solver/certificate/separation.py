"""A direct search for the hyperplane that separates a problem from solvability.

Under general constraints the loop's iterates run away too slowly to prove much: the barrier gets
ever worse conditioned as they go. This drops the barrier and minimises the squared negative part of
Z = C + W - A'y, by accelerated projected gradients. It costs an eigendecomposition per step, so it
runs only on suspicion.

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
from jdspg._problem.gram import invert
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
    assert rows is not None
    gram = invert(rows)
    normal = gram(b) / xp.sum(b * gram(b)) if hold_b_y else 0

    def power_step(_: int, v: Array) -> Array:
        return gram(rows.apply(rows.adjoint(v / _norm(v))))

    # The gradient's Lipschitz constant is 1 from W, and about 1 from y in the metric of `gram`.
    v = xp.fori_loop(POWER_STEPS, power_step, xp.cos(layout.arrays.arange(len(b), dtype=b.dtype)))
    length = 1 / (1 + 1.2 * xp.fmax(_norm(v), 1))

    def step(state: _State) -> _State:
        previous, ahead, age, _, count, kept = state
        Z, inside = dual.slack_matrix(problem, ahead), layout.outer(kept.astype(b.dtype)) > 0
        values, basis = layout.eigenpairs(xp.where(inside, Z, 0))
        D = layout.compose(basis, xp.maximum(-values, 0))
        size = layout.diag(Z if hold_b_y else D)
        kept = xp.where(count == steps // 3, size > FADED * xp.max(size), kept)
        D = xp.where(inside, D, -Z if hold_b_y else 0)
        dy = -gram(rows.apply(D))
        y = ahead.y + length * (dy - normal * xp.sum(b * dy))
        new = Point(y, problem.penalty.lasso.project(ahead.W + length * D))
        move = dual.difference(new, previous)
        # Momentum restarts when it points uphill.
        uphill = layout.dot(D, dual.linear_part(problem, move)) < 0
        age = xp.where(uphill, 0, age + 1)
        further = jax.tree.map(lambda p, m: p + age / (age + 3) * m, new, move)
        count = xp.where(interrupted(problem.interrupt, count), steps, count + 1)
        return _State(new, further, age, proves(ahead, D), count, kept)

    age, everything = xp.zeros_like(problem.mu), layout.arrays.ones(layout.n, bool)
    first = _State(point, point, age, np.False_, np.int32(0), everything)
    return xp.while_loop(lambda state: ~state.proved & (state.steps < steps), step, first).proved
