"""One step of the method of multipliers: the finish for a penalty that is no box.

For the present (y, W) and a large stride t, it minimises over X

    Tr(C X) - logdet X + min_S [P(S) + Tr(W (X - S)) + t |X - S|^2 / 2] + the like for the rows.

That is smooth and finite for every definite X, so it needs no feasible start. Its gradient is
C + W' - A'y' - inv(X), where (y', W') is what a step of length t from (y, W) gives. At the minimum
that is the next dual point.

Newton's method finds the minimum, with a dense matrix, so this is for small problems. It works in
the coordinates dX = L'Y L for X = L'L, in which the Hessian of logdet is the identity.
"""

from typing import NamedTuple

import numpy as np

from jdspg._machine.linalg.routines import cholesky, eigh, matmul
from jdspg._machine.runtime import xp
from jdspg._machine.runtime.interrupts import interrupted
from jdspg._machine.runtime.xp import Array
from jdspg._problem import dual
from jdspg._problem.penalties.extra import Linear
from jdspg._problem.point import Point
from jdspg._problem.scaled import Problem

from . import linear
from .newton import RAY_MARGIN, TO_CONE

# Its matrices have n^4 / 4 entries, and m n^2 / 2.
MAX_VARIABLES, MAX_ROWS = 40, 40_000
# The strides are the loop's times a stiffness. It changes by this factor: up if the miss falls by
# less and so few Newton steps were needed, and down if they ran out.
GROWTH, FEW_NEWTON_STEPS = 5.0, 6
# Beyond this, rounding spoils the step.
MAX_STIFFNESS = 1e10
# A user's prox is differentiated by differences, whose error grows as its stiffness to the power
# 3 / 2. So that stays below this, while the rows' goes on.
MAX_OWN_STIFFNESS = 1e4
# A stride magnifies rounding in the dual point. So it falls once a step gains less than this.
SETTLED_GAIN = 1e-11
MAX_NEWTON_STEPS, MAX_BISECTIONS = 30, 60
# An X that has grown by this factor may be running away, and the evidence must be looked at.
RUNAWAY = 100.0


class State(NamedTuple):
    """With the fields of `newton.State` that the stage reads."""

    X: Array
    point: Point
    diagonal: Array  # mostly of the last X that was a minimum: it sets the strides
    stiffness: Array
    miss: Array  # of X, from S and from the rows
    ray: Array
    length: Array  # zero if the step has gained nothing, and otherwise one
    error: Array
    effort: linear.Effort


def start(problem: Problem, diagonal: Array) -> State:
    X, one = problem.layout.from_diagonal(diagonal), xp.ones_like(problem.mu)
    point = Point(xp.zeros_like(problem.b), xp.zeros_like(X), X, 0 * one)
    return State(X, point, diagonal, one, one * np.inf, X, one, one * np.inf, linear.no_effort())


class _Inner(NamedTuple):
    X: Array
    ray: Array
    decrement: Array  # Newton's, squared: about twice what is left to gain
    steps: Array


def matrix_of_rows(problem: Problem) -> Array:
    """A(X) is the packed X times this."""
    layout, dtype = problem.layout, problem.C.dtype
    if problem.rows is None:
        return None
    room = layout.arrays.zeros((layout.length, len(problem.b)), dtype)
    return _by_rows(problem.rows.apply, layout.arrays.eye(layout.length, dtype=dtype), room)


def _by_rows(function: Linear, M: Array, like: Array) -> Array:
    """One at a time, as a kernel or a user's prox takes no batch."""
    return xp.fori_loop(
        len(M), lambda k, done: xp.put(done, k, function(xp.item(M, k))), xp.zeros_like(like)
    )


def step(problem: Problem, A: Array, state: State) -> State:
    layout, rows, (y, W) = problem.layout, problem.rows, state.point[:2]
    most = MAX_STIFFNESS if problem.penalty.extra.trusted else MAX_OWN_STIFFNESS
    penalty = problem.penalty.in_metric(state.diagonal / xp.sqrt(xp.minimum(state.stiffness, most)))
    y_stride = xp.ones_like(y)
    if rows is not None:
        y_stride = (
            state.stiffness / rows.weighted(layout.outer(xp.sqrt(state.diagonal))).norms() ** 2
        )
    (i, j), counts = layout.entries(), xp.where(layout.on_diagonal, 1, 2).astype(W.dtype)
    basis = 1 / xp.sqrt(counts)  # scales each packed entry to a matrix of unit norm

    def moved(X: Array) -> Point:
        step = y_stride * dual.gradient(problem, X).y
        return penalty.point(y + dual.y_step(problem, y, step), W, X)

    def hessian(point: Point, T: Array) -> Array:
        """Of all but the logdet, between the matrices that are the rows of T."""
        face = penalty.face(point.W, point.S, T.dtype)
        images = _by_rows(lambda V: counts * penalty.stride * face.along(V), T, T)
        H = matmul(T, images.T)
        if rows is not None:
            strides = (
                y_stride if rows.signs is None else xp.where(rows.active(point.y, 0), y_stride, 0)
            )
            H += matmul((AT := matmul(T, A)) * strides[None], AT.T)
        return (H + H.T) / 2

    def newton(old: _Inner) -> _Inner:
        point, L = moved(old.X), cholesky(layout.unpack(old.X)).T
        T = (L[i][:, i] * L[j][:, j] + L[j][:, i] * L[i][:, j]) * (counts * basis / 2)[:, None]
        slope = matmul(T, counts * dual.slack_matrix(problem, point)) - (2 - counts)
        values, vectors = eigh(hessian(point, T))
        u = -matmul(vectors, matmul(slope, vectors) / (1 + xp.maximum(values, 0)))
        dX, decrement, rates = matmul(u, T), -xp.sum(u * slope), eigh(layout.unpack(u * basis))[0]

        def slope_at(length: Array) -> Array:
            Z = dual.slack_matrix(problem, moved(old.X + length * dX))
            found = layout.dot(Z, dX) - xp.sum(rates / (1 + length * rates))
            return found / decrement

        X = old.X + _line_search(slope_at, 1 / xp.maximum(-rates[0] / TO_CONE, 1)) * dX
        ray = dX + (RAY_MARGIN - xp.minimum(rates[0], 0)) * old.X
        return _Inner(X, ray, decrement, old.steps + 1)

    def runs_away(X: Array) -> Array:
        return layout.largest(X) > RUNAWAY * layout.largest(state.X)

    enough = xp.clip(state.error * 1e-3, 1e4 * problem.eps * state.stiffness**0.5, 1e-2)

    def unfinished(now: _Inner) -> Array:
        going = ~runs_away(now.X) & ~interrupted(problem.interrupt, now.steps)
        return (now.decrement > enough) & going & (now.steps < MAX_NEWTON_STEPS)

    first = _Inner(state.X, state.ray, problem.mu * np.inf, np.int32(0))
    X, ray, decrement, steps = xp.while_loop(unfinished, newton, first)
    new, settled = moved(X), decrement <= enough
    gain = layout.dot(new.W - W, X - new.S) + xp.sum((new.y - y) ** 2 / y_stride)
    miss = xp.sqrt(abs(gain) / state.stiffness)
    rises = settled & ~(miss < state.miss / GROWTH) & (steps <= FEW_NEWTON_STEPS)
    failed = ~settled & ~runs_away(X)
    falls = failed | (settled & (abs(gain) < SETTLED_GAIN * problem.n))
    factor = xp.where(falls, 1 / GROWTH, xp.where(rises, GROWTH, xp.ones_like(miss)))
    # Under rows or bounds that cannot be met, the miss stays.
    stuck = ((state.stiffness >= MAX_STIFFNESS) | (steps > FEW_NEWTON_STEPS)) & ~(
        miss < 0.99 * state.miss
    )
    # If X has grown far, even the least stiffness is too much in the units that it had. Those
    # follow only half way, as under an indefinite C too little lets X run away.
    stuck |= (too_stiff := failed & (state.stiffness == 1))
    diagonal = xp.where(too_stiff, xp.sqrt(layout.diag(X) * state.diagonal), state.diagonal)
    return State(
        X=X,
        # Once more through the prox, with a stride that leaves less rounding.
        point=xp.choose(settled, dual.in_metric(problem, X).penalty.point(*new[:3]), state.point),
        diagonal=xp.where(settled, layout.diag(X), diagonal),
        stiffness=xp.clip(factor * state.stiffness, 1, MAX_STIFFNESS),
        miss=xp.where(settled, miss, state.miss),
        ray=ray,
        length=(~stuck).astype(X.dtype),
        error=gain + abs(decrement),
        effort=state.effort,
    )


def _line_search(slope_at: Linear, longest: Array) -> Array:
    """A length, by bisection. The slope starts at -1.

    It ends near the minimum, and so beyond the kink that the next Hessian must know of.
    """

    def halve(state: tuple) -> tuple:
        low, high, _, _, count = state
        length = xp.where(count == 0, high, (low + high) / 2)
        slope = slope_at(length)
        return (
            xp.where(slope < 0, length, low),
            xp.where(slope < 0, high, length),
            length,
            slope,
            count + 1,
        )

    def unfinished(state: tuple) -> Array:
        low, high, _, slope, count = state
        return (low < high) & ~(abs(slope) < 0.1) & (count < MAX_BISECTIONS)

    zero = xp.zeros_like(longest)
    low, _, length, slope, _ = xp.while_loop(
        unfinished, halve, (zero, longest, zero, zero - 1, np.int32(0))
    )
    return xp.where(abs(slope) < 0.1, length, low)
