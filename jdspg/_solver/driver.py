"""One whole solve: scale the problem, choose a start, run, and return to the user's units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from .._linalg.layout import total
from .._solution import Solution, Status, has_matrix
from . import dual, published, stages, start, tuned
from .loop import RUNNING, Goal, Method
from .problem import Data, Point, Problem, from_user_point, to_user_point, to_user_precision


class WarmStart(NamedTuple):
    y: Array
    W: Array
    precision: Array


class Settings(NamedTuple):
    """Everything that steers a solve without changing its answer."""

    method: published.DSPG | tuned.Tuned
    tol: Array
    own_rule: Array
    max_iter: Array
    init: WarmStart | None
    valid: Array
    callback: Partial | None


def solve(data: Data, settings: Settings) -> Solution:
    options = settings.method
    method: Method = (
        published.Parts(options) if isinstance(options, published.DSPG) else tuned.Parts(options)
    )
    problem = method.prepare(data)
    goal = Goal(settings.tol, settings.max_iter, settings.own_rule, jnp.bool(True))
    point = _first_point(method, problem, settings.init)
    status = jnp.where(settings.valid, _status_at_sight(data), Status.INVALID_INPUT.value)
    iterate, proof, iterations, status = stages.run(
        method, problem, goal, point, status, settings.callback
    )

    precision = to_user_precision(problem, proof.X)
    objective, gap = problem.to_user_value(proof.objective), problem.mu * proof.gap
    residual = proof.residual if problem.rows is None else proof.residual / problem.rows.scale
    violation = problem.mu * jnp.max(abs(residual), initial=0)
    y, W = to_user_point(problem, iterate.point, data.C)

    # X can be finite in the loop's units and overflow in the user's.
    diagonal = jnp.diagonal(precision)
    lost = ~jnp.isfinite(total(jnp.log(diagonal))) & has_matrix(status)
    status = jnp.where(lost, Status.INVALID_INPUT.value, status)

    def shown(value: Array) -> Array:
        return jnp.where(has_matrix(status), value, jnp.nan)

    return Solution(
        precision=shown(precision),
        y=shown(y),
        W=shown(W),
        objective=shown(objective),
        dual_objective=shown(objective - gap),
        gap=shown(gap),
        violation=shown(violation),
        iterations=iterations,
        status=status,
    )


def _status_at_sight(data: Data) -> Array:
    """Without constraints, X_ii grows for free wherever C_ii + rho_ii <= 0."""
    free = jnp.any(jnp.diagonal(data.C) + jnp.diagonal(data.rho) <= 0) & (data.constraints is None)
    return jnp.where(free, Status.UNBOUNDED.value, jnp.int32(RUNNING))


def _first_point(method: Method, problem: Problem, init: WarmStart | None) -> Point:
    if init is not None:
        point = from_user_point(problem, init.y, init.W)
        support = problem.layout.pack(init.precision) != 0
        return start.choose(problem, start.rescaled(problem, point, support))
    point, preferred = start.choose(problem, None), method.preferred_start(problem)
    if preferred is None:
        return point
    feasible = stages.is_feasible(problem, dual.evaluate(problem, preferred))
    return jax.tree.map(lambda a, b: jnp.where(feasible, a, b), preferred, point)
