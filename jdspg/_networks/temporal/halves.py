"""Minimising over X and over B in turn, from B = 0, until each is optimal given the other.

It takes one problem, which may be traced; or in NumPy, a stack of them along a leading axis.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jdspg._data.lags import Moments
from jdspg._machine.linalg.routines import eigh, matmul
from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array
from jdspg._problem.solution import Solution, Status, has_matrix

# About ten rounds are usual. In each, B's error falls to this share, or it takes so many steps.
MAX_ROUNDS, SHARE, MAX_STEPS = 300, 0.05, 1000
# B's error is looked at after so many steps.
STRIDE = 4


class Halves(NamedTuple):
    B: Array
    solution: Solution  # for S(B)
    error: Array  # in B's conditions for a minimum
    rounds: Array

    def status(self, tol: float) -> Array:
        unfinished = xp.where(self.error <= tol, np.int32(0), np.int32(Status.MAX_ITER))
        return xp.maximum(self.solution.status, unfinished)


def alternate(
    moments: Moments,
    costs: Array,
    solve: Callable[[Array, Solution | None], Solution],
    B: Array,
    tol: float,
) -> Halves:
    """`costs` is rho_lag, in the shape of B. `solve` takes S(B), and a solution to start from."""
    top = _largest(moments.past)

    def solved(B: Array, before: Solution | None, rounds: Array) -> Halves:
        solution = solve(moments.residual(B), before)
        return Halves(B, solution, _Lasso.of(moments, costs, solution.precision).error(B), rounds)

    def one_round(old: Halves) -> Halves:
        lasso = _Lasso.of(moments, costs, old.solution.precision)
        goal = xp.maximum(SHARE * old.error, tol / 2)
        B = lasso.improved(old.B, top * _largest(lasso.X), goal)
        failed = ~has_matrix(old.solution.status)[..., None, None]
        return solved(xp.where(failed, old.B, B), old.solution, old.rounds + 1)

    def unfinished(now: Halves) -> Array:
        return xp.any(now.error > tol) & (now.rounds < MAX_ROUNDS)

    return xp.while_loop(unfinished, one_round, solved(B, None, np.int32(0)))


def _largest(M: Array) -> Array:
    """The largest eigenvalue, with the diagonal scaled to one."""
    root = xp.sqrt(xp.diagonal(M, axis1=-2, axis2=-1))
    R = xp.nan_to_num(M / (root[..., :, None] * root[..., None, :]))
    return (eigh(R)[0] if R.ndim == 2 else np.linalg.eigvalsh(R))[..., -1:, None]


class _Lasso(NamedTuple):
    """Half the objective, as a function of B."""

    X: Array
    past: Array
    pull: Array  # minus the gradient at zero
    costs: Array
    curvature: Array  # in each entry alone

    @classmethod
    def of(cls, moments: Moments, costs: Array, X: Array) -> "_Lasso":
        own = xp.diagonal(X, axis1=-2, axis2=-1)[..., None]
        curvature = own * xp.diagonal(moments.past).reshape((1,) * (X.ndim - 1) + (-1,))
        return cls(X, moments.past, matmul(X, moments.across), costs, curvature)

    def _step(self, B: Array, length: Array, reach: Array) -> Array:
        V = B + length * (self.pull - matmul(self.X, matmul(B, self.past)))
        return V - xp.clip(V, -reach, reach)

    def error(self, B: Array) -> Array:
        """The most that any one entry would move to its own minimum, in standard units."""
        move = self._step(B, 1 / self.curvature, self.costs / self.curvature) - B
        return xp.max(abs(move) * xp.sqrt(self.curvature), axis=(-2, -1))

    def improved(self, B: Array, bound: Array, goal: Array) -> Array:
        """By proximal gradient steps with a momentum that restarts.

        The Hessian is at most `bound` times the `curvature`.
        """
        length = 1 / (bound * self.curvature)
        reach = length * self.costs

        def step(_: Array, state: tuple) -> tuple:
            B, ahead, age = state
            new = self._step(ahead, length, reach)
            move = new - B
            uphill = xp.einsum("...ij,...ij,...ij->...", ahead - new, move, self.curvature) > 0
            age = xp.where(uphill, 0, age + 1)
            return new, new + (age / (age + 3))[..., None, None] * move, age

        def stride(state: tuple) -> tuple:
            return xp.fori_loop(STRIDE, step, state[0]), state[1] + STRIDE

        def unfinished(state: tuple) -> Array:
            (B, *_), steps = state
            return xp.any(self.error(B) > goal) & (steps < MAX_STEPS)

        return xp.while_loop(unfinished, stride, ((B, B, xp.zeros_like(goal)), np.int32(0)))[0][0]
