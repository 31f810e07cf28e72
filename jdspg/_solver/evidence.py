"""Proofs that a problem has no solution, read off iterates that run away."""

import jax.numpy as jnp
from jax import Array, lax

from .._linalg.layout import Piece
from . import dual, separation
from .dual import Iterate
from .problem import Point, Problem

# Constraints that allow only matrices with lambda_min / trace below this admit no definite X.
SINGULAR = 1e-15
# A proof of infeasibility is sought once X is known to be this much larger than b.
SUSPICIOUS_SIZE = 10.0
# When this many iterations have found no feasible dual point, it is enough to show that one would
# be this much larger than the present y.
LONG_SEARCH, BEYOND_REACH = 1000, 100.0


def _vast(problem: Problem) -> float:
    """A problem counts as unsolvable when any solution must be this much larger than its data."""
    return max(problem.eps**-0.5, 1e5)


def _growth(problem: Problem, iterate: Iterate) -> tuple[Array, Array]:
    """Lower bounds on Tr X / problem.size and on Tr X / lambda_min(X), for every feasible X.

    Such an X vanishes where rho is infinite, so with K the norm of C + W elsewhere,
    lambda_min(X) Tr Z <= Tr(Z X) <= K Tr X - b'y.
    """
    layout, (y, W) = problem.layout, iterate.point
    bounded = jnp.where(jnp.isinf(problem.rho), 0, problem.C + W)
    K = jnp.sqrt(layout.dot(bounded, bounded)) + problem.eps * jnp.sum(abs(y))
    gain, rounding = jnp.sum(problem.b * y), 8 * problem.eps * jnp.sum(abs(problem.b * y))
    loss = jnp.where(gain + rounding < 0, -gain / problem.size, 0)
    trace = jnp.sum(layout.diag(dual.slack_matrix(problem, iterate.point)))
    return (gain - rounding) / (K * problem.size), trace / (K + loss)


def infeasible(problem: Problem, iterate: Iterate, stalled: Array) -> Array:
    """Whether y shows that every X with A(X) = b is vast beside b, or singular.

    Once `stalled`, the evidence of singularity can grow no further, and less of it is asked for.
    """
    if problem.rows is None:
        return jnp.bool(False)
    size, condition = _growth(problem, iterate)
    return (size > _vast(problem)) | (condition > jnp.where(stalled, _vast(problem), 1 / SINGULAR))


def look_for_infeasibility(problem: Problem, iterate: Iterate, steps: Array) -> Array:
    """Search near y for a semidefinite U - A'y with b'y > 0 and U on the known zeros."""
    (y, W), size = iterate.point, problem.size
    known = jnp.isinf(problem.rho)
    homogeneous = problem._replace(C=jnp.zeros_like(W), rho=jnp.where(known, problem.rho, 0))
    scale = size / jnp.sum(problem.b * y)
    start = Point(scale * y, jnp.where(known, scale * (problem.C + W), 0))

    def proves(point: Point, D: Array) -> Array:
        K = jnp.sqrt(problem.layout.dot(D, D)) + problem.eps * jnp.sum(abs(point.y))
        return jnp.sum(problem.b * point.y) > _vast(problem) * K * size

    return lax.cond(
        (steps > 0) & (_growth(problem, iterate)[0] > SUSPICIOUS_SIZE),
        lambda: separation.search(homogeneous, start, True, steps, proves),
        lambda: jnp.bool(False),
    )


def descent(problem: Problem, D: Array, vast: Array | None = None) -> tuple[Array, Array, Array]:
    """How far the semidefinite D is from a direction of endless descent.

    Along D, -logdet falls for ever if A(D) = 0, D vanishes at the known zeros, and the cost
    Tr(C D) + sum rho |D| is at most zero. Returns whether the cost is negative by so much that only
    a vast dual point could be feasible; and the cost and the drift from A(D) = 0, over Tr D.
    """

    def terms(piece: Piece) -> tuple[Array, ...]:
        known, linear = jnp.isinf(piece(problem.rho)), piece(problem.C) * piece(D)
        cost = linear + jnp.where(known, 0, piece(problem.rho)) * abs(piece(D))
        return (
            cost,
            abs(linear),
            jnp.where(known, piece(D), 0) ** 2,
            jnp.where(piece.on_diagonal, piece(D), 0),
        )

    cost, magnitude, drift, trace = problem.layout.sum(terms)
    drift = jnp.sqrt(drift)
    if problem.rows is not None:
        drift += jnp.max(abs(problem.rows.apply(D)))
    strict = (
        cost + 8 * problem.eps * magnitude + drift * (_vast(problem) if vast is None else vast) < 0
    )
    return strict, cost / trace, drift / trace


def look_for_descent(problem: Problem, point: Point, iterations: Array) -> Array:
    """Search for a direction of strict descent that keeps the constraints."""
    beyond_reach = BEYOND_REACH * (1 + jnp.sum(abs(point.y)))
    vast = jnp.where(iterations > LONG_SEARCH, beyond_reach, _vast(problem))

    def proves(_: Point, D: Array) -> Array:
        strict, cost, _drift = descent(problem, D, vast)
        return strict & (cost < -(problem.eps**0.5))

    steps = jnp.clip(iterations, LONG_SEARCH // 3, LONG_SEARCH)
    return separation.search(problem, point, False, steps, proves)
