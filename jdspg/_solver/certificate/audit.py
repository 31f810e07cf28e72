"""Whether a user's prox is that of their value. The gap is a proof only if it is.

A prox claims that W is a subgradient at S, so that P(S + D) >= P(S) + Tr(W D) for every D. A prox
with a wrong threshold, step or domain breaks that for some small D, at the answer or further out.
"""

import numpy as np

from jdspg._machine.linalg.spectrum import random_bits
from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array
from jdspg._problem import dual
from jdspg._problem.dual import Iterate
from jdspg._problem.point import Point
from jdspg._problem.scaled import Problem

# Beside the answer, points so far from the start are tried, each with a step of its own.
DISTANCES = 0.0, 0.03, 1.0, 30.0
# The size of D, beside that of S; and the error in W that passes, beside that of W.
NUDGE, TOLERANCE = 1e-5, 1e-7


def passes(problem: Problem, start: Point, last: Iterate) -> Array:
    layout, dtype = problem.layout, problem.C.dtype
    ended = xp.isfinite(last.value) & (last.noise < NUDGE)
    seeds = layout.arrays.arange(2 * layout.length, dtype=np.uint32).reshape(2, -1)
    away, aside = (random_bits(seeds) >> 8).astype(dtype) / 2**23 - 1
    nudge = max(NUDGE, problem.eps**0.5)

    def holds_near(index: Array, so_far: Array) -> Array:
        distance = xp.item(np.array(DISTANCES, dtype), index)
        base = xp.choose((index == 0) & ended, last.point, start)
        penalty = dual.in_metric(problem, abs(base.S) * (1 + distance)).penalty
        unit = penalty.stride**-0.5
        _, W, S, conjugate = penalty.point(None, base.W, base.S + distance * unit * away)
        value = layout.dot(W, S) - conjugate
        # Along the face that S lies on; along S; and off that face.
        D = penalty.point(None, W, S + nudge * unit * aside).S - S
        out = xp.where(penalty.lasso.known_zero, 0, nudge * W * unit**2)
        moves = xp.stack([D, -D, nudge * S, -nudge * S, out])
        sizes = abs(W) + penalty.stride * abs(S)

        def holds_along(k: Array, so_far: Array) -> Array:
            D = xp.item(moves, k)
            allowed = max(TOLERANCE, 8 * problem.resolution) * layout.dot(sizes, abs(D))
            allowed += 100 * problem.eps * (abs(value) + layout.dot(sizes, abs(S)))
            return so_far & ~(penalty.value(S + D) < value + layout.dot(W, D) - allowed)

        return xp.fori_loop(len(moves), holds_along, so_far & xp.isfinite(value))

    return xp.fori_loop(len(DISTANCES), holds_near, xp.isfinite(problem.mu))
