"""The sparse primal point that belongs to a dual iterate."""

import functools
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
    """X, with the zeros and ties that W calls for, then moved onto the active rows.

    Nearly dependent rows can turn a tiny miss into a large move. A `leniency` of 1 or more leaves
    such misses alone, as a few steps without the Gram matrix never find them; and it keeps entries
    that are that many times smaller.
    """
    penalty, W, X = dual.in_metric(problem, iterate.X).penalty, iterate.point.W, iterate.X
    lenient = 1 if leniency is None else xp.maximum(leniency, 1)
    if penalty.is_box:
        X = V = penalty.thinned(W, X, lenient * dual.stride(problem, X), problem.layout.on_diagonal)
    else:
        X = penalty.shrink(V := X + W / penalty.stride)
    if (given := problem.rows) is None:
        return X
    root = dual.root(problem, iterate.X) if penalty.is_box else penalty.stride**-0.5
    weight = xp.where((X != 0) | penalty.lasso.absent, root, 0)
    rows, active = given.weighted(weight), None
    shared = None if given.signs is not None and gram.is_sparse(rows) else gram.cheap(rows)
    if given.signs is not None:
        stiffness = lenient * xp.mean(problem.layout.diag(iterate.X)) ** 2
        active = given.active(iterate.point.y, iterate.gradient.y / stiffness)

    def correct(_: Array, old: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """If the penalty is no box, X moves by way of the prox, so that its face stays exact."""
        V, X, active = old
        target, own = dual.gradient(problem, X).y, rows if penalty.is_box else given.weighted(root)
        if active is not None:
            active |= given.missed(-target) != 0
            target, own = xp.where(active, target, 0), own.only(active)
        exact = shared or gram.cheap(rows.only(active))

        def inverse(v: Array) -> Array:
            if leniency is None:
                return exact(v)
            return xp.cond(leniency < 1, lambda: exact(v), lambda: v / xp.max(root) ** 2)

        # A row of unit weighted norm cannot be met more closely than this.
        solve = functools.partial(_least_change, own, inverse, target, problem.eps**2 / 16)
        if penalty.is_box:
            return V, X + weight * solve(lambda E: E), active
        across = penalty.face(penalty.stride * (V - X), X, X.dtype).across
        V = V + root * solve(lambda E: across(root * E) / root)
        return V, penalty.shrink(V), active

    X = xp.fori_loop(CORRECTIONS, correct, (V, X, active))[1]
    return xp.where(abs(X) <= 8 * problem.resolution * root, 0, X) if penalty.is_box else X


class _Descent(NamedTuple):
    V: Array
    residual: Array
    weighted: Array  # the residual, times the inverse Gram matrix
    direction: Array
    size: Array  # of the last gradient, squared
    steps: Array


def _least_change(rows: Rows, inverse: Linear, target: Array, floor: float, face: Linear) -> Array:
    """The least V with A(face(V)) = target, by CGLS, which is safe on dependent and empty rows."""
    eps, weighted = rows.resolution, inverse(target)
    enough = xp.maximum(eps * rows.layout.sum(target * weighted), floor)

    def step(old: _Descent) -> _Descent:
        steepest = face(rows.adjoint(old.weighted))
        size = rows.layout.dot(steepest, steepest)
        direction = steepest + size / old.size * old.direction
        image = rows.apply(face(direction))
        pull = inverse(image)
        # What is left may be only the rounding of dependent rows, and a step would blow that up.
        gain, curvature = rows.layout.sums(old.residual * pull, image * pull)
        length = xp.where(size > enough, gain / curvature, 0)
        residual, weighted = old.residual - length * image, old.weighted - length * pull
        return _Descent(
            old.V + length * direction, residual, weighted, direction, size, old.steps + 1
        )

    def unfinished(now: _Descent) -> Array:
        return (now.size > enough) & (now.steps < MAX_CORRECTION_STEPS)

    zero = xp.zeros_like(rows.gain)
    first = _Descent(zero, target, weighted, zero, target.dtype.type(np.inf), np.int32(0))
    return xp.nan_to_num(xp.while_loop(unfinished, step, first).V, posinf=0, neginf=0)
