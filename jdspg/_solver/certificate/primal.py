"""The sparse primal point that belongs to a dual iterate."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array
from jdspg._problem import dual, gram
from jdspg._problem.dual import Iterate
from jdspg._problem.rows import Rows
from jdspg._problem.scaled import Problem

MAX_CORRECTION_STEPS = 200
# A correction is good only to a share of its own size, so it leaves specks where the constraints
# force zeros. Each of the next ones shrinks them by that share again.
CORRECTIONS = 3


def sparse_primal(problem: Problem, iterate: Iterate, leniency: Array | None) -> Array:
    """X, zeroed where W stays inside its box, then moved onto A(X) = b.

    Nearly dependent rows can turn a tiny miss into a large move. A `leniency` of 1 or more leaves
    such misses alone, as a few steps without the Gram matrix never find them; and it keeps entries
    that are that many times smaller.
    """
    stride = dual.stride(problem, iterate.X)
    stride = stride if leniency is None else xp.maximum(leniency, 1) * stride
    X = problem.penalty.thinned(iterate.point.W, iterate.X, stride, problem.layout.on_diagonal)
    if problem.rows is None:
        return X
    root = dual.root(problem, iterate.X)
    weight = xp.where((X != 0) | problem.penalty.absent, root, 0)
    rows = problem.rows.weighted(weight)
    exact = gram.cheap(rows)

    def inverse(v: Array) -> Array:
        if leniency is None:
            return exact(v)
        return xp.cond(leniency < 1, lambda: exact(v), lambda: v / xp.max(root) ** 2)

    # A row of unit weighted norm cannot be met more closely than this.
    floor = problem.eps**2 / 16

    def correct(_: Array, X: Array) -> Array:
        return X + weight * _least_change(rows, inverse, dual.gradient(problem, X).y, floor)

    X = xp.fori_loop(CORRECTIONS, correct, X)
    return xp.where(abs(X) <= 8 * problem.resolution * root, 0, X)


class _Descent(NamedTuple):
    V: Array
    residual: Array
    weighted: Array  # the residual, times the inverse Gram matrix
    direction: Array
    size: Array  # of the last gradient, squared
    steps: Array


def _least_change(
    rows: Rows, inverse: Callable[[Array], Array], target: Array, floor: float
) -> Array:
    """The smallest V with A(V) = target, by CGLS, which is safe on dependent and empty rows."""
    eps, weighted = rows.resolution, inverse(target)
    enough = xp.maximum(eps * xp.sum(target * weighted), floor)

    def step(old: _Descent) -> _Descent:
        steepest = rows.adjoint(old.weighted)
        size = rows.layout.dot(steepest, steepest)
        direction = steepest + size / old.size * old.direction
        image = rows.apply(direction)
        pull = inverse(image)
        # What is left may be only the rounding of dependent rows, and a step would blow that up.
        length = xp.where(size > enough, xp.sum(old.residual * pull) / xp.sum(image * pull), 0)
        residual, weighted = old.residual - length * image, old.weighted - length * pull
        return _Descent(
            old.V + length * direction, residual, weighted, direction, size, old.steps + 1
        )

    def unfinished(now: _Descent) -> Array:
        return (now.size > enough) & (now.steps < MAX_CORRECTION_STEPS)

    zero = xp.zeros_like(rows.gain)
    first = _Descent(zero, target, weighted, zero, target.dtype.type(np.inf), np.int32(0))
    return xp.nan_to_num(xp.while_loop(unfinished, step, first).V, posinf=0, neginf=0)
