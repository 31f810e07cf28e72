"""A good first dual point: the best of a few on a segment from a safe guess to a bold one."""

import jax.numpy as jnp
from jax import Array, lax

from .._linalg import kernel
from .._linalg.layout import Piece
from . import dual, penalty
from .problem import Point, Problem

# The bold guess's share, tried in turn until g, which is concave, begins to fall.
COLD_SHARES = (1.0, 0.75, 0.5, 0.25, 0.0)
WARM_SHARES = (1.0, 0.97, 0.85, 0.5, 0.0)


def rescaled(problem: Problem, point: Point, support: Array) -> Point:
    """An earlier solution's dual point, stretched to this problem's box.

    On the old support |W| was the old rho, which gives the ratio of the penalties. Scaling by it
    keeps Z definite as rho falls, where clipping would not.
    """
    layout, rho, W = problem.layout, problem.rho, point.W
    edges = support & ~layout.on_diagonal & jnp.isfinite(rho)
    new, old = layout.sum(
        lambda piece: [jnp.where(piece(edges), abs(piece(M)), 0) for M in (rho, W)]
    )
    ratio = new / old
    stretched = jnp.where(jnp.isfinite(rho) & (ratio < 1), ratio * W, W)
    W = jnp.where(edges, jnp.sign(W) * rho, penalty.project(stretched, rho))
    return Point(point.y, jnp.where(layout.on_diagonal, rho, W))


def choose(problem: Problem, warm: Point | None) -> Point:
    """The best feasible point found; failing that, the safe guess.

    The safe guess makes Z = (1 - t) C + t diag(C) + diag(rho), definite for semidefinite C whenever
    t > 0. The bold one is `warm`, or else makes Z the soft-thresholded C: close to optimal for a
    sparse X, but not always definite.
    """
    layout = problem.layout
    easy = layout.on_diagonal | (abs(problem.C) <= problem.rho)
    t = jnp.min(jnp.where(easy, 1, problem.rho / abs(problem.C)))
    shares = jnp.asarray(COLD_SHARES, t.dtype)
    if warm is not None:
        usable = jnp.isfinite(problem.inner(warm, warm))
        shares = jnp.where(usable, jnp.asarray(WARM_SHARES, t.dtype), shares)

    def blend(index: Array) -> Point:
        share = shares[index]

        def mix(piece: Piece) -> Array:
            C, rho = piece(problem.C), piece(problem.rho)
            bold = penalty.project(-C, rho)
            bold = bold if warm is None else jnp.where(usable, piece(warm.W), bold)
            W = penalty.project(share * bold - (1 - share) * t * C, rho)
            return jnp.where(piece.on_diagonal, rho, W)

        y = jnp.zeros_like(problem.b) if warm is None else jnp.where(usable, share * warm.y, 0)
        return Point(y, layout.map(mix))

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
    return blend(index)
