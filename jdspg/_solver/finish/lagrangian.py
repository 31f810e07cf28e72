"""One step of the method of multipliers: the finish for a penalty that is no box.

For the present (y, W) and a large stride t, it minimises over X

    Tr(C X) - logdet X + min_S [P(S) + Tr(W (X - S)) + t |X - S|^2 / 2] + the like for the rows.

That is smooth and finite for every definite X, so it needs no feasible start. Its gradient is
C + W' - A'y' - inv(X), where (y', W') is what a step of length t from (y, W) gives. At the minimum
that is the next dual point (Rockafellar 1976).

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

MAX_VARIABLES = 40
# The strides are the loop's times a stiffness. It grows by this factor unless the miss falls by it.
GROWTH = 10.0
# Beyond this, rounding spoils the step.
MAX_STIFFNESS = 1e12
MAX_NEWTON_STEPS, MAX_BISECTIONS = 40, 60
# An X that has grown by this factor may be running away, and the evidence must be looked at.
RUNAWAY = 100.0


class State(NamedTuple):
    """With the fields of `newton.State` that the stage reads."""

    X: Array
    point: Point
    diagonal: Array  # of the last X that was a minimum: it sets the strides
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


def step(problem: Problem, state: State) -> State:
    layout, rows, (y, W) = problem.layout, problem.rows, state.point[:2]
    penalty = problem.penalty.in_metric(state.diagonal / xp.sqrt(state.stiffness))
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
        face = penalty.face(point.W, point.S)
        active = rows and (rows.signs is None or rows.active(point.y, 0))

        def add_row(k: Array, images: Array) -> Array:
            image = penalty.stride * face.along(xp.item(T, k))
            if rows is not None:
                image += rows.adjoint(xp.where(active, y_stride * rows.apply(xp.item(T, k)), 0))
            return xp.put(images, k, counts * image)

        H = matmul(T, xp.fori_loop(len(T), add_row, xp.zeros_like(T)).T)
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

    def unfinished(now: _Inner) -> Array:
        rough = now.decrement > xp.clip(state.error * 1e-4, 1e4 * problem.eps, 1e-3)
        going = ~runs_away(now.X) & ~interrupted(problem.interrupt, now.steps)
        return rough & going & (now.steps < MAX_NEWTON_STEPS)

    first = _Inner(state.X, state.ray, problem.mu * np.inf, np.int32(0))
    X, ray, decrement, _ = xp.while_loop(unfinished, newton, first)
    new, settled = moved(X), ~runs_away(X) & (decrement < 1)
    gain = layout.dot(new.W - W, X - new.S) + xp.sum((new.y - y) ** 2 / y_stride)
    miss = xp.sqrt(gain / state.stiffness)
    slow = settled & ~(miss < state.miss / GROWTH)
    stuck = (state.stiffness >= MAX_STIFFNESS) & settled & ~(miss < 0.99 * state.miss)
    stuck |= ~settled & ~runs_away(X)
    return State(
        X=X,
        # Once more through the prox, with a stride that leaves less rounding.
        point=xp.choose(settled, dual.in_metric(problem, X).penalty.point(*new[:3]), state.point),
        diagonal=xp.where(settled, layout.diag(X), state.diagonal),
        stiffness=xp.where(
            slow, xp.minimum(GROWTH * state.stiffness, MAX_STIFFNESS), state.stiffness
        ),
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
