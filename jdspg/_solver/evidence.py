"""Proofs that a problem has no solution, read off iterates that run away."""

import jax.numpy as jnp
from jax import Array

from . import dual
from .dual import Iterate
from .problem import Problem

# Constraints that allow only matrices with lambda_min / trace below this admit no definite X.
SINGULAR = 1e-15


def infeasible(problem: Problem, iterate: Iterate, stalled: Array | bool = False) -> Array:
    """Whether y shows that no definite X has A(X) = b.

    Any feasible X vanishes where rho is infinite, so with K the norm of C + W elsewhere,

        lambda_min(X) Tr Z <= Tr(Z X) <= K Tr X - b'y.

    A large b'y / K therefore forces Tr X to be vast beside b, and a large Tr Z / K forces X to be
    singular. Once `stalled`, the evidence can grow no further, and less of it is asked for.
    """
    if problem.rows is None:
        return jnp.bool(False)
    layout, (y, W) = problem.layout, iterate.point
    bounded = jnp.where(jnp.isinf(problem.rho), 0, problem.C + W)
    K = jnp.sqrt(layout.dot(bounded, bounded)) + problem.eps * jnp.sum(abs(y))
    gain, rounding = jnp.sum(problem.b * y), 8 * problem.eps * jnp.sum(abs(problem.b * y))
    size = jnp.max(abs(problem.b))  # Tr X is at least about this, as the rows have unit norm
    vast = jnp.where(stalled, problem.eps ** (-1 / 3), problem.eps**-0.5)
    loss = jnp.where(gain + rounding < 0, -gain / size, 0)
    trace = jnp.sum(layout.diag(dual.slack_matrix(problem, iterate.point)))
    singular = jnp.where(stalled, problem.eps**0.5, SINGULAR)
    return (gain - rounding > vast * K * size) | (K + loss < singular * trace)


def unbounded(problem: Problem, X: Array, cost: Array) -> tuple[Array, Array]:
    """Whether the definite X is a direction of endless descent: strictly, and up to rounding.

    Along a semidefinite D with A(D) = 0 and cost Tr(C D) + sum rho |D| <= 0, -logdet falls for ever.
    """
    layout = problem.layout
    trace = jnp.sum(layout.diag(X))
    rounding = 8 * problem.eps * layout.sum(lambda piece: abs(piece(problem.C) * piece(X)))
    drift = 0 if problem.rows is None else jnp.max(abs(problem.rows.apply(X)))
    strict = cost + rounding + drift * problem.eps ** (-1 / 3) < 0
    return strict, jnp.maximum(cost, drift) < problem.eps**0.6 * trace
