"""Proofs that a problem has no solution, most of them read off iterates that run away."""

import numpy as np

from jdspg._machine.linalg.routines import eigh, matmul
from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array
from jdspg._problem import dual
from jdspg._problem.dual import Iterate
from jdspg._problem.point import Point
from jdspg._problem.scaled import Problem

from . import separation

# Constraints that allow only matrices with lambda_min / trace below this admit no definite X.
SINGULAR = 1e-15
# A proof of infeasibility is sought once X is known to be this much larger than b.
SUSPICIOUS_SIZE = 10.0
# Outside a box, W may grow with y and hide that. Then it is cause enough to have so many steps.
SUSPICIOUS_STEPS = 256
# The search in a penalty's domain takes this many times the steps of that among the rows.
DOMAIN_STEPS = 4
# When this many iterations have found no feasible dual point, it is enough to show that one would
# be this much larger than the present y.
LONG_SEARCH, BEYOND_REACH = 1000, 100.0
# No feasible Z has an eigenvalue margin above the cost of a unit direction. A margin below the
# first bound counts as none; so does one below the second, once the search stops converging.
NO_MARGIN, NO_REACHABLE_MARGIN = 1e-11, 1e-7
# Two variables whose correlation is this near to one, in size, are copies of each other.
COLLINEAR = 5e-15
# The most variables that are looked at together for that.
CLIQUE = 12


def _vast(problem: Problem) -> float:
    """A problem counts as unsolvable when any solution must be this much larger than its data."""
    return max(problem.resolution**-0.5, 1e5)


def _bounds(problem: Problem, y: Array, most: Array, Z: Array, K: Array) -> tuple[Array, Array]:
    """Lower bounds on Tr X / problem.size and on Tr X / lambda_min(X), for every feasible X.

    Z is semidefinite, and within K in norm of U - A'y, for a U with Tr(U X) <= most wherever the
    penalty is finite. So lambda_min(X) Tr Z <= Tr(Z X) <= K Tr X - b'y + most.
    """
    gain, total = problem.over_rows(problem.b * y) - most, problem.over_rows(abs(y))
    rounding = 8 * problem.resolution * (problem.over_rows(abs(problem.b * y)) + abs(most))
    loss = xp.where(gain + rounding < 0, -gain / problem.size, 0)
    # The first bound holds for the rows as given. For all that round to them it can seldom pass
    # 1 / resolution, so there it is held only to the root of that.
    leeway = max(problem.resolution**0.5 / _vast(problem), problem.eps)
    trace = problem.layout.sum(problem.layout.diag(Z))
    return (
        (gain - rounding) / ((K + leeway * total) * problem.size),
        trace / (K + problem.resolution * total + loss),
    )


def _growth(problem: Problem, iterate: Iterate) -> tuple[Array, Array]:
    """Those of a feasible dual point."""
    point = iterate.point
    U, most = problem.penalty.support(problem.C + point.W)
    K = xp.sqrt(problem.layout.dot(bounded := problem.C + point.W - U, bounded))
    return _bounds(problem, point.y, most, dual.slack_matrix(problem, point), K)


def singularity(problem: Problem, move: Point) -> Array:
    """The second bound, from a move of the dual point; infinite if the first is vast.

    Where X can only be singular, the point runs away, but rounding stops it at about 1e8 times C. A
    move leaves out the part that stays behind, and proves far more. It costs an eigenvalue.
    """
    layout, (U, most) = problem.layout, problem.penalty.support(move.W)
    y = move.y if problem.rows is None else problem.rows.project(move.y)
    G = dual.linear_part(problem, Point(y, U))
    K = xp.maximum(-layout.smallest_eigenvalue(G, layout.from_diagonal(1 + 0 * problem.scale)), 0)
    K += problem.n * problem.eps * layout.largest(abs(G))
    size, condition = _bounds(problem, y, most, G, K)
    return xp.where(size > _vast(problem), np.inf, condition)


def infeasible(
    problem: Problem, iterate: Iterate, stalled: Array, growth: tuple | None = None
) -> Array:
    """Whether y shows that every feasible X is vast beside b, or singular."""
    if not problem.may_be_infeasible:
        return np.False_
    size, condition = growth or _growth(problem, iterate)
    # The rounding of float32 coefficients caps the evidence, however large y grows.
    stalled = stalled | (problem.over_rows(abs(iterate.point.y)) > 1 / SINGULAR)
    return (size > _vast(problem)) | is_singular(problem, condition, stalled)


def is_singular(problem: Problem, condition: Array, stalled: Array) -> Array:
    """Once `stalled`, the evidence can grow no further, and less of it is asked for."""
    return condition > xp.where(stalled, _vast(problem), 1 / SINGULAR)


def inquire(problem: Problem, iterate: Iterate, stalled: Array, steps: Array) -> Array:
    """Whether it is `infeasible`. If y gives cause, search for a proof in so many steps."""
    growth = _growth(problem, iterate)
    shown = infeasible(problem, iterate, stalled, growth)
    due = (steps > 0) & (growth[0] > SUSPICIOUS_SIZE)
    due |= (not problem.penalty.is_box) & (steps >= SUSPICIOUS_STEPS)
    search = _search_rows if problem.penalty.is_box else _search_domain
    return xp.cond(
        due & ~shown,
        lambda: problem.route.seldom(search, problem, iterate, steps, like=shown),
        lambda: shown,
    )


def _search_domain(problem: Problem, iterate: Iterate, steps: Array) -> Array:
    def proves(y: Array, D: Array) -> Array:
        V = D if problem.rows is None else D + problem.rows.adjoint(y)
        U, most = problem.penalty.support(V)
        K = xp.sqrt(problem.layout.dot(V - U, V - U)) + problem.eps * problem.layout.largest(abs(D))
        return _bounds(problem, y, most, D, K)[0] > _vast(problem)

    return separation.search_domain(problem, iterate.X, DOMAIN_STEPS * steps, proves)


def _search_rows(problem: Problem, iterate: Iterate, steps: Array) -> Array:
    """For a semidefinite U - A'y, as in `_bounds`."""
    (y, W), size = iterate.point[:2], problem.size
    cone, rows = problem.penalty.lasso.cone(), problem.rows
    assert rows is not None
    homogeneous = problem._replace(C=xp.zeros_like(W), penalty=cone)
    scale = size / xp.sum(problem.b * y)
    start = Point(scale * y, cone.project(scale * (problem.C + W)))

    def proves(point: Point, D: Array) -> Array:
        """Momentum may have carried y and W past the signs that they are allowed."""
        y, D = rows.project(point.y), abs(D) + abs(point.W - cone.project(point.W))
        K = xp.sqrt(problem.layout.dot(D, D))
        K += xp.sum(problem.resolution * abs(y) + abs(y - point.y))
        return xp.sum(problem.b * y) > _vast(problem) * K * size

    return separation.search(homogeneous, start, True, steps, proves)


def free_copies(problem: Problem) -> Array:
    """1 at each pair of variables on which Z is not definite, and no penalty can change that.

    The search finds one such pair quickly, but crawls if there are several.
    """
    layout, C, box = problem.layout, problem.C, problem.penalty
    if problem.rows is not None or not box.is_box:
        return xp.zeros_like(C)
    root = xp.sqrt(xp.where(layout.diag(box.upper) == 0, layout.diag(C), np.inf))
    copies = abs(C) >= (1 - COLLINEAR + 4 * problem.eps) * layout.outer(root)
    return (copies & (box.project(-C) == 0) & ~layout.on_diagonal).astype(C.dtype)


def descent(problem: Problem, D: Array, vast: Array | None = None) -> tuple[Array, Array, Array]:
    """How far the semidefinite D is from a direction of endless descent.

    Along D, -logdet falls for ever if D meets the rows for b = 0, the penalty stays finite, and the
    cost Tr(C D) + penalty(D) is at most zero. Returns whether the cost is negative by so much that
    only a vast dual point could be feasible; and the cost and the drift from those rows, over Tr D.
    """
    layout = problem.layout
    penalty, forbidden = problem.penalty.recession(layout, D)
    cost, magnitude = layout.dots(D, problem.C, abs(problem.C) * xp.sign(D))
    cost, trace = cost + penalty, layout.sum(layout.diag(D))
    drift = xp.sqrt(layout.dot(forbidden, forbidden))
    if problem.rows is not None:
        drift += xp.max(abs(problem.rows.missed(problem.rows.apply(D))))
    strict = (
        cost
        + 8 * problem.resolution * magnitude
        + drift * (_vast(problem) if vast is None else vast)
        < 0
    )
    return strict, cost / trace, drift / trace


def pooled_margin(problem: Problem) -> Array:
    """For a joint model, the cost of the null space of the groups' mean C, if it has one.

    A move that all groups share costs no fusion, but iterates that run away find it slowly.
    """
    layout, C = problem.layout, problem.C
    ridge = layout.from_diagonal(xp.full_like(problem.scale, 4 * layout.n * problem.resolution))
    _, cost, drift = descent(
        problem, xp.broadcast_to(layout.invert(layout.pooled(C) + ridge)[1], C.shape)
    )
    return xp.maximum(cost, drift)


def clique_margin(problem: Problem, X: Array) -> Array:
    """The cost of the best direction among a few variables that X shows to be nearly collinear.

    X grows along every direction of descent at once, and the search is slow to part them. So from
    its largest variable, this takes the likest others with which that has no penalty.
    """
    layout, n, box = problem.layout, problem.n, problem.penalty
    if problem.rows is not None or not box.is_box or not layout.is_whole:
        return problem.mu * np.inf
    C, free = (
        layout.unpack(problem.C),
        layout.unpack((box.reach(-problem.C) == 0).astype(X.dtype)) > 0,
    )
    root = xp.sqrt(xp.where(xp.diagonal(C) > 0, xp.diagonal(C), 1))
    X, each = layout.unpack(X) * xp.outer(root, root), layout.arrays.arange(n, dtype=np.int32)
    pull = abs(xp.item(X, xp.argmax(xp.diagonal(X))))

    def take(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        members, allowed = state
        k = xp.argmax(xp.where(allowed, pull, -1)).astype(np.int32)
        members = xp.concatenate([members[1:], xp.where(allowed.any(), k, -1)[None]])
        return members, allowed & xp.item(free, k) & (each != k)

    size = min(n, CLIQUE)
    members = xp.fori_loop(size, take, (each[:size], xp.diagonal(free)))[0]
    chosen = (members[:, None] == each[None]).astype(C.dtype) / root[None]
    block = matmul(chosen, matmul(C, chosen.T)) + xp.diag((members < 0).astype(C.dtype))
    v = matmul(eigh(block)[1][:, 0], chosen)
    _, cost, drift = descent(problem, layout.pack(xp.outer(v, v)))
    return xp.maximum(cost, drift)


def no_margin(problem: Problem, margin: Array, converging: Array) -> Array:
    """Whether so low a bound on the smallest eigenvalue of every feasible Z rules them all out."""
    bound = xp.where(converging, NO_MARGIN, max(NO_REACHABLE_MARGIN, 100 * problem.eps))
    # A penalty too small for this dtype to resolve may well bound the problem.
    reach = problem.penalty.reach(-problem.C)
    faint = problem.layout.total(xp.where(reach < problem.resolution**0.5, reach, 0)) > 0
    return (margin < bound) & ~faint


def look_for_descent(problem: Problem, point: Point, iterations: Array) -> Array:
    """Search for a direction of strict descent that keeps the constraints."""
    beyond_reach = BEYOND_REACH * (1 + xp.sum(abs(point.y)))
    vast = xp.where(iterations > LONG_SEARCH, beyond_reach, _vast(problem))

    def proves(_: Point, D: Array) -> Array:
        strict, cost, _drift = descent(problem, D, vast)
        return strict & (cost < -(problem.resolution**0.5))

    steps = xp.clip(iterations, LONG_SEARCH // 3, LONG_SEARCH)
    return separation.search(problem, Point(*point[:2]), False, steps, proves)
