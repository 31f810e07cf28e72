"""The sparse primal point that belongs to a dual iterate."""

from typing import NamedTuple

import numpy as np

from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array
from jdspg._problem import dual, gram
from jdspg._problem.dual import Iterate
from jdspg._problem.penalties.extra import Linear
from jdspg._problem.rows import Rows
from jdspg._problem.scaled import Problem

MAX_CORRECTION_STEPS = 200
# A correction is good only to a share of its own size, so it leaves specks where the constraints
# force zeros. Each of the next ones shrinks them by that share again.
CORRECTIONS = 3


def sparse_primal(problem: Problem, iterate: Iterate, leniency: Array | None) -> Array:
    """X, with the zeros and ties that W calls for, then moved onto A(X) = b.

    Nearly dependent rows can turn a tiny miss into a large move. A `leniency` of 1 or more leaves
    such misses alone, as a few steps without the Gram matrix never find them; and it keeps entries
    that are that many times smaller.
    """
    penalty, W, X = dual.in_metric(problem, iterate.X).penalty, iterate.point.W, iterate.X
    if penalty.is_box:
        stride = dual.stride(problem, X)
        stride = stride if leniency is None else xp.maximum(leniency, 1) * stride
        X = penalty.thinned(W, X, stride, problem.layout.on_diagonal)
    else:
        X = penalty.shrink(V := X + W / penalty.stride)
    if problem.rows is None:
        return X
    root = dual.root(problem, iterate.X) if penalty.is_box else penalty.stride**-0.5
    weight = xp.where((X != 0) | penalty.lasso.absent, root, 0)
    rows, whole = problem.rows.weighted(weight), problem.rows.weighted(root)
    exact = gram.cheap(rows)

    def inverse(v: Array) -> Array:
        if leniency is None:
            return exact(v)
        return xp.cond(leniency < 1, lambda: exact(v), lambda: v / xp.max(root) ** 2)

    def change(X: Array, rows: Rows, face: Linear) -> Array:
        # A row of unit weighted norm cannot be met more closely than the last argument.
        return _least_change(rows, face, inverse, dual.gradient(problem, X).y, problem.eps**2 / 16)

    if penalty.is_box:
        X = xp.fori_loop(CORRECTIONS, lambda _, X: X + weight * change(X, rows, lambda V: V), X)
        return xp.where(abs(X) <= 8 * problem.resolution * root, 0, X)

    def correct(_: Array, old: tuple[Array, Array]) -> tuple[Array, Array]:
        """By way of the prox, so that its zeros and ties stay exact."""
        V, X = old
        across = penalty.face(penalty.stride * (V - X), X).across
        V = V + root * change(X, whole, lambda E: across(root * E) / root)
        return V, penalty.shrink(V)

    return xp.fori_loop(CORRECTIONS, correct, (V, X))[1]


class _Descent(NamedTuple):
    V: Array
    residual: Array
    weighted: Array  # the residual, times the inverse Gram matrix
    direction: Array
    size: Array  # of the last gradient, squared
    steps: Array


def _least_change(rows: Rows, face: Linear, inverse: Linear, target: Array, floor: float) -> Array:
    """The least V with A(face(V)) = target, by CGLS, which is safe on dependent and empty rows."""
    eps, weighted = rows.resolution, inverse(target)
    enough = xp.maximum(eps * xp.sum(target * weighted), floor)

    def step(old: _Descent) -> _Descent:
        steepest = face(rows.adjoint(old.weighted))
        size = rows.layout.dot(steepest, steepest)
        direction = steepest + size / old.size * old.direction
        image = rows.apply(face(direction))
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
