"""A first dual point for the loop: the best of a few between a safe guess and a bold one."""

from typing import NamedTuple

import numpy as np

from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array
from jdspg._problem import dual
from jdspg._problem.point import Point
from jdspg._problem.scaled import Problem, spread

# The bold guess's share, tried in turn until g, which is concave, begins to fall.
COLD_SHARES = (1.0, 0.75, 0.5, 0.25, 0.0)
WARM_SHARES = (1.0, 0.97, 0.85, 0.5, 0.0)


def rescaled(problem: Problem, point: Point, X: Array) -> Point:
    """An earlier solution's dual point, stretched to this problem's box.

    On the support of its X, W was on the old box, which gives the ratio of the penalties. Scaling
    by it keeps Z definite as the penalty falls, where clipping would not.
    """
    layout, box, W = problem.layout, problem.penalty.lasso, point.W
    slope = box.slope(X)
    edges = (X != 0) & ~layout.on_diagonal & xp.isfinite(slope)
    new, old = layout.dots(X, xp.where(edges, slope, 0), xp.where(edges, W, 0))
    if not problem.penalty.is_box:
        new += problem.penalty.beyond_lasso(X) - problem.penalty.beyond_lasso(xp.where(edges, 0, X))
    ratio = new / old
    W = xp.where(~box.known_zero & (ratio >= 0) & (ratio < 1), ratio * W, W)
    return Point(point.y, xp.where(edges, slope, box.project(W)) if problem.penalty.is_box else W)


def safe_guess(problem: Problem) -> Array:
    """The W with Z = (1 - t) C + t diag(C): definite for semidefinite C whenever t > 0."""
    layout = problem.layout
    direction = xp.where(layout.on_diagonal, 0, -problem.C)
    return -layout.largest(-problem.penalty.reach(direction)) * direction


class _Search(NamedTuple):
    best: Array  # the index of the best share so far
    point: Point
    value: Array
    rising: Array


def choose(problem: Problem, warm: Point | None = None, usable: Array = np.False_) -> Point:
    """The best feasible point found; failing that, the safe guess.

    The bold guess is `warm`, if that is `usable`; its S is its X. Otherwise it makes Z the
    soft-thresholded C: close to optimal for a sparse X, but not always definite.
    """
    layout, penalty, box = problem.layout, problem.penalty, problem.penalty.lasso
    safe, bold = safe_guess(problem), Point(xp.zeros_like(problem.b), box.project(-problem.C))
    if not penalty.is_box:
        variance = layout.diag(problem.C) + layout.diag(box.upper)
        X = layout.from_diagonal(1 / xp.where(variance > 0, variance, 1))
        bold = Point(
            bold.y, penalty.point(bold.y, xp.where(layout.on_diagonal, 0, -problem.C), X).W, X
        )
    if warm is not None:
        usable &= xp.isfinite(problem.inner(warm, warm))
        bold = xp.choose(usable, warm._replace(S=None) if penalty.is_box else warm, bold)
    shares = xp.choose(usable, *np.array([WARM_SHARES, COLD_SHARES], safe.dtype))
    measured = dual.in_metric(problem, bold.S).penalty

    def blend(index: Array) -> Point:
        share = xp.item(shares, index)
        if penalty.is_box:
            W = dual.moved(problem, share * bold.W, 1 - share, safe)
            return Point(share * bold.y, xp.where(layout.on_diagonal, box.upper, W))
        safer = xp.where(layout.on_diagonal, box.upper, safe)
        W = xp.where(layout.on_diagonal & ~usable, safer, share * bold.W + (1 - share) * safer)
        S = xp.where(layout.on_diagonal, bold.S, share * bold.S)
        return measured.point(share * bold.y, W, S)

    def try_next(search: _Search) -> _Search:
        point = blend(search.best + 1)
        # A warm start may be too ill-conditioned for float32, and too valuable to lose.
        logdet = layout.logdet(dual.slack_matrix(problem, point), coarse=~usable)
        value = dual.objective(problem, point, logdet)
        rising = (value > search.value) | (search.value == -np.inf)
        point = xp.choose(rising, point, search.point)
        return _Search(search.best + rising.astype(np.int32), point, value, rising)

    blank = bold if penalty.is_box else bold._replace(conjugate=problem.mu)
    first = _Search(np.int32(-1), blank, xp.full_like(problem.mu, -np.inf), np.True_)
    found = xp.while_loop(lambda s: s.rising & (s.best < len(shares) - 1), try_next, first)
    point = found.point
    if problem.rows is None or problem.rows.signs is None:
        return point
    # Where C is singular or zero, it may be the inequalities that make Z definite.
    other = point._replace(y=spread(problem.b, problem.rows.signs, problem.n))
    helps = xp.cond(
        found.value == -np.inf,
        lambda: layout.logdet(dual.slack_matrix(problem, other)) > -np.inf,
        lambda: np.False_,
    )
    return point._replace(y=xp.where(helps, other.y, point.y))
