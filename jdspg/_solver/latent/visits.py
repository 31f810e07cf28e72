"""One ordinary solve of the sequence, and its certificate."""

from typing import NamedTuple

import numpy as np

from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array
from jdspg._problem import dual
from jdspg._problem.data import Data
from jdspg._problem.scaled import Problem
from jdspg._problem.settings import Settings, WarmStart
from jdspg._problem.solution import Progress
from jdspg._solver import driver

from . import bound, factors
from .factors import Factors

# An ordinary solve aims at this share of the present error; the first, at this `tol`.
INNER_SHARE, FIRST_TOL = 1e-3, 1e-4
INNER_ITERATIONS = 10_000


class Visit(NamedTuple):
    """One ordinary solve, and what follows from it."""

    D: Array
    S: Array
    W: Array
    factors: Factors
    value: Array  # of the whole objective; infinite before the first solve
    noise: Array  # in that
    error: Array  # a stand-in for the gap

    @property
    def residual(self) -> Array:
        return self.factors.D - self.D


class Task(NamedTuple):
    problem: Problem
    data: Data  # with mu = 1
    settings: Settings
    t: Array


def visit(task: Task, base: Visit, D: Array) -> tuple[Visit, Array]:
    """With the status of the ordinary solve."""
    problem, data, settings, t = task
    layout = problem.layout
    tol = xp.minimum(INNER_SHARE * base.error / data.n, FIRST_TOL)
    warm = xp.isfinite(base.value) | (settings.init is not None and settings.init.usable)
    init = WarmStart(problem.b, layout.unpack(base.W), layout.unpack(base.S), warm)
    inner = settings._replace(
        tol=xp.maximum(tol, settings.tol),
        aim=tol,
        init=init,
        callback=None,
        max_iter=np.int32(INNER_ITERATIONS),
    )
    solution = driver.solve(data.with_C(layout.unpack(problem.C - D)), inner)
    S, W = layout.pack(solution.precision), layout.pack(solution.W)
    found = factors.best(problem, t, S, base.error)
    value = solution.objective + layout.dot(D, S) - found.gain
    residual = found.D - D
    # With the factors taken out, the diagonal of S is a good enough metric.
    error = layout.dot(residual, layout.outer(layout.diag(S)) * residual) / 2
    noise = abs(solution.gap) + 8 * problem.eps * dual.rounding_gain(problem, W, S)
    return Visit(D, S, W, found, value, noise + found.noise, error + noise), solution.status


def certify(task: Task, at: Visit) -> bound.Answer:
    return bound.certify(task.problem, task.t, at.S, at.factors, at.W, task.settings.aim)


def progress(task: Task, answer: bound.Answer, iterations: Array) -> Progress:
    problem, proof = task.problem, answer.proof
    values = (
        problem.to_user_value(proof.objective),
        problem.to_user_value(proof.objective - proof.gap),
        problem.mu * proof.gap,
    )
    return Progress(iterations, *(value.astype(problem.user_dtype) for value in values))


def unsolved(task: Task, S: Array, W: Array) -> Visit:
    """A point to start from."""
    unknown = task.t.dtype.type(np.inf)
    found = factors.best(task.problem, task.t, S, unknown)
    return Visit(xp.zeros_like(S), S, W, found, unknown, unknown, unknown)
