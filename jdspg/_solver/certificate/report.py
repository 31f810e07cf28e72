"""What users see of a certificate, in their own units."""

import numpy as np

from jdspg._machine.linalg.dense import diagonal
from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array
from jdspg._problem.data import Data
from jdspg._problem.dual import Iterate
from jdspg._problem.point import Point
from jdspg._problem.scaled import Problem, to_user_point, to_user_precision
from jdspg._problem.solution import RUNNING, Progress, Solution, Status, has_matrix

from .gap import Certificate


def _gap(problem: Problem, proof: Certificate, tol: Array, converged: Array) -> Array:
    """Infinite if X misses the constraints: its objective then says nothing of the optimum."""
    if problem.rows is None:
        return problem.unit * proof.gap
    slack = xp.maximum(tol, 1e4 * problem.eps)
    holds = (proof.violation <= slack) & (proof.gap >= -slack * problem.n)
    return xp.where(holds | converged, problem.mu * proof.gap, np.inf)


def progress(
    problem: Problem,
    proof: Certificate,
    iterate: Iterate,
    iterations: Array,
    feasible: Array,
    tol: Array,
) -> Progress:
    values = (
        xp.where(feasible, problem.to_user_value(proof.objective), np.inf),
        xp.where(feasible, problem.to_user_value(iterate.value), -np.inf),
        xp.where(feasible, _gap(problem, proof, tol, False), np.inf),
    )
    return Progress(iterations, *(value.astype(problem.user_dtype) for value in values))


def solution(
    problem: Problem,
    data: Data,
    point: Point,
    proof: Certificate,
    iterations: Array,
    status: Array,
    tol: Array,
) -> Solution:
    precision, objective = (
        to_user_precision(problem, proof.X),
        problem.to_user_value(proof.objective),
    )
    residual = proof.residual if problem.rows is None else proof.residual / problem.rows.scale
    y, W = to_user_point(problem, point, data)

    # X can be finite in the stages' units and overflow in the user's.
    held = diagonal(precision).astype(problem.user_dtype).astype(precision.dtype)
    lost = ~xp.isfinite(problem.layout.sum(xp.log(held))) & has_matrix(status) & (status > RUNNING)
    status = xp.where(lost, Status.INVALID_INPUT.value, status)

    def shown(value: Array) -> Array:
        return xp.where(has_matrix(status), value, np.nan)

    return Solution(
        precision=shown(precision),
        y=shown(y),
        W=shown(W),
        objective=shown(objective),
        dual_objective=shown(
            xp.where(objective < np.inf, objective - problem.unit * proof.gap, -np.inf)
        ),
        gap=shown(_gap(problem, proof, tol, status == Status.CONVERGED.value)),
        violation=shown(problem.mu * xp.max(abs(residual), initial=0)),
        iterations=iterations,
        status=status,
    )
