"""A first dual point for the loop: the best of a few between a safe guess and a bold one."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._problem import dual
from .._problem.scaled import Point, Problem

# The bold guess's share, tried in turn until g, which is concave, begins to fall.
COLD_SHARES = (1.0, 0.75, 0.5, 0.25, 0.0)
WARM_SHARES = (1.0, 0.97, 0.85, 0.5, 0.0)


def rescaled(problem: Problem, point: Point, X: Array) -> Point:
    """An earlier solution's dual point, stretched to this problem's box.

    On the support of its X, W was on the old box, which gives the ratio of the penalties. Scaling
    by it keeps Z definite as the penalty falls, where clipping would not.
    """
    layout, penalty, W = problem.layout, problem.penalty, point.W
    slope = penalty.slope(X)
    edges = (X != 0) & ~layout.on_diagonal & jnp.isfinite(slope)
    new, old = layout.totals(jnp.where(edges, abs(slope), 0), jnp.where(edges, abs(W), 0))
    ratio = new / old
    stretched = jnp.where(~penalty.known_zero & (ratio < 1), ratio * W, W)
    return Point(point.y, jnp.where(edges, slope, penalty.project(stretched)))


def safe_guess(problem: Problem) -> Array:
    """The W with Z = (1 - t) C + t diag(C): definite for semidefinite C whenever t > 0."""
    layout = problem.layout
    direction = jnp.where(layout.on_diagonal, 0, -problem.C)
    return -layout.largest(-problem.penalty.reach(direction)) * direction


class _Search(NamedTuple):
    best: Array  # the index of the best share so far
    value: Array
    rising: Array


def choose(problem: Problem, warm: Point | None) -> Point:
    """The best feasible point found; failing that, the safe guess.

    The bold guess is `warm`, or else makes Z the soft-thresholded C: close to optimal for a sparse
    X, but not always definite.
    """
    layout, penalty = problem.layout, problem.penalty
    safe, bold = safe_guess(problem), Point(jnp.zeros_like(problem.b), penalty.project(-problem.C))
    shares = jnp.asarray(COLD_SHARES, safe.dtype)
    usable: Any = np.False_
    if warm is not None:
        usable = jnp.isfinite(problem.inner(warm, warm))
        shares = jnp.where(usable, jnp.asarray(WARM_SHARES, safe.dtype), shares)
        bold = Point(jnp.where(usable, warm.y, 0), jnp.where(usable, warm.W, bold.W))

    def blend(index: Array) -> Point:
        share = lax.dynamic_index_in_dim(shares, index, keepdims=False)
        W = penalty.project(share * bold.W + (1 - share) * safe)
        return Point(share * bold.y, jnp.where(layout.on_diagonal, penalty.upper, W))

    def try_next(search: _Search) -> _Search:
        point = blend(search.best + 1)
        # A warm start may be too ill-conditioned for float32, and too valuable to lose.
        logdet = layout.logdet(dual.slack_matrix(problem, point), coarse=~usable)
        value = dual.objective(problem, point, logdet)
        rising = (value > search.value) | (search.value == -jnp.inf)
        return _Search(search.best + rising.astype(jnp.int32), value, rising)

    first = _Search(jnp.int32(-1), jnp.full_like(problem.mu, -jnp.inf), jnp.bool(True))
    found = lax.while_loop(lambda s: s.rising & (s.best < len(shares) - 1), try_next, first)
    return blend(found.best)
