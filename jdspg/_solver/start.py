"""A good first dual point: the best of a few on a segment from a safe guess to a bold one."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._linalg import kernel
from . import dual, penalty
from .problem import Point, Problem

# The bold guess's share, tried in turn until g, which is concave, begins to fall.
COLD_SHARES = (1.0, 0.75, 0.5, 0.25, 0.0)
WARM_SHARES = (1.0, 0.97, 0.85, 0.5, 0.0)


def shrunk(problem: Problem) -> Point:
    """Z = (1 - t) C + t diag(C) + diag(rho), definite for semidefinite C whenever t > 0."""
    C, rho, on_diagonal = problem.C, problem.rho, problem.layout.on_diagonal
    t = jnp.min(jnp.where(on_diagonal | (abs(C) <= rho), 1, rho / abs(C)))
    W = jnp.where(on_diagonal, rho, penalty.project(-t * C, rho))
    return Point(jnp.zeros_like(problem.b), W)


def thresholded(problem: Problem) -> Point:
    """Z = C soft-thresholded by rho: close to optimal for a sparse X, but not always definite."""
    W = jnp.where(problem.layout.on_diagonal, problem.rho, penalty.project(-problem.C, problem.rho))
    return Point(jnp.zeros_like(problem.b), W)


def rescaled(problem: Problem, point: Point, support: Array) -> Point:
    """An earlier solution's dual point, stretched to this problem's box.

    On the old support |W| was the old rho, which gives the ratio of the penalties. Scaling by it
    keeps Z definite as rho falls, where clipping would not.
    """
    layout, rho, W = problem.layout, problem.rho, point.W
    edges = support & ~layout.on_diagonal & jnp.isfinite(rho)
    ratio = layout.total(jnp.where(edges, rho, 0)) / layout.total(jnp.where(edges, abs(W), 0))
    stretched = jnp.where(jnp.isfinite(rho) & (ratio < 1), ratio * W, W)
    W = jnp.where(edges, jnp.sign(W) * rho, penalty.project(stretched, rho))
    return Point(point.y, jnp.where(layout.on_diagonal, rho, W))


def choose(problem: Problem, warm: Point | None) -> Point:
    """The best feasible point found; failing that, the safe guess."""
    safe = shrunk(problem)
    bold = thresholded(problem)
    shares = jnp.asarray(COLD_SHARES, problem.C.dtype)
    if warm is not None:
        usable = jnp.isfinite(problem.inner(warm, warm))
        bold = jax.tree.map(lambda w, c: jnp.where(usable, w, c), warm, bold)
        shares = jnp.where(usable, jnp.asarray(WARM_SHARES, shares.dtype), shares)

    def blend(index: Array) -> Point:
        return dual.advance(problem, bold, 1 - shares[index], dual.difference(safe, bold))

    def compare(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        index, best, _ = state
        point = blend(index + 1)
        # A warm start may be too ill-conditioned for float32, and too valuable to lose.
        logdet = kernel.logdet(problem.layout, dual.slack_matrix(problem, point), warm is None)
        value = dual.objective(problem, point, logdet)
        better = (value > best) | (best == -jnp.inf)
        return index + better, jnp.where(better, value, best), better

    index, _, _ = lax.while_loop(
        lambda state: state[2] & (state[0] < len(shares) - 1),
        compare,
        (jnp.int32(-1), jnp.full_like(problem.mu, -jnp.inf), jnp.bool(True)),
    )
    return jax.tree.map(lambda b, s: jnp.where(index == len(shares) - 1, s, b), blend(index), safe)
