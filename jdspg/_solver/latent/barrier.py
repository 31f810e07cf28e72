"""An interior-point method, for a small model on which the ordinary solves crawl.

They do where variances are far above the penalties. S and L can then grow together at almost no
cost, and to split X between them is nearly a semidefinite program.

This is the method of `finish/newton.py` with a second cone. L and Y = W + t I stand beside X and Z,
L Y is the barrier times I, and the parts of the box add up to X + L. Each cone adds its own term
M dW M to Newton's system, which is factored whole.
"""

from typing import NamedTuple

import numpy as np

from jdspg._machine.linalg.layout import Layout
from jdspg._machine.linalg.routines import cholesky, solve_lower
from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array
from jdspg._problem.scaled import Problem
from jdspg._solver.finish import newton

from .factors import times_identity

# Its matrix has n^4 / 4 entries. XLA pays for them whether or not they are needed.
MAX_VARIABLES, MAX_PLAIN_VARIABLES = 100, 50
# The share of its diagonal that is added against rounding, in units of eps.
RIDGE = 10


class Cone(NamedTuple):
    primal: Array
    dual: Array


class State(NamedTuple):
    cones: tuple[Cone, Cone]  # (X, Z) and (L, Y)
    W: Array
    parts: Array  # as in `newton.State`
    slacks: Array
    length: Array  # of the last step
    error: Array  # the sum of the products that the barrier holds up


def covers(layout: Layout) -> bool:
    return 1 < layout.n <= (MAX_VARIABLES if layout.native else MAX_PLAIN_VARIABLES)


def start(problem: Problem, t: Array) -> State:
    layout, own = problem.layout, problem.layout.diag(problem.penalty.upper)
    first = newton.start(problem, 1 / (layout.diag(problem.C) + own), xp.ones_like(t))
    second = Cone(layout.from_diagonal(1 / (t + own)), layout.from_diagonal(t + own))
    cones = Cone(first.X, first.Z), second
    return State(cones, first.point.W, first.parts, first.slacks, first.length, first.error)


def sparse(problem: Problem, state: State) -> Array:
    """S, though the barrier leaves it no exact zeros."""
    return xp.where(problem.penalty.known_zero, 0, sum(cone.primal for cone in state.cones))


def step(problem: Problem, t: Array, state: State) -> State:
    layout, sides, (cones, W, parts, slacks, *_) = problem.layout, newton.sides_of(problem), state

    def products(second: Cone, parts: Array, slacks: Array) -> Array:
        return layout.dot(*second) + layout.total((parts * slacks).sum(0))

    count = layout.n + layout.total(sides.astype(W.dtype).sum(0))
    fall = xp.maximum(newton.BARRIER_FALL, (1 - state.length) ** 2)
    barrier = fall * products(cones[1], parts, slacks) / count
    centred, stiffness = xp.where(sides, barrier / slacks, 0), parts / slacks

    scalings = [newton.scaling(layout, *cone) for cone in cones]
    constants = problem.C, times_identity(problem, t)
    misses = [constant + W - cone.dual for constant, cone in zip(constants, cones, strict=True)]
    bases = [
        target * scaling.inverse_Z - layout.congruence(scaling.M, miss)
        for target, scaling, miss in zip((1, barrier), scalings, misses, strict=True)
    ]
    right = sum(bases) - centred[0] + centred[1]
    dW = _solve(problem, [scaling.M for scaling in scalings], stiffness.sum(0), right)

    changes = [
        Cone(base - layout.congruence(scaling.M, dW) - cone.primal, miss + dW)
        for cone, scaling, miss, base in zip(cones, scalings, misses, bases, strict=True)
    ]
    both = xp.stack([dW, -dW])
    moves = (parts, centred - parts + stiffness * both), (slacks, xp.where(sides, -both, 0))

    def longest(side: int) -> Array:
        each = (
            layout.smallest_eigenvalue(d[side], x[side])
            for d, x in zip(changes, cones, strict=True)
        )
        return newton.safe_length(xp.minimum(*each), moves[side])

    primal, dual = longest(0), longest(1)
    first, second = (
        Cone(x.primal + primal * d.primal, x.dual + dual * d.dual)
        for x, d in zip(cones, changes, strict=True)
    )
    parts, slacks = parts + primal * moves[0][1], slacks + dual * moves[1][1]
    length, error = xp.minimum(primal, dual), products(second, parts, slacks)
    return State((first, second), W + dual * dW, parts, slacks, length, error)


def _solve(problem: Problem, metrics: list[Array], damping: Array, right: Array) -> Array:
    """The dW with sum(M dW M) + damping * dW = right, on the entries that move."""
    layout, (i, j) = problem.layout, np.triu_indices(problem.n, 1)
    moves = layout.unpack(newton.moving(problem).astype(right.dtype))[i, j] > 0
    H: Array = 0
    for M in map(layout.unpack, metrics):
        first, second = (xp.where(moves[:, None], M[k], 0) for k in (i, j))
        H += first.take(i, axis=1) * second.take(j, axis=1)
        H += first.take(j, axis=1) * second.take(i, axis=1)
    H *= moves[None].astype(H.dtype)
    diagonal = (1 + RIDGE * problem.eps) * xp.diagonal(H) + layout.unpack(damping)[i, j]
    L = cholesky(xp.put(H, (np.arange(len(i)),) * 2, xp.where(moves, diagonal, 1)).T)
    u = solve_lower(L, solve_lower(L, xp.where(moves, layout.unpack(right)[i, j], 0)), "T")
    upper = xp.put(layout.arrays.zeros((problem.n,) * 2, u.dtype), (i, j), u)
    return layout.pack(upper + upper.T)
