"""The best L for a given S.

With S = G G', let G'(C - t I) G have the eigenpairs (m, U). Only those with m > 1 matter:

    L = G U diag(1 - 1 / m) U' G',    D = inv(S - L) - inv(S) = inv(G)' U diag(m - 1) U' inv(G).

L lowers the objective by sum(m - 1 - log m), whose gradient in S is D. So S is optimal if it solves
the ordinary problem for C - D.
"""

from typing import NamedTuple

from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array
from jdspg._problem.dual import FLOAT32_EPS
from jdspg._problem.scaled import Problem

# float32 pays above this many variables, while its noise is below the error and below this.
LARGEST_SMALL, MAX_NOISE = 150, 0.01


class Factors(NamedTuple):
    values: Array  # m, or 1
    basis: Array  # G U
    D: Array
    noise: Array  # in the gain, if float32 was used

    @property
    def gain(self) -> Array:
        return xp.sum(self.values - 1 - xp.log(self.values))


def times_identity(problem: Problem, t: Array) -> Array:
    return problem.layout.from_diagonal(t * xp.ones_like(problem.scale))


def best(problem: Problem, t: Array, S: Array, error: Array) -> Factors:
    """`error` is about the gap at which they will be used."""
    layout = problem.layout
    noise = FLOAT32_EPS * xp.sum(layout.diag(S) * (abs(layout.diag(problem.C)) + t))
    coarse = (noise < xp.minimum(error, MAX_NOISE)) & (layout.native and layout.n > LARGEST_SMALL)
    values, ahead, back = layout.leading_pencil(problem.C - times_identity(problem, t), S, coarse)
    return Factors(values, ahead, layout.compose(back, values - 1), xp.where(coarse, noise, 0))
