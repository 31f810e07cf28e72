"""The certificate: a feasible dual point near the W of the last ordinary solve.

That W misses the cone by about the error in D. Shrinking it would cost as much in the gap, and the
objective's error is only the square of that. So first its free entries take the least change that
makes W + t I vanish on the range of L. What is left to shrink is then of second order too.
"""

import functools
from typing import NamedTuple

import numpy as np

from jdspg._machine.linalg import krylov
from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array
from jdspg._problem import dual
from jdspg._problem.point import Point
from jdspg._problem.scaled import Problem, point_as_returned, precision_as_returned
from jdspg._solver.certificate import gap
from jdspg._solver.certificate.gap import Certificate

from .factors import Factors, times_identity

MAX_CORRECTION_STEPS = 60
# The first shrinkage to try costs this share of the gap aimed at; each next one, this much more.
FIRST_SHARE, GROWTH = 0.1, 3.0


class Answer(NamedTuple):
    S: Array
    L: Array
    rank: Array
    W: Array
    proof: Certificate  # its X is S - L


def blank(problem: Problem) -> Answer:
    proof = gap.blank(problem)
    return Answer(proof.X, proof.X, np.int32(0), proof.X, proof)


def better(first: Answer, second: Answer) -> Answer:
    return xp.choose(second.proof.shortfall < first.proof.shortfall, second, first)


def certify(
    problem: Problem,
    t: Array,
    S: Array,
    factors: Factors,
    W: Array,
    aim: Array,
    corrects: bool = True,
) -> Answer:
    """Of the numbers as the user will receive them."""
    layout = problem.layout
    # A fainter factor would be lost in rounding, and is worth only its square.
    kept = factors.values > 1 + problem.resolution**0.5
    L = layout.compose(factors.basis, xp.where(kept, 1 - 1 / factors.values, 0))
    S, L = precision_as_returned(problem, S), precision_as_returned(problem, L)
    X = S - L

    if corrects:
        mended = functools.partial(_corrected, problem, t, S, factors.basis, kept.astype(S.dtype))
        W = xp.cond(kept.any(), mended, lambda W: W, W)
    W = _shrunk(problem, t, X, W, aim)
    slope, trace, logdet = problem.penalty.slope(S), t * xp.sum(layout.diag(L)), layout.logdet(X)
    penalty, slack = layout.dots(S, slope, slope - W)
    first = gap.mismatch(problem, problem.C + W, X, logdet, dual.rounding_gain(problem, W, S), aim)
    objective = layout.dot(problem.C, X) - logdet + penalty + trace
    parts = gap.Parts(objective, *first, slack + layout.dot(W, L) + trace)
    return Answer(
        S, L, xp.sum(kept, dtype=np.int32), W, gap.conclude(parts, problem.n, X, problem.b)
    )


def _corrected(problem: Problem, t: Array, S: Array, basis: Array, kept: Array, W: Array) -> Array:
    """Damped by the size of the miss, in case the free entries are too few to mend it."""
    layout, slack = problem.layout, W + times_identity(problem, t)
    free, metric = (S == 0) & ~problem.penalty.absent, dual.root(problem, S) ** 2
    pull = layout.composed_congruence(basis, kept, slack)
    miss = xp.sqrt(abs(layout.dot(slack, pull)))
    damping = xp.clip(miss, 1e-6, 1)

    def product(V: Array) -> Array:
        return xp.where(free, layout.composed_congruence(basis, kept, V), 0) + damping * metric * V

    def unfinished(now: krylov.State) -> Array:
        return (now.size > damping**2 * now.first_size) & (now.steps < MAX_CORRECTION_STEPS)

    system = krylov.System(product, lambda r: r / metric, layout.dot)
    return problem.penalty.project(
        W + krylov.solve(system, xp.where(free, -pull, 0), unfinished).solution
    )


class _Trial(NamedTuple):
    W: Array
    share: Array  # of the next
    feasible: Array


def _shrunk(problem: Problem, t: Array, X: Array, W: Array, aim: Array) -> Array:
    """Towards its diagonal, which is feasible, until W + t I can be factored."""
    layout = problem.layout
    outside = xp.where(layout.on_diagonal, 0, W)
    least = FIRST_SHARE * aim * problem.n / xp.maximum(abs(layout.dot(outside, X)), 1e-3)

    def attempt(old: _Trial) -> _Trial:
        new = point_as_returned(problem, Point(problem.b, W - old.share * outside)).W
        feasible = xp.isfinite(layout.logdet(new + times_identity(problem, t))) | (old.share == 1)
        share = xp.where(old.share == 0, xp.fmax(least, problem.eps), GROWTH * old.share)
        return _Trial(new, xp.minimum(share, 1), feasible)

    first = _Trial(W, xp.zeros_like(t), np.False_)
    return xp.while_loop(lambda trial: ~trial.feasible, attempt, first).W
