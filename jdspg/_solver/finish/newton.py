"""One step of a primal-dual interior-point method, on the scaled problem.

X, Z and the dual point move separately, so the start need not be feasible. Each finite side of the
box has a slack s, the distance of W from it, and a part p, so that X = p_upper - p_lower. The step
is Newton's for

    Z = C + W - A'y,    A(X) = b,    X Z = mu I,    p s = barrier,

with a barrier that falls to zero, and a mu that falls to 1. X Z = mu I is linearised as
dX + M dZ M = mu inv(Z) - X, where M Z M = X (Nesterov and Todd 1997). The last equation gives

    X + dX = barrier (1 / s_upper - 1 / s_lower) + (p_upper / s_upper + p_lower / s_lower) dW,

and eliminating dX and dZ leaves the system of `_problem/hessian.py`, with M in the place of X. An
inequality is a side too: its slack is the size of its y, and its part is the room in its row.
"""

from typing import NamedTuple

import numpy as np

from jdspg._machine.linalg import krylov
from jdspg._machine.linalg.layout import Layout
from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array
from jdspg._problem import dual
from jdspg._problem.hessian import Hessian
from jdspg._problem.point import Point
from jdspg._problem.scaled import Problem
from jdspg._problem.terms import Terms

from . import linear

# After a full step the barrier falls by this factor, and after a short one by less.
BARRIER_FALL = 0.1
# A step covers at most these shares of the way to the boundary of the box, and of the cone.
TO_BOX, TO_CONE = 0.99, 0.9
# This much more of X keeps `ray` semidefinite in spite of rounding.
RAY_MARGIN = 1e-7


class State(NamedTuple):
    X: Array
    Z: Array
    point: Point
    parts: Array  # two packed matrices, for the upper and the lower side; 0 where there is none
    slacks: Array  # likewise; 1 where there is none. W alone would not resolve them
    room: Array  # the part of each inequality; 0 for other rows, and None if there are none
    ray: Array  # the last change in X, made semidefinite: endless descent shows here first
    first_mu: Array
    length: Array  # of the last step
    error: Array  # an estimate of the gap, from the last step
    effort: linear.Effort


def _moving(problem: Problem) -> Array:
    """The entries of W that have room to move. On the diagonal the upper bound is optimal."""
    return ~(problem.penalty.absent | problem.layout.on_diagonal)


def _sides_of(problem: Problem) -> Array:
    return _moving(problem)[None] & xp.isfinite(xp.stack(problem.penalty.costs))


def _both(V: Array) -> Array:
    return xp.stack([V, -V])


def _products(problem: Problem, parts: Array, slacks: Array, room: Array, y: Array) -> Array:
    """The sum of part * slack over all sides."""
    total = problem.layout.total((parts * slacks).sum(0))
    return total if room is None else total + xp.sum(room * abs(y))


def _count(problem: Problem) -> Array:
    """Of the sides."""
    ones = _sides_of(problem).astype(problem.C.dtype)
    signs = problem.rows and problem.rows.signs
    return xp.maximum(
        _products(problem, ones, ones, None if signs is None else abs(signs), signs), 1
    )


def start(problem: Problem, diagonal: Array, mu: Array) -> State:
    """The centre of the box, and X = mu inv(Z) with this diagonal.

    The barrier starts at 1 at least. A lower one triples the steps where X has far to grow.
    """
    layout, penalty, sides = problem.layout, problem.penalty, _sides_of(problem)
    reach = layout.outer(xp.sqrt(mu / diagonal))
    W = (penalty.project(reach) + penalty.project(-reach)) / 2
    W = xp.where(_moving(problem), W, penalty.upper)
    slacks = xp.where(sides, xp.stack(penalty.costs) - _both(W), 1)
    X, Z = layout.from_diagonal(diagonal), layout.from_diagonal(mu / diagonal)
    barrier, half = xp.maximum(mu / problem.n, 1), xp.full_like(problem.mu, 0.5)
    parts, y, room = xp.where(sides, barrier / slacks, 0), xp.zeros_like(problem.b), None
    if (rows := problem.rows) is not None and rows.signs is not None:
        room = abs(rows.signs) * xp.maximum(abs(rows.apply(X) - problem.b), xp.mean(diagonal))
        y = rows.signs * barrier / xp.where(room > 0, room, 1)
    return State(
        X, Z, Point(y, W), parts, slacks, room, X, mu, half, half * np.inf, linear.no_effort()
    )


class Scaling(NamedTuple):
    M: Array
    inverse_M: Array
    inverse_Z: Array
    products: Array  # the eigenvalues of X Z


def _scaling(layout: Layout, X: Array, Z: Array) -> Scaling:
    """With Z = L L' and L'X L = U diag(e) U', M is inv(L)'U diag(sqrt(e)) U'inv(L)."""
    e, ahead, back = layout.pencil(X, Z)
    root = xp.sqrt(e)
    M, inverse_M = layout.compose(back, root), layout.compose(ahead, 1 / root)
    return Scaling(M, inverse_M, layout.compose(back, xp.ones_like(e)), e)


def _divergence(layout: Layout, e: Array) -> Array:
    return layout.sum(e - 1 - xp.log(e))


def _safe_length(lowest: Array, *moves: tuple[Array, Array]) -> Array:
    """The longest safe step, up to 1, given the lowest relative eigenvalue of a matrix's change.

    Each of the `moves` is some positive values and their change.
    """
    rate = xp.maximum(-lowest / TO_CONE, 1)
    for values, change in moves:
        rate = xp.maximum(rate, xp.max(xp.where(change < 0, -change / values, 0)) / TO_BOX)
    return 1 / rate


def step(problem: Problem, terms: Terms | None, state: State) -> State:
    layout, sides = problem.layout, _sides_of(problem)
    X, Z, point, parts, slacks, room = state[:6]
    M, inverse_M, inverse_Z, products = _scaling(layout, X, Z)
    fall = xp.maximum(BARRIER_FALL, (1 - state.length) ** 2)
    barrier = fall * _products(problem, parts, slacks, room, point.y) / _count(problem)
    # The box has n times as many sides as the cone. In this ratio, neither runs ahead of the other.
    mu = xp.maximum(problem.n * barrier, fall * layout.sum(products) / problem.n)
    mu = xp.clip(mu, 1, state.first_mu)
    centred, stiffness = xp.where(sides, barrier / slacks, 0), parts / slacks
    rows, b = problem.rows, problem.b
    if rows is not None and room is not None:
        size = xp.where(rows.signs == 0, np.inf, abs(point.y))
        rows, b = rows._replace(added=room / size), b + rows.signs * barrier / size
    hessian = Hessian(layout, M, inverse_M, _moving(problem), stiffness.sum(0), rows)

    mismatch = dual.slack_matrix(problem, point) - Z
    base = mu * inverse_Z - layout.congruence(M, mismatch)
    right = krylov.add(hessian.reduce(base), 1.0, Point(b, centred[1] - centred[0]))
    (move, response, pull, energy), effort = linear.solve(
        problem, hessian, terms, right, mu, state.effort
    )
    dX = xp.where(problem.penalty.known_zero, 0, base - X - response)
    dZ = mismatch + hessian.expand(move)
    d_parts = centred - parts + stiffness * _both(pull.W)
    d_slacks = xp.where(sides, -_both(move.W), 0)

    lowest = layout.smallest_eigenvalue(dX, X)
    primal_moves, dual_moves = [(parts, d_parts)], [(slacks, d_slacks)]
    if rows is not None and room is not None:
        primal_moves.append((room, barrier / size - room - rows.added * rows.signs * pull.y))
        dual_moves.append((size, rows.signs * move.y))
    primal = _safe_length(lowest, *primal_moves)
    length = _safe_length(layout.smallest_eigenvalue(dZ, Z), *dual_moves)
    parts, slacks = parts + primal * d_parts, slacks + length * d_slacks
    room = None if room is None else room + primal * primal_moves[1][1]
    point = dual.advance(problem, point, length, move)
    shorter = xp.minimum(primal, length)
    # Newton's method squares the divergence, as far as the step and its linear solve go.
    divergence = mu * _divergence(layout, products / mu) + energy
    left = xp.maximum((1 - shorter) ** 2, linear.INEXACTNESS**4) * divergence
    return State(
        X=X + primal * dX,
        Z=Z + length * dZ,
        point=point,
        parts=parts,
        slacks=slacks,
        room=room,
        ray=dX + (RAY_MARGIN - xp.minimum(lowest, 0)) * X,
        first_mu=state.first_mu,
        length=shorter,
        error=_products(problem, parts, slacks, room, point.y) + left + problem.n * (mu - 1),
        effort=effort,
    )
